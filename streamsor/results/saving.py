"""Writes a record, or one array, as a file. `docs/results.md` describes the formats."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from streamsor.common.label_text import labels_to_bytes
from streamsor.common.lazy_array import cheap_axis
from streamsor.common.types import DType, Shape
from streamsor.engine.runtime.job import Job
from streamsor.results import annotated
from streamsor.results.labelled import MODE, Labelled
from streamsor.results.outputs import writer
from streamsor.results.outputs.output import OWN_GROUP, Output
from streamsor.results.outputs.sink import Dataset
from streamsor.results.record import Record, arrays, backing_of, framing_of, read_in_order
from streamsor.results.robust import RpcaRecord, available_parts, part
from streamsor.results.variables import collection
from streamsor.results.variables.collection import COLUMN_FIELDS
from streamsor.results.variables.single import single_datasets

OWN_LABELS = f"{OWN_GROUP}/labels"
REQUIRED = "required"  # the attribute that names the optional arrays which a result must have
# A mask deflates to a twenty-fifth. The other parts are noise in their low bits, and keep 3/4.
_COMPRESSED = "mask"


def save(job: Job, output: Output, record: Record, parts: Sequence[str] | None = None) -> None:
    """`parts` are those of a split to write beside its factors. Default: all that it has."""
    if not isinstance(record, RpcaRecord):
        parts = ()
    elif parts is None:
        parts = available_parts(record)
    datasets = _LAYOUTS[output.format](record, parts)
    if _COMPRESSED in datasets:
        datasets[_COMPRESSED] = replace(datasets[_COMPRESSED], compressed=True)
    if "sparse" in datasets and backing_of(record).frames:
        sparse = datasets["sparse"]
        # It is made a frame at a time, and only a file of chunks takes those along a later axis.
        chunked = cheap_axis(sparse.values) > 0
        in_order = read_in_order(record)
        datasets["sparse"] = replace(sparse, first=True, in_order=in_order, compressed=chunked)
    required: list[str] = [
        name for name in ("weights", "offset", "noise") if name in arrays(record)
    ]
    if f"{annotated.OWN}/{annotated.LEFT_OUT}" in datasets:
        required.append(annotated.LEFT_OUT)
    if labels := backing_of(record).labels:
        text = np.frombuffer(labels_to_bytes(labels), np.uint8)
        if output.format == "hdf5":
            datasets["labels"] = Dataset(values=text)
        elif output.format == "h5ad":
            datasets[f"{annotated.OWN}/labels"] = Dataset(values=text)
        else:
            datasets[OWN_LABELS] = Dataset(values=text, dims=("byte",))
        required.append("labels")
    attrs = collection.attributes(record) | {REQUIRED: " ".join(required) or None}
    version = max(_version(record), 2 if output.format == "h5ad" else 1)
    writer.write(job, output, kind=record.kind, datasets=datasets, attrs=attrs, version=version)


def save_array(
    job: Job,
    output: Output,
    array: Labelled,
    *,
    kind: str,
    attrs: dict[str, Any] | None = None,
    chunks: Shape | None = None,
    in_order: bool = False,
    verify: Callable[[], None] | None = None,
) -> None:
    """Write one array with its labels. `Dataset` and `writer.write` explain the arguments."""
    name, datasets = single_datasets(array, output.format)
    datasets[name] = replace(datasets[name], chunks=chunks, in_order=in_order)
    writer.write(job, output, kind=kind, datasets=datasets, attrs=attrs, verify=verify)


def check_space_for_parts(output: Output, parts: Sequence[str], shape: Shape, dtype: DType) -> None:
    """Refuse a split before it is made, if the parts that are not compressed cannot fit."""
    output.check_space(math.prod(shape) * dtype.itemsize * len({*parts} - {_COMPRESSED}))


def _version(record: Record) -> int:
    """2 if a reader of version 1 would take the result for something that it is not."""
    several_axes = len(framing_of(record).frame_axes) > 1
    new_arrays = {"weights", "noise"} & arrays(record).keys()
    gaps = record.options.get("missing")
    is_new = new_arrays or record.steps or record.missing_rows or several_axes or gaps
    return 2 if is_new else 1


def _in_hdf5(record: Record, parts: Sequence[str]) -> dict[str, Dataset]:
    found = arrays(record)
    if isinstance(record, RpcaRecord):
        found |= {name: part(record, name) for name in parts}
    return {name: Dataset(values=values) for name, values in found.items()}


def _in_netcdf(record: Record, parts: Sequence[str]) -> dict[str, Dataset]:
    """The variables hold every array exactly, except U, which the scores hold only multiplied."""
    variables = collection.of_record(record, parts)
    left = Dataset(values=record.U, dims=("row", MODE))
    return {**variables.coords, **variables.data, f"{OWN_GROUP}/U": left}


def _in_zarr(record: Record, parts: Sequence[str]) -> dict[str, Dataset]:
    """The variables, beside the plain arrays that programs read from a result of any release."""
    variables, framing = collection.of_record(record, parts), framing_of(record)

    def flattened(axes: tuple[int, ...], name: str) -> str:
        return variables.dims[axes[0]] if len(axes) == 1 else variables.names.claim(name)

    row, column = flattened(framing.frame_axes, "row"), flattened(framing.other_axes, "column")
    dims = {"U": (row, MODE), "s": (MODE,), "Vt": (MODE, column)}
    datasets = {**variables.coords, **variables.data}
    for name, values in arrays(record).items():
        if name not in COLUMN_FIELDS:
            datasets[name] = Dataset(values=values, dims=dims[name])
        elif len(framing.frame_shape) != 1:
            datasets[f"{name}_frame"] = datasets[name]
            datasets[name] = Dataset(values=values, dims=(column,))
    return datasets


def _in_h5ad(record: Record, parts: Sequence[str]) -> dict[str, Dataset]:
    return annotated.of_result(record)


_LAYOUTS = {"hdf5": _in_hdf5, "netcdf": _in_netcdf, "zarr": _in_zarr, "h5ad": _in_h5ad}
