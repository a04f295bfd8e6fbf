"""The labels of a Zarr array, by the conventions of xarray, NCZarr, OME-Zarr and AnnData."""

import copy
import posixpath
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import zarr

from streamsor.common.label_text import LABELS_ATTRIBUTE
from streamsor.common.labels import LARGEST_COORDINATE
from streamsor.common.types import Shape
from streamsor.formats.labels.anndata import anndata_draft, annotated_axes, ten_x_draft
from streamsor.formats.labels.cf import cf_draft
from streamsor.formats.labels.draft import Draft, Labeller, positive
from streamsor.formats.labels.own import stored_draft
from streamsor.formats.labels.tables import FileTables
from streamsor.formats.labels.variable import (
    LABEL_ATTRIBUTES,
    MOST_PIECES,
    Variable,
    in_seconds,
    of_stored_values,
)
from streamsor.formats.zarr.axes import (
    Level,
    dimension_paths,
    in_its_group,
    level_at,
    may_be_level,
    own_names,
    unless_refused,
)
from streamsor.formats.zarr.bridge import open_array
from streamsor.formats.zarr.encoding import cf_attributes
from streamsor.formats.zarr.store import Store
from streamsor.formats.zarr.tree import Node, Tree


@dataclass(frozen=True, kw_only=True)
class _Members:
    """Opens the members of a store by their paths."""

    node: Callable[[str], Node | None]
    array: Callable[[str, Node], zarr.Array]
    remote: bool = False

    def variable(self, path: str) -> Variable | None:
        node = self.node(path)
        if node is None or node.fault or node.is_group:
            return None
        array = self.array(path, node)
        if np.prod(array.chunks, dtype=float) * array.dtype.itemsize > LARGEST_COORDINATE:
            return None
        if self.remote and array.nchunks > MOST_PIECES:
            return None
        attrs = cf_attributes(node.attrs, array.fill_value)
        # Zarr's own default fill value is 0, which in a coordinate is a value like any other.
        if "_FillValue" not in node.attrs and attrs.get("_FillValue") == 0:
            del attrs["_FillValue"]
        # A vector that names no dimension lies along the one that it is named after.
        dims = own_names(node) or [posixpath.basename(path)][: array.ndim]
        read = partial(array.__getitem__, ...)
        return Variable(
            shape=array.shape,
            dtype=array.dtype,
            read=read,
            attrs=attrs,
            dims=tuple(dims),
            read_part=array.__getitem__,
            grain=(array.chunks or (1,))[0],
        )

    def nearest(self, path: str, name: str) -> Variable | None:
        """The variable of this name beside the array at `path`, or in the nearest group above."""
        folder = path
        while folder:
            folder = posixpath.dirname(folder)
            other = posixpath.normpath(posixpath.join(folder, name)).lstrip("/")
            if other == path or other.startswith("."):
                return None
            if found := self.variable(other):
                ours, theirs = self._homes(path), self._homes(other)
                return found if ours | theirs == theirs | ours else None
        return None

    def _homes(self, path: str) -> dict[str, str]:
        """The group of each dimension, by which NCZarr tells apart those of one name."""
        node = self.node(path)
        parts = map(posixpath.split, dimension_paths(node) if node else ())
        return {name: group for group, name in parts if group}


def labeller(tree: Tree, path: str, node: Node, *, unpacked: bool) -> Labeller | None:
    """For the array at `path`, whose values are read either `unpacked` or as they are stored."""
    conventions = {"ome", "multiscales", "encoding-type"} & set((tree.root or node).attrs)
    annotated = any(annotated_axes(path, 2)[1])
    if not (conventions or annotated or _has_signs(node, path or str(tree.store.location))):
        return None
    # A copy of a store leaves its open archive behind.
    read = partial(_reopened, copy.copy(tree.store), path, unpacked=unpacked)
    return Labeller(tuple(node.document["shape"]), read)


def sparse_labeller(tree: Tree, path: str, shape: Shape, is_10x: bool) -> Labeller | None:
    """For the group of a sparse matrix."""
    if not (is_10x or any(annotated_axes(path, 2)[1])):
        return None
    read = partial(_sparse_reopened, copy.copy(tree.store), path, shape, is_10x=is_10x)
    return Labeller(shape, read)


def array_labeller(array: zarr.Array, store: Store | None) -> Labeller | None:
    """For an open array. `store` is ours for the same bytes, if they are on local disk."""
    if not _has_signs(_node_of(array), array.path or str(array.store)):
        return None
    if store:
        return Labeller(array.shape, partial(_reopened, store, array.path, unpacked=False))
    return Labeller(array.shape, partial(_by_library, array))


