"""Turns a dataset's stored numbers into the values that they stand for, by CF's or NWB's rules."""

from functools import partial
from typing import Any

import h5py
import numpy as np

from streamsor.formats.hdf5.axes import find_time_axis
from streamsor.formats.hdf5.dataset import dataset_source
from streamsor.formats.hdf5.file import UNREADABLE
from streamsor.formats.hdf5.nodes import Node, has_attribute, label
from streamsor.sources.packing import Unpacked, apply_cf
from streamsor.sources.source import Source

_CF_ATTRIBUTES = (
    "_FillValue",
    "missing_value",
    "scale_factor",
    "add_offset",
    "_Unsigned",
    "valid_range",
    "valid_min",
    "valid_max",
)


def decoded(node: Node, dialect: str) -> Source:
    """The source for the dataset at `node`, with its frame axis set and its packing undone."""
    dataset = node.item
    source = dataset_source(dataset, node.location)
    if dialect == "NWB" and (series := nwb_series(node)) is not None:
        return _nwb_units(source, node, series)
    find_time_axis(source, node)
    if dialect == "NWB":
        # An earlier release took axis 0 as the frame axis of every dataset in an NWB file.
        source.traits.revision |= bool(source.traits.frame_axis)
        return source
    attrs = _decoding_attributes(source, dataset, _CF_ATTRIBUTES)
    return apply_cf(source, attrs, netcdf=dialect == "NetCDF-4")


def _decoding_attributes(
    source: Source, dataset: h5py.Dataset, names: tuple[str, ...]
) -> dict[str, Any]:
    """The dataset's attributes among `names`. An unreadable one adds a note to `source`."""
    attrs = {}
    for name in filter(partial(has_attribute, dataset), names):
        try:
            attrs[name] = dataset.attrs[name]
        except UNREADABLE:
            source.traits.notes += (f"h5py cannot read the attribute {name}, so it is not applied",)
    return attrs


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


def _nwb_units(source: Source, node: Node, series: Node) -> Source:
    """NWB puts time first, and its values are data * conversion * channel_conversion + offset."""
    source.traits.frame_axis = 0
    attrs = _decoding_attributes(source, node.item, ("conversion", "offset"))
    scale: Any = float(np.ravel(attrs.get("conversion", 1))[0])
    offset = float(np.ravel(attrs.get("offset", 0))[0])
    if (channels := series.find("channel_conversion")) is not None:
        # The channels lie along axis 1.
        scale = scale * channels.item[...].reshape(-1, *[1] * (node.item.ndim - 2))
        # An earlier release looked for these factors only in the file that holds the dataset.
        source.traits.revision |= series.location != node.location
    elif scale == 1 and offset == 0:
        return source
    converted = Unpacked(source, np.result_type(source.dtype, np.float32), scale, offset)
    converted.traits.layout += f", {source.dtype.name} scaled by NWB's conversion"
    return converted
