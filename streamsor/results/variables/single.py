"""Lays out the one array of `convert`, `transform` and `reconstruct`, with its labels."""

import re
from dataclasses import replace
from typing import Any

from streamsor.common.errors import InputWarning, warn
from streamsor.common.label_text import FRAME_DIMENSIONS, LABELS_ATTRIBUTE, labels_to_text
from streamsor.common.labels import Labels
from streamsor.common.text import printable
from streamsor.results.labelled import MODE, Labelled
from streamsor.results.outputs.sink import Dataset
from streamsor.results.variables import collection

_MADE_UP = re.compile(rf"frame|column|axis_\d+|{MODE}")  # for axes that had no name
# Every reader of a Zarr array parses all its attributes, so they must stay small.
_LONGEST_ATTRIBUTE = 2**22


def single_datasets(array: Labelled, format: str) -> tuple[str, dict[str, Dataset]]:
    """The array's name in a file of this format, and all of the file's datasets."""
    labels = array.labels
    if format != "netcdf" and len(array.frame_axes) == 1 and _say_nothing(labels):
        axis = array.frame_axes[0] if array.values.ndim > 2 else None
        return "data", {"data": Dataset(values=array.values, frame_axis=axis)}
    variables = collection.of_array(array, array.name if format == "netcdf" else "data")
    [(name, dataset)] = variables.data.items()
    attrs: dict[str, Any] = {**dataset.attrs, "frame_rate": labels.frame_rate}
    if array.frame_axes:
        # Names stay true if another program transposes the array. None of them has a slash.
        attrs[FRAME_DIMENSIONS] = "/".join(variables.dims[axis] for axis in array.frame_axes)
    if format != "zarr":
        return name, {**variables.coords, name: replace(dataset, attrs=attrs)}
    # Nothing can lie beside an array that is the root, so its coordinates go into an attribute.
    attrs |= {"coordinates": None, LABELS_ATTRIBUTE: _short_text(labels)}
    return name, {name: replace(dataset, attrs=attrs)}


def _say_nothing(labels: Labels) -> bool:
    named = not all(map(_MADE_UP.fullmatch, labels.dims))
    return not (named or labels.coords.keys() - {MODE} or labels.attrs or labels.frame_rate)


def _short_text(labels: Labels) -> str:
    """The labels as text, without as many of the largest coordinates as it takes."""
    while len(text := labels_to_text(labels)) > _LONGEST_ATTRIBUTE and labels.coords:
        coords = dict(labels.coords)
        del coords[largest := max(coords, key=lambda name: coords[name].values.nbytes)]
        warn(
            f"'{printable(largest)}' is too large for a lone Zarr array, and is left out. "
            "A .h5 or .nc output keeps it",
            InputWarning,
        )
        labels = replace(labels, coords=coords)
    return text
