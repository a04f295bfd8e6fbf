"""Lists the arrays of a Zarr store, by OME-Zarr's, AnnData's and xarray's conventions."""

import re
import warnings
from functools import partial
from typing import NamedTuple

import numpy as np
import zarr

from streamsor.common.errors import InputError, MissingFileError
from streamsor.common.label_text import FRAME_DIMENSIONS
from streamsor.common.text import format_shape, printable
from streamsor.formats.labels.own import mark_frames
from streamsor.formats.sparse.anndata import mark_logged
from streamsor.formats.sparse.group import ARRAYS
from streamsor.formats.zarr.array import array_source
from streamsor.formats.zarr.axes import levels, named_time, own_names, plain_names, unless_refused
from streamsor.formats.zarr.bridge import open_array
from streamsor.formats.zarr.encoding import cf_attributes
from streamsor.formats.zarr.labels import labeller, tables_of
from streamsor.formats.zarr.sparse import sparse_group_entry
from streamsor.formats.zarr.tree import Node, Tree
from streamsor.sources.attributes import cf_roles
from streamsor.sources.catalog import ABSENT, Catalog, Entry
from streamsor.sources.packing import apply_cf
from streamsor.sources.source import Source
from streamsor.sources.time_axis import set_time_axis

# Matches the types of records, text, objects and times, as Zarr 2 or Zarr 3 spells them.
_NOT_NUMBERS = re.compile(r"\[|[<>|=]?[SUOMmV][\d\[]*(\w+\])?$|.*(struct|str|utf|bytes|time)")


class _Image(NamedTuple):
    """The finest level of an OME-Zarr image."""

    path: str
    axes: list[str]


def catalog(tree: Tree, only: str | None) -> Catalog:
    """List the store, or just the array `only`."""
    if (root := tree.root) is None:
        raise MissingFileError(f"{tree.store.location} has no Zarr metadata; check the path")
    result = Catalog(name=str(tree.store.location), format=f"Zarr v{tree.version}")
    result.attributes = root.attrs.copy
    image = _ome_image(tree, root) if root.is_group else None
    marked = root.attrs.get("encoding-type") == "anndata"
    if image:
        result.format = f"OME-{result.format}"
        result.default = image.path
    elif marked:
        result.default = "X"
    nodes = _nodes(tree, root, only, result.default) if root.is_group else {"": root}
    has = partial(_has, tree)
    # Before AnnData 0.8, nothing marked the root.
    if anndata := not image and (marked or ("X" in nodes and has("obs") and has("var"))):
        result.format = f"AnnData in {result.format}"
        result.default = "X"
    roles = cf_roles(node.attrs for node in nodes.values())
    for path, node in nodes.items():
        entry = _entry(tree, path, node, image.axes if image else [])
        name = path.rpartition("/")[2]
        entry.coordinate = entry.vector and own_names(node) == [name]
        entry.take_role(name, roles)
        result.entries[path] = entry
    if anndata:
        mark_logged(result, has)
        result.tables = tables_of(tree)
    if result.default and only is None:
        absent = Entry(description=ABSENT, problem="is absent; choose another array with --dataset")
        result.entries.setdefault(result.default, absent)
    return result


def _has(tree: Tree, path: str) -> bool:
    return unless_refused(tree, path) is not None


def _nodes(tree: Tree, root: Node, only: str | None, default: str | None) -> dict[str, Node]:
    """The arrays of a group by path. `only` and `default` are found even without a listing."""
    wanted = (only or "").strip("/")
    inside = wanted and not {".", ".."} & set(wanted.split("/"))
    if inside and (node := tree.node(wanted)) and (not node.is_group or node.is_sparse):
        return {wanted: node}
    if root.is_sparse:
        return {"": root}
    nodes = dict(sorted(tree.walk(), key=lambda item: item[0]))
    # An unmarked store whose `data` is a dense matrix merely has arrays of the same names.
    if nodes.keys() >= set(ARRAYS) and np.size(nodes["data"].document.get("shape", ())) == 1:
        nodes = {"": root, **nodes}
    if default and (node := tree.node(default)) and (not node.is_group or node.is_sparse):
        nodes.setdefault(default, node)
    if not (tree.listed or default in nodes):
        lacking = f"has no array '{printable(wanted)}', and " if wanted else ""
        raise InputError(
            f"{tree.store.location} is a Zarr group that {lacking}cannot be listed on its server. "
            "Name an array with --dataset (dataset= in Python), or consolidate its metadata."
        )
    return nodes


def _ome_image(tree: Tree, root: Node) -> _Image | None:
    prefix = ""
    found = levels(root)
    # bioformats2raw writes its images as the groups "0", "1", ... A lone one is the default.
    is_series = "bioformats2raw.layout" in root.attrs.get("ome", root.attrs)
    if not found and is_series and tree.node("1") is None:
        prefix = "0/"
        found = levels(tree.node("0"))
    return next(
        (_Image(path=prefix + path, axes=level.names) for path, level in found.items()), None
    )


def _entry(tree: Tree, path: str, node: Node, image_axes: list[str]) -> Entry:
    if node.fault:
        return Entry(description="unreadable", problem=node.fault)
    if node.is_group:
        return sparse_group_entry(tree, path, node)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about codecs and types outside the specification
            array = open_array(tree.store, path, node.document)
        shape = array.shape
        dtype = array.dtype
    except Exception as error:
        return _unreadable(node, error)
    axes = image_axes if len(image_axes) == len(shape) else None
    return Entry.array(shape, dtype, partial(_decoded, array, tree, path, node, axes))


def _unreadable(node: Node, error: Exception) -> Entry:
    """The entry of an array that zarr-python cannot open.

    Unless the metadata shows that it is no numeric matrix, it stays a candidate, so that another
    array is not silently chosen in its place.
    """
    shape = node.document.get("shape")
    kind = node.document.get("data_type", node.document.get("dtype"))
    kind = str(kind.get("name") if isinstance(kind, dict) else kind)
    not_a_matrix = isinstance(shape, list) and (len(shape) < 2 or 0 in shape)
    not_numbers = bool(_NOT_NUMBERS.match(kind))
    if not_numbers:
        problem = "holds records, text or dates, not numbers; choose a numeric array"
    else:
        problem = (
            f"has metadata that zarr-python cannot use ({type(error).__name__}: "
            f"{printable(error)[:200]}); install the package that provides its codec or type, "
            "or write it again with standard ones"
        )
    return Entry(
        description=f"{format_shape(shape) if isinstance(shape, list) else 'unknown shape'} "
        f"{'records' if kind.startswith('[') else kind}",
        problem=problem,
        candidate=not (not_numbers or not_a_matrix),
    )


def _decoded(
    array: zarr.Array, tree: Tree, path: str, node: Node, ome_axes: list[str] | None
) -> Source:
    """The source, with its frame axis set and, unless it is an image, CF packing undone."""
    source = array_source(array, tree.store, path)
    axis = named_time(tree, path, node, ome_axes)
    set_time_axis(source, axis, ome_axes or plain_names(node))
    mark_frames(source, list(plain_names(node)), node.attrs.get(FRAME_DIMENSIONS))
    source.traits.labeller = labeller(tree, path, node, unpacked=not ome_axes)
    if ome_axes:
        return source
    return apply_cf(source, cf_attributes(node.attrs, array.fill_value), netcdf=False)
