"""Where a Zarr store names an array's axes: in the array, its coordinates or an OME-Zarr image."""

import posixpath
import re
from collections.abc import Mapping, Sequence
from typing import Any

from streamsor.formats.zarr.tree import Node, Tree
from streamsor.sources.packing import TIME_NAMES, text, time_axis
from streamsor.storage.remote.retry import ServerError

_NAMING_ATTRIBUTES = ("dimension_names", "DIMENSION_LABELS", "dims", "dimensions", "axes")
_LEVEL = re.compile(r"s?\d+")  # how the levels of an image are usually named


def plain_names(node: Node) -> Sequence[Any]:
    """The names that xarray and Zarr 3 give."""
    return node.attrs.get("_ARRAY_DIMENSIONS") or node.document.get("dimension_names") or ()


def own_names(node: Node) -> list[str]:
    """The names of the axes, from wherever the array's own metadata has one for each."""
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
            return [_name(axis).rpartition("/")[2] for axis in names]
    return []


def _name(axis: Any) -> str:
    if isinstance(axis, Mapping):
        return "t" if axis.get("type") == "time" else str(axis.get("name", ""))
    return str(axis or "")


def levels(group: Node | None) -> dict[str, list[str]]:
    """The path and axis names of each level of an OME-Zarr image. The first is the finest."""
    attrs = group.attrs.get("ome", group.attrs) if group else {}
    try:
        return {
            # The axes were fixed before version 0.3.
            posixpath.normpath(level["path"]): list(map(_name, scale.get("axes", "tczyx")))
            for scale in attrs.get("multiscales") or ()
            for level in scale["datasets"]
        }
    except (AttributeError, KeyError, TypeError):  # another convention's "multiscales"
        return {}


def named_time(tree: Tree, path: str, node: Node, image_axes: list[str] | None) -> int | None:
    """The time axis of the array at `path`. `image_axes` are those of the store's main image."""
    ndim, names = len(node.document["shape"]), own_names(node)
    if ndim <= 2:
        return None
    plain = sum(name.lower() in TIME_NAMES for name in names) == 1
    if not path and not plain:  # the array was named directly, and may lie in a group
        name = str(tree.store.location).rstrip("/").rpartition("/")[2]
        if (names or _LEVEL.fullmatch(name)) and (around := _around(tree)):
            tree, path = around, name
    folder = path
    while folder:
        folder = posixpath.dirname(folder)
        axes = levels(_optional(tree, folder)).get(posixpath.relpath(path, folder or "."))
        if axes and len(axes) == ndim:
            return time_axis(axes)
    if plain or not (names and path):
        return time_axis(names or image_axes or ())
    folder = posixpath.dirname(path)

    def beside(name: str) -> Node:
        inside = name and not {".", ".."} & set(name.split("/"))
        return (_optional(tree, posixpath.join(folder, name)) if inside else None) or Node()

    if (axis := time_axis(names, [beside(name).attrs for name in names])) is not None:
        return axis
    timed = set()
    for name in text(node.attrs.get("coordinates")).split():
        along = plain_names(coordinate := beside(name))
        if len(along) == 1 and time_axis([name, "", ""], [coordinate.attrs, {}, {}]) == 0:
            timed |= {i for i, each in enumerate(names) if each == along[0]}
    return timed.pop() if len(timed) == 1 else time_axis(image_axes or ())


def array_time(array: Any) -> int | None:
    """The time axis that an open array names in its own metadata."""
    return time_axis(own_names(Node(document=array.metadata.to_dict())))


def _around(tree: Tree) -> Tree | None:
    try:
        around = Tree(store) if (store := tree.store.parent()) else None
    except ServerError as error:
        if error.refused:  # a token may reach no further than the array
            return None
        raise
    return around if around and around.root and around.root.is_group else None


def _optional(tree: Tree, path: str) -> Node | None:
    try:
        return tree.node(path)
    except ServerError as error:
        if error.refused:
            return None
        raise
