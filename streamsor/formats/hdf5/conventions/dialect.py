"""Tells which of the formats that are built on HDF5 a file is in, and knows their marks."""

from contextlib import suppress

import h5py

from streamsor.formats.hdf5.file import UNREADABLE
from streamsor.formats.hdf5.nodes import Node, attribute, has_attribute, label
from streamsor.formats.sparse import tenx
from streamsor.sources.attributes import text

_MEMBERS_INSPECTED = 100  # how many of the root's members are searched for signs of a dialect
# NetCDF-4 stores a dimension that has no variable as a dataset with this in its NAME.
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"


def dialect_of(root: Node, wanted: str) -> str:
    """The name of the file's dialect. `wanted` is the path of the dataset that is asked for."""
    file = root.item
    if has_attribute(file, "nwb_version"):
        return "NWB"
    encoding = text(attribute(file, "encoding-type"))
    if encoding == "anndata" or all(name in file for name in ("X", "obs", "var")):
        return "AnnData"
    names = root.names()[:_MEMBERS_INSPECTED]
    if wanted and root.location.remote:
        # Other links are not followed: each costs requests, and its failure would block `wanted`.
        names = [name for name in names if name == wanted.partition("/")[0] or root.holds(name)]
    children = [node.item for node in map(root.get, names) if node]
    if any(text(attribute(child, "NX_class")) == "NXentry" for child in children):
        return "NeXus"
    marks = ("_NCProperties", "_nc3_strict", "_Netcdf4Dimid", "_Netcdf4Coordinates")
    if any(has_attribute(item, mark) for item in (file, *children) for mark in marks):
        return "NetCDF-4"
    if any(map(_is_10x, children)):
        return "10x HDF5"
    return "HDF5"


def _is_10x(item: h5py.HLObject) -> bool:
    with suppress(*UNREADABLE):
        return (
            isinstance(item, h5py.Group) and "indptr" in item and tenx.is_matrix(item.__contains__)
        )
    return False


def is_bare_dimension(dataset: h5py.Dataset) -> bool:
    return text(attribute(dataset, "NAME")).startswith(_BARE_DIMENSION)


def nwb_series(node: Node) -> Node | None:
    """The group of the NWB series whose `data` this dataset is, if there is one.

    The dataset may have been reached through a link, so both the link's group and its own count.
    """
    own_group, _, own_name = label(node.item.name).rpartition("/")
    places = ((node.parent, label(node.name)), (node.get(f"/{own_group}"), own_name))
    converted = has_attribute(node.item, "conversion")
    for group, name in places:
        if group and name == "data" and (converted or has_attribute(group.item, "neurodata_type")):
            return group
    return None
