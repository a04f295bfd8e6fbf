"""Turns a dataset's stored numbers into the values that they stand for, by CF's or NWB's rules."""

from functools import partial
from typing import Any

import h5py
import numpy as np

from streamsor.common.label_text import FRAME_DIMENSIONS
from streamsor.formats.hdf5.axes import axis_namings, find_time_axis
from streamsor.formats.hdf5.conventions.dialect import nwb_series
from streamsor.formats.hdf5.conventions.labels import labeller
from streamsor.formats.hdf5.dataset import dataset_source
from streamsor.formats.hdf5.file import UNREADABLE
from streamsor.formats.hdf5.nodes import Node, attribute, has_attribute
from streamsor.formats.labels.own import mark_frames
from streamsor.sources.attributes import text
from streamsor.sources.packing import CF_ATTRIBUTES, Unpacked, apply_cf
from streamsor.sources.source import Source


def decoded(node: Node, dialect: str) -> Source:
    """The source for the dataset at `node`, with its frame axis set and its packing undone."""
    dataset = node.item
    source = dataset_source(dataset, node.location)
    source.traits.labeller = labeller(node, dialect)
    if dialect == "NWB" and (series := nwb_series(node)) is not None:
        return _nwb_units(source, node, series)
    find_time_axis(source, node)
    if dialect == "NWB":
        # An earlier release took axis 0 as the frame axis of every dataset in an NWB file.
        source.traits.revision |= bool(source.traits.frame_axis)
        return source
    attrs = _decoding_attributes(source, dataset, CF_ATTRIBUTES)
    may_be_unwritten = dialect == "NetCDF-4"
    if has_attribute(dataset, FRAME_DIMENSIONS):
        for naming in axis_namings(node):
            mark_frames(source, naming.names, attribute(dataset, FRAME_DIMENSIONS))
        # We write every entry, so 65535 in a file of ours is a value, and not NetCDF's fill.
        may_be_unwritten &= "streamsor=" not in text(attribute(dataset.file, "_NCProperties"))
    return apply_cf(source, attrs, netcdf=may_be_unwritten)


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
