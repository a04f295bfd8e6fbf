"""Streams arrays into an output, a box at a time, through the job's workers."""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from streamsor._version import __version__
from streamsor.common.lazy_array import LazyArray, cheap_axis
from streamsor.common.types import Array, Box, Shape, box_shape, split
from streamsor.engine.runtime.job import Job
from streamsor.engine.runtime.work import Work, Worker, joined
from streamsor.results.outputs.deflated import whole_chunks
from streamsor.results.outputs.h5ad import create_h5ad
from streamsor.results.outputs.hdf5 import create_hdf5
from streamsor.results.outputs.netcdf import create_netcdf
from streamsor.results.outputs.output import Output
from streamsor.results.outputs.sink import Dataset, Draft, Sink, cut_to, storable_text
from streamsor.results.outputs.zarr import create_zarr

FORMAT_VERSION = 2  # the newest; a file has the lowest version whose readers understand it
_CREATORS = {"hdf5": create_hdf5, "netcdf": create_netcdf, "zarr": create_zarr, "h5ad": create_h5ad}
_SMALLEST_BOX, _LARGEST_BOX = 2**16, 16 * 2**20  # in bytes
_COPIES = 10  # making and encoding a box may take this many times its size
_TASKS_PER_WORKER = 4


def write(
    job: Job,
    output: Output,
    *,
    kind: str,
    datasets: dict[str, Dataset],
    attrs: dict[str, Any] | None = None,
    verify: Callable[[], None] | None = None,
    version: int = 1,
) -> None:
    """`verify` is called last, and can still keep the output from appearing by raising an error."""
    attrs = _storable(attrs or {})
    attrs |= {"creator": f"streamsor {__version__}", "format_version": version, "kind": kind}
    datasets = {name: replace(each, attrs=_storable(each.attrs)) for name, each in datasets.items()}
    job.runner.drop_buffers()
    share = job.resources.memory // (_COPIES * job.resources.threads)
    box_bytes = max(min(_LARGEST_BOX, share), _SMALLEST_BOX)
    shapes = {name: each.chunks or _box_shape(each, box_bytes) for name, each in datasets.items()}
    with output.staging() as path:
        draft = Draft(path=path, output=output, datasets=datasets, box_shapes=shapes, attrs=attrs)
        sinks = _CREATORS[output.format](draft)
        for name in sorted(sinks, key=lambda name: not datasets[name].first):
            _fill(job, draft, name, sinks[name])
        if verify:
            verify()


def _fill(job: Job, draft: Draft, name: str, sink: Sink) -> None:
    dataset = draft.datasets[name]
    values = dataset.values
    lengths = zip(values.shape, draft.box_shapes[name], strict=True)
    boxes = list(itertools.product(*(split(0, length, size) for length, size in lengths)))
    if not boxes:
        return
    if not isinstance(values, LazyArray):
        sink(boxes, values.__getitem__)
        return
    # Network file systems do not promise that several hosts can write one file.
    alone = dataset.in_order or (job.resources.cluster and draft.output.format != "zarr")
    tasks = 1 if alone else _TASKS_PER_WORKER * job.resources.threads * job.resources.processes
    groups = [boxes[part] for part in split(0, len(boxes), math.ceil(len(boxes) / tasks))]
    weights = [sum(_nbytes(values, box) for box in group) for group in groups]
    work = Work(leaf=_write_task, merge=joined, shared=(sink, values), items=groups)
    job.run(work, label=name, weights=weights)


def _write_task(shared: tuple[Sink, LazyArray], boxes: list[Box], worker: Worker) -> list[None]:
    sink, values = shared

    def read(box: Box) -> Array:
        worker.pulse(_nbytes(values, box))
        return values[box]

    sink(boxes, read)
    return []


def _box_shape(dataset: Dataset, nbytes: int) -> Shape:
    values = dataset.values
    box = cut_to(values.shape, nbytes // values.dtype.itemsize, cheap_axis(values))
    return whole_chunks(box, values) if dataset.compressed else box


def _nbytes(values: LazyArray, box: Box) -> int:
    return math.prod(box_shape(box)) * values.dtype.itemsize


def _storable(attrs: dict[str, Any]) -> dict[str, Any]:
    """Attributes that every format can hold. One that has no value is left out."""

    def plain(value: object) -> object:
        if isinstance(value, tuple | list):
            return [plain(each) for each in value]
        return storable_text(value) if isinstance(value, str) else value

    return {key: plain(value) for key, value in attrs.items() if value is not None}
