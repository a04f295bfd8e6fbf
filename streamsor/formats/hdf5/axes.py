"""Finds the names of an HDF5 dataset's axes wherever writers put them, and so its time axis.

A scale is HDF5's word for a dataset that is attached to an axis and holds its coordinates.
"""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain
from typing import Any, NamedTuple

import h5py
import numpy as np

from streamsor.formats.hdf5.file import UNREADABLE
from streamsor.formats.hdf5.nodes import Node, attribute, label
from streamsor.sources.attributes import text
from streamsor.sources.source import Source
from streamsor.sources.time_axis import TIME_ATTRIBUTES, set_time_axis, time_axis

# The attributes in which various writers list the names of a dataset's axes.
NAMING_ATTRIBUTES = (
    "DIMENSION_LABELS",
    "axes",
    "dims",
    "dimensions",
    "dimension_names",
    "dimension_labels",
    "_ARRAY_DIMENSIONS",
    "axis_names",
    "axis_labels",
    "axis_order",
)


class Naming(NamedTuple):
    """One account of a dataset's axes, with an item for each axis in both lists."""

    names: list[str]  # "" where it gives no name
    coordinates: list[h5py.Dataset | None]

    def time_axis(self) -> int | None:
        marks = [
            {key: attribute(coordinate, key) for key in TIME_ATTRIBUTES}
            for coordinate in self.coordinates
        ]
        return time_axis(self.names, marks)


def find_time_axis(source: Source, node: Node) -> None:
    """Set the frame axis of the source that reads `node`.

    HDF5's own labels and each axis's first scale are asked first, and then the other namings.
    """
    dataset = node.item
    if dataset.ndim <= 2:
        return
    scales = _scales(dataset)
    first = _first_naming(dataset, scales)
    axis = first.time_axis()
    if axis is None:
        with suppress(*UNREADABLE):
            for naming in chain(_other_namings(node, scales), _auxiliary_namings(node, scales)):
                if (axis := naming.time_axis()) is not None:
                    break
    set_time_axis(source, axis, first.names)


def axis_namings(node: Node) -> list[Naming]:
    """Every account of the axes' own names that can be read, with the most believed first."""
    scales = _scales(node.item)
    namings = [_first_naming(node.item, scales)]
    with suppress(*UNREADABLE):
        namings.extend(_other_namings(node, scales))
    return namings


def dimension_scales(node: Node) -> list[h5py.Dataset | None]:
    """The scale that stands for each axis's dimension. Datasets that share one share the axis."""
    dataset = node.item
    if dataset.ndim == 1 and text(attribute(dataset, "CLASS")) == "DIMENSION_SCALE":
        return [dataset]
    scales = [attached[0] if attached else None for attached in _scales(dataset)]
    return scales if all(scales) else _numbered_dimensions(node) or scales


def _first_naming(dataset: h5py.Dataset, scales: list[list[h5py.Dataset]]) -> Naming:
    labels = _names(attribute(dataset, "DIMENSION_LABELS"), dataset.ndim) or [""] * dataset.ndim
    first_scales = [attached[0] if attached else None for attached in scales]
    names = [name or _basename(scale) for name, scale in zip(labels, first_scales, strict=True)]
    return Naming(names=names, coordinates=first_scales)


def _other_namings(node: Node, scales: list[list[h5py.Dataset]]) -> Iterator[Naming]:
    """Every further account of the axes, in the order in which they are believed."""
    dataset = node.item
    # An axis may have several scales, and each has both a path and a NAME attribute.
    for turn in range(max(map(len, scales))):
        held = [attached[turn] if turn < len(attached) else None for attached in scales]
        yield Naming(names=[_basename(scale) for scale in held], coordinates=held)
        yield Naming(names=[text(attribute(scale, "NAME")) for scale in held], coordinates=held)
    if not all(scales) and (held := _numbered_dimensions(node)):
        yield Naming(names=[_basename(scale) for scale in held], coordinates=held)
    lists = [_axistags(dataset), *(attribute(dataset, key) for key in NAMING_ATTRIBUTES)]
    for value in (*lists, *_nexus_axes(node)):
        if names := _names(value, dataset.ndim):
            yield Naming(names=names, coordinates=[_beside(node, name) for name in names])


