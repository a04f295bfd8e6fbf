"""Finds what a Zarr array's axes are, from its metadata, its coordinates or an OME-Zarr image."""

import posixpath
import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import zarr

from streamsor.formats.zarr.tree import Node, Tree
from streamsor.sources.attributes import text
from streamsor.sources.time_axis import TIME_NAMES, time_axis
from streamsor.storage.remote.retry import ServerError

_NAMING_ATTRIBUTES = ("dimension_names", "DIMENSION_LABELS", "dims", "dimensions", "axes")
_LEVEL = re.compile(r"s?\d+")  # the usual names of an image's levels, such as "0" or "s0"


class Level(NamedTuple):
    """One resolution of an OME-Zarr image."""

    axes: list[Any]  # a record or a name for each axis
    transformations: list[Any]  # from indices to places, in the order in which they apply

    @property
    def names(self) -> list[str]:
        return list(map(_name, self.axes))


def plain_names(node: Node) -> Sequence[Any]:
    """The names of the axes as xarray or Zarr 3 records them."""
    return node.attrs.get("_ARRAY_DIMENSIONS") or node.document.get("dimension_names") or ()


def own_names(node: Node) -> list[str]:
    return [path.rpartition("/")[2] for path in dimension_paths(node)]


def dimension_paths(node: Node) -> list[str]:
    """The name or path of each axis, from wherever the array's own metadata has one for each."""
    # NetCDF's own Zarr writer records the path of each dimension, in one of several places.
    netcdf = [
        holder.get(key)
        for holder in (node.attrs, node.document)
        for key in ("_nczarr_array", "_NCZARR_ARRAY")
    ]
    references = [
        each.get("dimension_references") or each.get("dimrefs")
        for each in netcdf
        if isinstance(each, dict)
    ]
    for names in (plain_names(node), *references, *map(node.attrs.get, _NAMING_ATTRIBUTES)):
        if isinstance(names, list | tuple | str) and len(names) == len(node.document["shape"]):
            return list(map(_name, names))
    return []


def _name(axis: object) -> str:
    """An axis's name. OME-Zarr may describe an axis by a record, whose type then counts first."""
    if isinstance(axis, Mapping):
        return "t" if axis.get("type") == "time" else str(axis.get("name", ""))
    return str(axis or "")


def levels(group: Node | None) -> dict[str, Level]:
    """Each resolution level of an OME-Zarr image, by path, the finest first."""
    attrs = group.attrs.get("ome", group.attrs) if group else {}
    try:
        return {
            # Before version 0.3, OME-Zarr did not name the axes, which were always "tczyx".
            posixpath.normpath(level["path"]): Level(
                axes=list(scale.get("axes", "tczyx")),
                transformations=_transformations(level) + _transformations(scale),
            )
            for scale in attrs.get("multiscales") or ()
            for level in scale["datasets"]
        }
    except (AttributeError, KeyError, TypeError):  # "multiscales" of some other convention
        return {}


def _transformations(holder: Mapping[str, Any]) -> list[Any]:
    given = holder.get("coordinateTransformations") or []
    return given if isinstance(given, list) else [given]


def may_be_level(path: str) -> bool:
    return bool(_LEVEL.fullmatch(path.rstrip("/").rpartition("/")[2]))


def in_its_group(tree: Tree, names: list[str]) -> tuple[Tree, str]:
    """The tree and the path for an array whose own location the user gave.

    Its coordinates or its image, if it has any, are in the group above it.
    """
    name = str(tree.store.location).rstrip("/").rpartition("/")[2]
    if (names or may_be_level(name)) and (above := _group_above(tree)):
        return above, name
    return tree, ""


def named_time(tree: Tree, path: str, node: Node, image_axes: list[str] | None) -> int | None:
    """The time axis of the array at `path`. `image_axes` are those of the store's main image."""
    ndim = len(node.document["shape"])
    names = own_names(node)
    if ndim <= 2:
        return None
    names_time = sum(name.lower() in TIME_NAMES for name in names) == 1
    if not path and not names_time:
        tree, path = in_its_group(tree, names)
    if level := level_at(partial(unless_refused, tree), path, ndim):
        return time_axis(level.names)
    if names_time or not (names and path):
        return time_axis(names or image_axes or ())
    axis = _time_by_coordinates(tree, path, node, names)
    return time_axis(image_axes or ()) if axis is None else axis


def array_time(array: zarr.Array) -> int | None:
    """The time axis that an open array names in its own metadata."""
    return time_axis(own_names(Node(document=array.metadata.to_dict())))


def level_at(node_at: Callable[[str], Node | None], path: str, ndim: int) -> Level | None:
    """What the nearest group above `path` that lists it as a level of an image says of it."""
    folder = path
    while folder:
        folder = posixpath.dirname(folder)
        level = levels(node_at(folder)).get(posixpath.relpath(path, folder or "."))
        if level and len(level.axes) == ndim:
            return level
    return None


def _time_by_coordinates(tree: Tree, path: str, node: Node, names: list[str]) -> int | None:
    """The time axis according to the coordinate arrays that lie beside the array, as CF has it."""
    folder = posixpath.dirname(path)

    def beside(name: str) -> Node:
        if not name or {".", ".."} & set(name.split("/")):
            return Node()
        return unless_refused(tree, posixpath.join(folder, name)) or Node()

    if (axis := time_axis(names, [beside(name).attrs for name in names])) is not None:
        return axis
    time_axes = set()
    for name in text(node.attrs.get("coordinates")).split():
        auxiliary = beside(name)
        along = plain_names(auxiliary)
        # `time_axis` answers only for three axes or more, so two blank ones are added.
        if len(along) == 1 and time_axis([name, "", ""], [auxiliary.attrs, {}, {}]) == 0:
            time_axes |= {axis for axis, each in enumerate(names) if each == along[0]}
    return time_axes.pop() if len(time_axes) == 1 else None


def _group_above(tree: Tree) -> Tree | None:
    try:
        above = Tree(store) if (store := tree.store.parent()) else None
    except ServerError as error:
        if error.refused:  # the user's token may give access to the array alone
            return None
        raise
    return above if above and above.root and above.root.is_group else None


def unless_refused(tree: Tree, path: str) -> Node | None:
    try:
        return tree.node(path)
    except ServerError as error:
        if error.refused:
            return None
        raise
