"""The labels that dimension scales and attributes give, in NetCDF-4, NeXus and plain HDF5."""

from contextlib import suppress
from functools import partial

import h5py

from streamsor.formats.hdf5.axes import Naming, axis_namings, dimension_scales
from streamsor.formats.hdf5.conventions.datasets import variable_of
from streamsor.formats.hdf5.file import UNREADABLE
from streamsor.formats.hdf5.nodes import Node, attribute, attributes
from streamsor.formats.labels.cf import add_auxiliaries
from streamsor.formats.labels.draft import Draft, clean_name
from streamsor.formats.labels.variable import LABEL_ATTRIBUTES, Variable
from streamsor.sources.attributes import text

# NetCDF-4 puts this before the name of a variable that is not the coordinate of its namesake.
_NOT_A_COORDINATE = "_nc4_non_coord_"


def netcdf_draft(node: Node) -> Draft:
    """NetCDF names each axis after its dimension, whatever other attributes may say."""
    scales = dimension_scales(node)
    if not any(scales):  # a dataset that another library has added to the file
        return named_draft(node)
    names = [(scale.name or "") if scale else "" for scale in scales]
    attrs = attributes(node.item, LABEL_ATTRIBUTES)
    draft = Draft(node.item.shape, [_last_part(name) for name in names], attrs)
    for axis, scale in enumerate(scales):
        with suppress(*UNREADABLE):
            if scale != node.item and (own := variable_of(scale, node.location, netcdf=True)):
                draft.add(draft.dims[axis], (axis,), own.as_words() if own.shape[1:] else own)
    add_auxiliaries(draft, scales, attrs, partial(_nearest, node, netcdf=True))
    return draft


def _last_part(path: str | bytes) -> str | bytes:
    return path.rpartition("/")[2] if isinstance(path, str) else path.rpartition(b"/")[2]


def named_draft(node: Node) -> Draft:
    """Each axis takes its name from the first naming that has one for it.

    The naming that marks the time axis goes first, so that the names agree with the frame axis.
    """
    namings = [_without_misplaced(node, naming) for naming in axis_namings(node)]
    timed = next((naming for naming in namings if naming.time_axis() is not None), None)
    namings.sort(key=lambda naming: naming is not timed)
    names = [""] * node.item.ndim
    for naming in namings:
        for axis, name in enumerate(naming.names):
            if not names[axis] and name not in names and naming.names.count(name) == 1:
                names[axis] = name
    attrs = attributes(node.item, LABEL_ATTRIBUTES)
    draft = Draft(node.item.shape, names, attrs)
    taken = [node.item]
    for naming in namings:
        for axis, (name, held) in enumerate(zip(naming.names, naming.coordinates, strict=True)):
            if held is not None and held not in taken and naming.names.count(name) == 1:
                with suppress(*UNREADABLE):
                    draft.add(name, (axis,), variable_of(held, node.location))
                if name in draft.coords:
                    taken.append(held)
    add_auxiliaries(draft, dimension_scales(node), attrs, partial(_nearest, node, netcdf=False))
    return draft


def _without_misplaced(node: Node, naming: Naming) -> Naming:
    """Drop what is no name, and each name that NeXus's `<name>_indices` puts on another axis."""
    group = node.parent.item if node.parent else None
    names = []
    for axis, name in enumerate(map(clean_name, naming.names)):
        index = attribute(group, f"{name}_indices") if name else None
        # The search for the time axis has put escapes in place of bytes that are not UTF-8.
        garbled = "\ufffd" in name or "\\x" in name
        names.append("" if garbled or (index is not None and text(index) != str(axis)) else name)
    return naming._replace(names=names)


def _nearest(node: Node, name: str, *, netcdf: bool) -> Variable | None:
    """The variable of this name in the dataset's group, or else in the nearest group above it."""
    group = node.parent
    while group and name.startswith("../"):
        group, name = group.parent, name.removeprefix("../")
    while group:
        found = (netcdf and group.get(_NOT_A_COORDINATE + name)) or group.get(name)
        if found and isinstance(found.item, h5py.Dataset):
            if found.item == node.item:
                return None
            dims = tuple(dimension_scales(found))
            return variable_of(found.item, found.location, dims=dims, netcdf=netcdf)
        group = group.parent
    return None
