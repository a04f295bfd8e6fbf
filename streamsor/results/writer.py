"""Streams arrays into an HDF5 file or a Zarr folder, through the job's workers."""

import itertools
import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from streamsor._version import __version__
from streamsor.common.types import Array, Box, Shape, box_shape, split
from streamsor.engine.runtime.job import Job
from streamsor.engine.runtime.runner import Work, Worker, joined
from streamsor.engine.runtime.scratch import Filed, require_space, writing
from streamsor.results.lazy import LazyArray
from streamsor.results.target import REMEDY, Target

FORMAT_VERSION = 1
_LARGEST_PART = 16 * 2**20
_TASKS_PER_WORKER = 4

Sink = Callable[[Sequence[Box], Callable[[Box], Array]], None]


@dataclass(frozen=True)
class Dataset:
    values: Any
    chunks: Shape | None = None  # given for a stack that is meant to be read as input
    in_order: bool = False  # its parts can only be made one after another
    frame_axis: int | None = None


def write(
    job: Job,
    target: Target,
    kind: str,
    datasets: dict[str, Dataset],
    attrs: dict[str, Any],
    verify: Callable[[], None] | None = None,
) -> None:
    """In Zarr, a lone dataset is the root. `verify` has the last word before the rename."""
    attrs = {key: _storable(value) for key, value in attrs.items() if value is not None}
    attrs |= {"creator": f"streamsor {__version__}", "format_version": FORMAT_VERSION, "kind": kind}
    job.runner.drop_buffers()
    part = min(_LARGEST_PART, job.resources.memory // (10 * job.resources.threads))
    parts = {
        name: dataset.chunks or part_shape(dataset.values, max(part, 2**16))
        for name, dataset in datasets.items()
    }
    with target.staging() as draft:
        create = _create_hdf5 if target.format == "hdf5" else _create_zarr
        sinks = create(draft, target, datasets, parts, attrs)
        for name, dataset in datasets.items():
            values = dataset.values
            ranges = [split(0, n, step) for n, step in zip(values.shape, parts[name], strict=True)]
            boxes = list(itertools.product(*ranges))
            if not boxes:
                continue
            if not isinstance(values, LazyArray):
                sinks[name](boxes, values.__getitem__)
                continue
            # Network file systems do not promise that several hosts can write one file.
            alone = dataset.in_order or (job.resources.cluster and target.format == "hdf5")
            workers = job.resources.threads * job.resources.processes
            step = len(boxes) if alone else math.ceil(len(boxes) / (_TASKS_PER_WORKER * workers))
            groups = [boxes[cut] for cut in split(0, len(boxes), step)]
            weights = [sum(map(partial(_nbytes, values), group)) for group in groups]
            job.run(Work(_write_task, joined, (sinks[name], values), groups), name, weights)
        if verify:
            verify()


def check_space(target: Target, nbytes: int) -> None:
    """Only HDF5's size is known beforehand: Zarr is compressed."""
    if target.format == "hdf5":
        require_space(target.folder, nbytes, target.name, REMEDY)


def part_shape(values: Any, nbytes: int) -> Shape:
    """The largest box of at most `nbytes` that is cut along the array's cheap axis first."""
    shape = [max(length, 1) for length in values.shape]
    first = getattr(values, "_axis", 0)
    for axis in [first, *(axis for axis in range(len(shape)) if axis != first)]:
        rest = math.prod(shape) // shape[axis] * values.dtype.itemsize
        shape[axis] = max(1, min(shape[axis], nbytes // rest))
    return tuple(shape)


def _nbytes(values: Any, box: Box) -> int:
    return math.prod(box_shape(box)) * values.dtype.itemsize


def _storable(value: Any) -> Any:
    """Text as valid UTF-8, which a file name need not be."""
    if isinstance(value, str):
        return value.encode(errors="backslashreplace").decode().replace("\0", "\\0")
    return list(value) if isinstance(value, tuple) else value


def _write_task(shared: tuple[Sink, LazyArray], boxes: list[Box], worker: Worker) -> list[None]:
    sink, values = shared

    def read(box: Box) -> Array:
        worker.pulse(_nbytes(values, box))
        return values[box]

    sink(boxes, read)
    return []


def _create_hdf5(
    draft: str,
    target: Target,
    datasets: dict[str, Dataset],
    parts: dict[str, Shape],
    attrs: dict[str, Any],
) -> dict[str, Sink]:
    """HDF5 lays the file out, and the values go straight to their offsets, outside its lock."""
    import h5py

    nbytes = 2**16 + sum(dataset.values.nbytes for dataset in datasets.values())
    check_space(target, nbytes)
    with open(draft, "xb") as trial:  # HDF5 does not recover from a size limit, so meet it here
        trial.truncate(nbytes)
    sinks: dict[str, Sink] = {}
    with h5py.File(draft, "w", locking=False) as file:
        file.attrs.update(attrs)
        for name, dataset in datasets.items():
            values, properties = dataset.values, h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            stored = file.create_dataset(
                name, values.shape, values.dtype, chunks=dataset.chunks, dcpl=properties,
                fill_time="never",
            )  # fmt: skip
            if dataset.frame_axis is not None:
                stored.dims[dataset.frame_axis].label = "frame"
            offsets: dict[Shape, int] = {}
            if dataset.chunks:
                stored.id.chunk_iter(
                    lambda c, to=offsets: to.update({c.chunk_offset: c.byte_offset})
                )
            else:
                offsets[(0,) * values.ndim] = stored.id.get_offset()
            extent = dataset.chunks or values.shape
            sinks[name] = partial(_to_hdf5, draft, target.name, extent, values.dtype.str, offsets)
    return sinks


def _to_hdf5(
    draft: str,
    name: str,
    extent: Shape,
    dtype: str,
    offsets: dict[Shape, int],
    boxes: Sequence[Box],
    read: Callable[[Box], Array],
) -> None:
    with writing(name, REMEDY), open(draft, "r+b") as file:
        for box in boxes:
            corner = tuple(p.start - p.start % n for p, n in zip(box, extent, strict=True))
            inside = tuple(slice(p.start - c, p.stop - c) for p, c in zip(box, corner, strict=True))
            Filed(draft, extent, dtype, offsets[corner]).write(file, inside, read(box))


def _create_zarr(
    draft: str,
    target: Target,
    datasets: dict[str, Dataset],
    parts: dict[str, Shape],
    attrs: dict[str, Any],
) -> dict[str, Sink]:
    import zarr
    from zarr.storage import LocalStore

    lone, store = len(datasets) == 1, LocalStore(draft)
    if not lone:
        zarr.create_group(store, attributes=attrs, zarr_format=3)
    sinks: dict[str, Sink] = {}
    for name, dataset in datasets.items():
        values, axis = dataset.values, dataset.frame_axis
        names = ["frame" if i == axis else f"axis_{i}" for i in range(values.ndim)]
        zarr.create_array(
            store, name=None if lone else name, shape=values.shape, dtype=values.dtype,
            chunks=parts[name], attributes=attrs if lone else None, zarr_format=3,
            dimension_names=None if axis is None else names,
        )  # fmt: skip
        sinks[name] = partial(_to_zarr, draft if lone else os.path.join(draft, name), target.name)
    return sinks


def _to_zarr(path: str, name: str, boxes: Sequence[Box], read: Callable[[Box], Array]) -> None:
    """Each box is a whole chunk, so each chunk has one writer."""
    import zarr
    from zarr.storage import LocalStore

    with writing(name, REMEDY):
        os.stat(path)
        # Chunks of zeros are written too, so that one that goes missing can be told.
        array = zarr.open_array(LocalStore(path), mode="r+")
        array = array.with_config({"write_empty_chunks": True})
        for box in boxes:
            array[box] = np.asarray(read(box))