def tables_of(tree: Tree) -> FileTables:
    """Those of an AnnData store."""
    members = _members_of(tree)
    return FileTables(
        str(tree.store.location),
        members.variable,
        lambda path, name: (members.node(path) or Node()).attrs.get(name),
    )


def _has_signs(node: Node, path: str) -> bool:
    described = not {*LABEL_ATTRIBUTES, "encoding-type"}.isdisjoint(node.attrs)
    return described or any(own_names(node)) or may_be_level(path)


def _reopened(store: Store, path: str, *, unpacked: bool) -> Draft:
    try:
        tree = Tree(store)
        node = tree.node(path) or Node()
        if not path:
            tree, path = in_its_group(tree, own_names(node))
        return _draft(_members_of(tree), path, node, unpacked=unpacked)
    finally:
        store.release()


def _sparse_reopened(store: Store, path: str, shape: Shape, *, is_10x: bool) -> Draft:
    try:
        members = _members_of(Tree(store))
        if is_10x:
            return ten_x_draft(shape, lambda name: members.variable(posixpath.join(path, name)))
        if _is_anndata(members.node):
            return _annotated_draft(members, path, shape, None)
        return Draft(shape, (), None)
    finally:
        store.release()


def _members_of(tree: Tree) -> _Members:
    def array(path: str, node: Node) -> zarr.Array:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about codecs and types outside the specification
            return open_array(tree.store, path, node.document)

    remote = tree.store.location.remote
    return _Members(node=partial(unless_refused, tree), array=array, remote=remote)


def _node_of(member: zarr.Array | zarr.Group) -> Node:
    return Node(document=member.metadata.to_dict())


def _by_library(array: zarr.Array) -> Draft:
    def node(path: str) -> Node | None:
        with suppress(OSError, ValueError):
            return _node_of(zarr.open(array.store, path=path, mode="r"))
        return None

    members = _Members(
        node=node, array=lambda path, _: zarr.open_array(array.store, path=path, mode="r")
    )
    return _draft(members, array.path, _node_of(array), unpacked=False)


def _draft(members: _Members, path: str, node: Node, *, unpacked: bool) -> Draft:
    shape = tuple(node.document["shape"])
    if LABELS_ATTRIBUTE in node.attrs:
        with suppress(ValueError):  # another program may have resized the array
            return stored_draft(node.attrs[LABELS_ATTRIBUTE], shape)
    attrs = node.attrs if unpacked else of_stored_values(node.attrs)
    if level := level_at(members.node, path, len(shape)):
        names = [_field(axis, "name") for axis in level.axes]
        return _image_draft(Draft(shape, names, attrs), level)
    if any(annotated_axes(path, len(shape))[1]) and _is_anndata(members.node):
        return _annotated_draft(members, path, shape, attrs)
    return cf_draft(shape, own_names(node), attrs, partial(members.nearest, path))


def _is_anndata(node: Callable[[str], Node | None]) -> bool:
    """An old store has no mark, but only its three members."""
    marked = (node("") or Node()).attrs.get("encoding-type") == "anndata"
    return marked or all(map(node, ("X", "obs", "var")))


def _annotated_draft(
    members: _Members, path: str, shape: Shape, attrs: Mapping[str, Any] | None
) -> Draft:
    def index_of(table: str) -> object:
        return (members.node(table) or Node()).attrs.get("_index")

    return anndata_draft(path, shape, attrs, members.variable, index_of)


def _field(axis: Any, key: str) -> Any:
    """An axis of an image is a record, or before OME-Zarr 0.4 just a name."""
    if isinstance(axis, Mapping):
        return axis.get(key)
    return axis if key == "name" else None


def _image_draft(draft: Draft, level: Level) -> Draft:
    """Add the coordinates that the transformations give, to the axes that are calibrated."""
    scale, start = np.ones(len(draft.shape)), np.zeros(len(draft.shape))
    try:
        for step in level.transformations:
            if step["type"] == "scale":
                factors = np.array(step["scale"], float).reshape(scale.shape)
                scale, start = scale * factors, start * factors
            elif step["type"] == "translation":
                start = start + np.array(step["translation"], float).reshape(start.shape)
            elif step["type"] != "identity":
                return draft
    except (KeyError, TypeError, ValueError):
        return draft
    for axis, record in enumerate(level.axes):
        units = _field(record, "unit")
        if level.transformations and (units or scale[axis] != 1 or start[axis]):
            draft.add_even(axis, scale[axis], start=start[axis], units=units)
            if _field(record, "type") == "time" and (seconds := in_seconds(scale[axis], units)):
                draft.frame_rate = positive(1 / seconds)
    return draft