def _auxiliary_namings(node: Node, scales: list[list[h5py.Dataset]]) -> Iterator[Naming]:
    """CF's auxiliary coordinates. Each lies along the axis whose scale it shares."""
    for name in text(attribute(node.item, "coordinates")).split():
        if (auxiliary := _beside(node, name)) is not None and auxiliary.ndim == 1:
            along = _scales(auxiliary)[0][:1]
            held = [auxiliary if along and along == attached[:1] else None for attached in scales]
            yield Naming(names=["" if each is None else name for each in held], coordinates=held)


def _names(value: Any, ndim: int) -> list[str] | None:
    """The axis names in an attribute, or None unless it has one for each axis.

    The attribute may be a list, text with separators such as "time:y:x", or letters such as "TYX".
    """
    names = [text(each) for each in np.ravel(value)] if value is not None else []
    if len(names) == 1:
        separator = r"[:,;]" if re.search(r"[:,;]", names[0]) else r"\s+"
        names = [part.strip(" []()'\"") for part in re.split(separator, names[0].strip())]
        # One word is taken as a letter for each axis only if x or y is among its letters.
        if len(names) == 1 and re.fullmatch(r"[a-zA-Z]*[xyXY][a-zA-Z]*", names[0]):
            names = list(names[0])
    return names if len(names) == ndim else None


def _scales(dataset: h5py.Dataset) -> list[list[h5py.Dataset]]:
    """The scales that are attached to each axis.

    The attribute is parsed here, because HDF5's own calls for this can crash on a malformed one.
    """
    scales: list[list[h5py.Dataset]] = [[] for _ in range(dataset.ndim)]
    with suppress(*UNREADABLE):
        for attached, references in zip(scales, attribute(dataset, "DIMENSION_LIST"), strict=True):
            for reference in references:
                with suppress(*UNREADABLE):
                    if isinstance(reference, h5py.Reference):
                        attached.append(dataset.file[reference])
    return scales


def _numbered_dimensions(node: Node) -> list[h5py.Dataset | None]:
    """The scale of each axis, found by the numbers that NetCDF-4 gives its dimensions.

    NetCDF records these for a variable that is itself a scale, since HDF5 attaches no scales to
    such a one. A dimension is defined in the variable's group or in a group above it.
    """
    numbers = attribute(node.item, "_Netcdf4Coordinates")
    if np.shape(numbers) != (node.item.ndim,):
        return []
    found: dict[str, h5py.Dataset] = {}
    group = node.parent
    while group is not None:
        for member in filter(None, map(group.get, group.names())):
            if text(attribute(member.item, "CLASS")) == "DIMENSION_SCALE":
                found.setdefault(text(attribute(member.item, "_Netcdf4Dimid")), member.item)
        group = group.parent
    return [found.get(text(number)) for number in numbers]


def _axistags(dataset: h5py.Dataset) -> Any:
    """The axis names that VIGRA and ilastik record as JSON, or else the attribute as it is."""
    tags = attribute(dataset, "axistags")
    with suppress(*UNREADABLE):
        return [axis["key"] for axis in json.loads(text(tags))["axes"]]
    return tags


def _nexus_axes(node: Node) -> Iterator[Any]:
    """Lists of axis names from the NeXus group around the dataset.

    The group names its signal's axes in `axes`, and each one's position in `<name>_indices`. These
    hold for any dataset that has the signal's shape.
    """
    if node.parent is None:
        return
    group = node.parent.item
    signal = node.parent.get(text(attribute(group, "signal")) or node.name)
    if signal is not None and getattr(signal.item, "shape", None) != node.item.shape:
        return
    yield attribute(group, "axes")
    for key in map(label, group.attrs):
        if key.endswith("_indices") and np.size(index := attribute(group, key)) == 1:
            name = key.removesuffix("_indices")
            yield [name if text(index) == str(axis) else "" for axis in range(node.item.ndim)]


def _beside(node: Node, name: str) -> h5py.Dataset | None:
    """The dataset called `name` in the group that `node` was reached from."""
    found = node.parent.get(name) if node.parent and name else None
    return found.item if found and isinstance(found.item, h5py.Dataset) else None


def _basename(scale: h5py.Dataset | None) -> str:
    return "" if scale is None else label(scale.name or "").rpartition("/")[2]
