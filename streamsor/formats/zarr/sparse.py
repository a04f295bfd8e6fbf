"""Presents a Zarr group to `streamsor.formats.sparse`, which reads it as a sparse matrix."""

import posixpath
import warnings
from functools import partial
from typing import Any

from streamsor.common.text import printable
from streamsor.formats.sparse.arrays import LayoutError, Member
from streamsor.formats.sparse.group import Group, group_entry
from streamsor.formats.zarr.array import array_source
from streamsor.formats.zarr.axes import unless_refused
from streamsor.formats.zarr.bridge import open_array
from streamsor.formats.zarr.labels import sparse_labeller
from streamsor.formats.zarr.tree import Node, Tree
from streamsor.sources.catalog import Entry


def sparse_group_entry(tree: Tree, path: str, node: Node) -> Entry:
    group = Group(
        file=str(tree.store.location),
        path=path,
        attribute=node.attrs.get,
        has=lambda name: unless_refused(tree, posixpath.join(path, name)) is not None,
        member=partial(_member, tree, path),
        labeller=partial(sparse_labeller, tree, path),
    )
    return group_entry(group)


def _member(tree: Tree, group: str, name: str) -> Member | None:
    node = unless_refused(tree, path := posixpath.join(group, name))
    if node is None or node.is_group:
        return None
    if node.fault:
        raise LayoutError(f"is a sparse matrix whose '{name}' {node.fault}")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about codecs and types outside the specification
            array = open_array(tree.store, path, node.document)
        shape, dtype = array.shape, array.dtype
    except Exception as error:
        raise _unreadable(name, error) from None

    def read() -> Any:
        try:
            return array[...]
        except Exception as error:
            raise _unreadable(name, error) from None

    build = partial(array_source, array, tree.store, path)
    return Member(shape=shape, dtype=dtype, build=build, read=read)


def _unreadable(name: str, error: Exception) -> LayoutError:
    return LayoutError(
        f"is a sparse matrix whose '{name}' zarr-python cannot read ({type(error).__name__}: "
        f"{printable(error)[:200]}); install the package that provides its codec or type, or "
        "write it again"
    )
