"""Finds the time axis of an HDF5 dataset, in each of the places where writers name axes."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import h5py
import numpy as np

from streamsor.formats.hdf5.file import UNREADABLE, attribute
from streamsor.formats.hdf5.nodes import Node, label
from streamsor.sources.packing import TIME_ATTRIBUTES, set_time_axis, text, time_axis
from streamsor.sources.source import Source

_NAME_LISTS = (
    *("DIMENSION_LABELS", "axes", "dims", "dimensions", "dimension_names", "dimension_labels"),
    *("_ARRAY_DIMENSIONS", "axis_names", "axis_labels", "axis_order"),
)

# A name for each axis, and the datasets that hold each axis's coordinates where they are known.
Naming = tuple[list[str], list[h5py.Dataset | None]]


def find_time_axis(source: Source, node: Node) -> None:
    """Set the frame axis of the source that reads `node`."""
    dataset = node.item
    if dataset.ndim <= 2:
        return
    scales = _scales(dataset)
    labels = _names(attribute(dataset, "DIMENSION_LABELS"), dataset.ndim) or [""] * dataset.ndim
    first = [next(iter(attached), None) for attached in scales]
    plain = [name or _basename(scale) for name, scale in zip(labels, first, strict=True)]
    axis = time_axis(plain, [_marks(scale) for scale in first])
    if axis is None:
        axes = (time_axis(names, [*map(_marks, held)]) for names, held in _namings(node, scales))
        with suppress(*UNREADABLE):
            axis = next((each for each in axes if each is not None), None)
    set_time_axis(source, axis, plain)


def _namings(node: Node, scales: list[list[h5py.Dataset]]) -> Iterator[Naming]:
    dataset = node.item
    for turn in range(max(map(len, scales))):
        held = [attached[turn] if turn < len(attached) else None for attached in scales]
        yield [_basename(scale) for scale in held], held
        yield [text(attribute(scale, "NAME")) for scale in held], held
    if not all(scales) and (held := _numbered_dimensions(node)):
        yield [_basename(scale) for scale in held], held
    lists = [_axistags(dataset), *(attribute(dataset, key) for key in _NAME_LISTS)]
    for value in (*lists, *_nexus_axes(node)):
        if names := _names(value, dataset.ndim):
            yield names, [_beside(node, name) for name in names]
    # CF lets a dimension without a coordinate variable have an auxiliary one.
    for name in text(attribute(dataset, "coordinates")).split():
        if (other := _beside(node, name)) is not None and other.ndim == 1:
            along = _scales(other)[0][:1]
            held = [other if along and along == attached[:1] else None for attached in scales]
            yield ["" if each is None else name for each in held], held


def _names(value: Any, ndim: int) -> list[str] | None:
    """A name an axis, from a list, from "time:y:x" and its like, or from letters such as "TYX"."""
    names = [text(each) for each in np.ravel(value)] if value is not None else []
    if len(names) == 1:
        parts = re.split(r"[:,;]" if re.search(r"[:,;]", names[0]) else r"\s+", names[0].strip())
        names = [part.strip(" []()'\"") for part in parts]
        if re.fullmatch(r"[a-zA-Z]*[xyXY][a-zA-Z]*", names[0]) and len(names) == 1:
            names = list(names[0])
    return names if len(names) == ndim else None


def _scales(dataset: h5py.Dataset) -> list[list[h5py.Dataset]]:
    """The scales on each axis. HDF5's own calls for this can crash on a malformed attribute."""
    scales: list[list[h5py.Dataset]] = [[] for _ in range(dataset.ndim)]
    with suppress(*UNREADABLE):
        for attached, references in zip(scales, attribute(dataset, "DIMENSION_LIST"), strict=True):
            for reference in references:
                with suppress(*UNREADABLE):
                    if isinstance(reference, h5py.Reference):
                        attached.append(dataset.file[reference])
    return scales


def _numbered_dimensions(node: Node) -> list[h5py.Dataset | None]:
    """NetCDF's dimensions by number, for a variable to which no scale can be attached."""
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
    """The axes as VIGRA and ilastik record them."""
    tags = attribute(dataset, "axistags")
    with suppress(*UNREADABLE):
        return [axis["key"] for axis in json.loads(text(tags))["axes"]]
    return tags


def _nexus_axes(node: Node) -> Iterator[Any]:
    """An NXdata group names the axes of its signals, as a list and as `<axis>_indices`."""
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
    found = node.parent.get(name) if node.parent and name else None
    return found.item if found and isinstance(found.item, h5py.Dataset) else None


def _basename(scale: h5py.Dataset | None) -> str:
    return "" if scale is None else label(scale.name or "").rpartition("/")[2]


def _marks(scale: h5py.Dataset | None) -> dict[str, Any]:
    return {key: attribute(scale, key) for key in TIME_ATTRIBUTES}
