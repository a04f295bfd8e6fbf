"""Presents an HDF5 group to `streamsor.formats.sparse`, which reads it as a sparse matrix."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import h5py

from streamsor.common.text import printable
from streamsor.formats.hdf5.conventions.labels import sparse_labeller
from streamsor.formats.hdf5.dataset import dataset_source, numeric_dtype
from streamsor.formats.hdf5.file import UNREADABLE
from streamsor.formats.hdf5.nodes import BrokenLinkError, Node, attribute, has_attribute
from streamsor.formats.sparse.arrays import LayoutError, Member, values_of
from streamsor.formats.sparse.group import ARRAYS, Group, group_entry, is_marked
from streamsor.sources.catalog import Entry


def is_sparse(group: h5py.Group) -> bool:
    return is_marked(partial(_attribute, group)) or all(name in group for name in ARRAYS)


def is_sparse_root(root: Node) -> bool:
    """An unmarked file whose `data` is a dense matrix merely has arrays of the same names."""
    if not is_sparse(root.item):
        return False
    data = root.get("data")
    return is_marked(partial(_attribute, root.item)) or getattr(data and data.item, "ndim", 1) == 1


def sparse_group_entry(node: Node, file: str, path: str) -> Entry:
    group = Group(
        file=file,
        path=path,
        attribute=partial(_attribute, node.item),
        has=lambda name: name in node.item,
        member=partial(sparse_member, node),
        labeller=partial(sparse_labeller, node),
    )
    return group_entry(group)


def _attribute(group: h5py.Group, name: str) -> Any:
    return attribute(group, name) if has_attribute(group, name) else None  # which is quicker


@contextmanager
def _opening(name: str) -> Iterator[None]:
    try:
        yield
    except BrokenLinkError as link:
        raise LayoutError(f"is a sparse matrix whose '{name}' {link}") from None
    except UNREADABLE as error:
        raise LayoutError.damaged(f"h5py cannot read '{name}' ({printable(error)})") from None


def sparse_member(group: Node, name: str) -> Member | None:
    with _opening(name):
        if (node := group.find(name)) is None or not isinstance(node.item, h5py.Dataset):
            return None
        dataset = node.item
        shape, dtype = (0,) if dataset.shape is None else dataset.shape, numeric_dtype(dataset)
    build = partial(dataset_source, dataset, node.location)

    def read() -> Any:
        with _opening(name):
            # Our own reader knows further filters, and refuses a virtual array that lacks a part.
            ours = shape and 0 not in shape and dtype.kind in "iuf"
            return values_of(build()) if ours else dataset[()]

    return Member(shape=shape, dtype=dtype, build=build, read=read)
