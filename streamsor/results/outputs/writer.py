"""Streams arrays into an output, a box at a time, through the job's workers."""

import itertools
import math
from collections.abc import Callable
from typing import Any

from streamsor._version import __version__
from streamsor.common.lazy_array import LazyArray, Sliceable, cheap_axis
from streamsor.common.types import Array, Box, Shape, box_shape, split
from streamsor.engine.runtime.job import Job
from streamsor.engine.runtime.work import Work, Worker, joined
from streamsor.results.outputs.hdf5 import create_hdf5
from streamsor.results.outputs.output import Output
from streamsor.results.outputs.sink import Dataset, Draft, Sink
from streamsor.results.outputs.zarr import create_zarr

FORMAT_VERSION = 1
_CREATORS = {"hdf5": create_hdf5, "zarr": create_zarr}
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
) -> None:
    """`verify` is called last, and can still keep the output from appearing by raising an error."""
    attrs = {key: _storable(value) for key, value in (attrs or {}).items() if value is not None}
    attrs |= {"creator": f"streamsor {__version__}", "format_version": FORMAT_VERSION, "kind": kind}
    job.runner.drop_buffers()
    share = job.resources.memory // (_COPIES * job.resources.threads)
    box_bytes = max(min(_LARGEST_BOX, share), _SMALLEST_BOX)
    shapes = {
        name: dataset.chunks or _box_shape(dataset.values, box_bytes)
        for name, dataset in datasets.items()
    }
    with output.staging() as path:
        draft = Draft(path=path, output=output, datasets=datasets, box_shapes=shapes, attrs=attrs)
        for name, sink in _CREATORS[output.format](draft).items():
            _fill(job, draft, name, sink)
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
    alone = dataset.in_order or (job.resources.cluster and draft.output.format == "hdf5")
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


def _box_shape(values: Sliceable, nbytes: int) -> Shape:
    """The largest box of at most `nbytes` that is cut along the array's cheap axis first."""
    shape = [max(length, 1) for length in values.shape]
    first = cheap_axis(values)
    for axis in [first, *(axis for axis in range(len(shape)) if axis != first)]:
        rest = math.prod(shape) // shape[axis] * values.dtype.itemsize
        shape[axis] = max(1, min(shape[axis], nbytes // rest))
    return tuple(shape)


def _nbytes(values: LazyArray, box: Box) -> int:
    return math.prod(box_shape(box)) * values.dtype.itemsize


def _storable(value: object) -> object:
    """A value that both formats can hold. Text must be valid UTF-8, and a file name need not be."""
    if isinstance(value, str):
        return value.encode(errors="backslashreplace").decode().replace("\0", "\\0")
    return list(value) if isinstance(value, tuple) else value
