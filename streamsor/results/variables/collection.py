"""Gathers labelled arrays and their coordinates into one set of variables."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamsor.common.labels import Labels
from streamsor.common.lazy_array import LazyArray, Sliceable, cheap_axis
from streamsor.common.words import Words
from streamsor.results.labelled import MODE, Labelled, labelled_part, labels_of, one_frame
from streamsor.results.outputs.output import OWN_GROUP
from streamsor.results.outputs.sink import Dataset
from streamsor.results.record import ARRAY_FIELDS, Record, scalars
from streamsor.results.robust import PARTS
from streamsor.results.variables.dates import openable
from streamsor.results.variables.names import Names, Renaming

JSON_FIELDS = ("options", "notes", "steps")  # an attribute cannot hold these as they are
COLUMN_FIELDS = ("mean", "scale", "weights", "offset", "noise")  # with a value for each column
_VARIANCES = ("explained_variance", "explained_variance_ratio")
# No axis or coordinate gets one of these names, so that it is called the same in every format.
_RESERVED = (
    *ARRAY_FIELDS,
    *PARTS,
    *_VARIANCES,
    *(f"{name}_frame" for name in COLUMN_FIELDS),
    *("scores", "components", "singular_values", OWN_GROUP),
)


@dataclass(frozen=True, kw_only=True)
class Collection:
    data: dict[str, Dataset]
    coords: dict[str, Dataset]
    dims: tuple[str, ...]  # what the input's axes are called here
    names: Names  # for any further axis


def of_record(record: Record, parts: Sequence[str]) -> Collection:
    """`parts` are those of a split to include."""
    values = labelled_part(record, "singular_values")
    arrays = [_scores(record), _components(record), values]
    for name in _VARIANCES:
        if hasattr(record, name):
            arrays.append(replace(values, name=name, values=getattr(record, name)))
    for name in COLUMN_FIELDS:
        if (columns := getattr(record, name, None)) is not None:
            frame = one_frame(name, columns, record)
            arrays.append(replace(frame, labels=_of_columns(name, frame.labels)))
    arrays += [labelled_part(record, name) for name in parts]
    return _gathered(arrays, labels_of(record), Names([*_RESERVED, MODE]))


def _scores(record: Record) -> Labelled:
    scores = labelled_part(record, "scores")
    if isinstance(record.U, LazyArray):
        return scores
    return replace(scores, values=(record.U * record.s).reshape(scores.values.shape))


def _components(record: Record) -> Labelled:
    components = labelled_part(record, "components")
    lazy = components.values
    values: Sliceable
    if isinstance(record.Vt, LazyArray):
        values = LazyArray(lazy.shape, lazy.dtype, lazy.__getitem__, axis=cheap_axis(record.Vt))
    else:
        values = record.Vt.reshape(lazy.shape)
    return replace(components, values=values)


def _of_columns(name: str, labels: Labels) -> Labels:
    """A scale has the units of the values, but is not the same quantity. Weights have none."""
    kept = {"scale": ("units",), "noise": ("units",), "weights": ()}.get(name, labels.attrs)
    return replace(labels, attrs={key: each for key, each in labels.attrs.items() if key in kept})


def of_array(array: Labelled, name: str) -> Collection:
    names = Names([])
    return _gathered([replace(array, name=names.claim(name))], array.labels, names)


def _gathered(arrays: Sequence[Labelled], origin: Labels, names: Names) -> Collection:
    """`origin` are the labels of the array that all these were made from."""
    renamed = Renaming(origin, names)
    data, coords = {}, {}
    for array in arrays:
        labels = renamed(array.labels)
        attrs = openable(labels.attrs, None)
        if others := [name for name in labels.coords if name not in labels.dims]:
            attrs["coordinates"] = " ".join(others)
        data[array.name] = Dataset(values=array.values, dims=labels.dims, attrs=attrs)
        for name, each in labels.coords.items():
            values: Any = each.values if isinstance(each.values, Words) else np.asarray(each.values)
            if values.dtype == np.float16:  # pandas cannot index by these
                values = values.astype(np.float32)
            own = tuple(labels.dims[axis] for axis in each.axes)
            coords[name] = Dataset(values=values, dims=own, attrs=openable(each.attrs, values))
    return Collection(data=data, coords=coords, dims=renamed(origin).dims, names=names)


def attributes(record: Record) -> dict[str, Any]:
    """All that is not an array, without what has no value or says that nothing was done."""
    attrs = {name: value for name, value in scalars(record).items() if value is not None}
    attrs |= {name: json.dumps(attrs[name]) for name in JSON_FIELDS}
    for name in ("steps", "missing_rows"):
        if not getattr(record, name):
            del attrs[name]
    if rate := labels_of(record).frame_rate:
        attrs["frame_rate"] = float(rate)
    return attrs
