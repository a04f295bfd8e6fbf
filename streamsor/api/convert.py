"""`streamsor.convert`."""

import itertools
import math
import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamsor.api import arguments as _checks
from streamsor.api.arguments import Path, Size, StorageOptions
from streamsor.common.checks import whole_number
from streamsor.common.errors import InputError, InputWarning, warn
from streamsor.common.text import format_shape, format_size
from streamsor.common.types import Array, Box, Shape, along, split
from streamsor.engine.runtime.job import Job, start
from streamsor.engine.runtime.runner import Work, Worker, joined
from streamsor.engine.runtime.scratch import Filed, writing
from streamsor.matrix.operator import Operator, unwritten_note
from streamsor.results import writer
from streamsor.results.base import prepare
from streamsor.results.lazy import LazyArray
from streamsor.results.rpca import is_colour
from streamsor.sources.raw import RawSource
from streamsor.sources.source import Source
from streamsor.storage.buffers import Buffers
from streamsor.storage.faults import naming
from streamsor.storage.location import Location

_CHUNK_BYTES = 4 * 2**20
_LARGEST_BAND = 32 * 2**20
_LUMA = (0.299, 0.587, 0.114)  # ITU-R BT.601


def convert(
    data: Any,
    output: Path,
    *,
    frames: slice | None = None,
    grey: bool = False,
    bin: int = 1,
    dataset: str | None = None,
    frame_axis: int | None = None,
    storage_options: StorageOptions = None,
    overwrite: bool = False,
    memory: Size | None = None,
    workers: int | None = None,
    scratch: Path | None = None,
    progress: bool = False,
) -> Operator:
    """Write any input as a stack with frames first, chunked for reading, in bounded memory.

    Parameters
    ----------
    output : path
        A .h5 file, uncompressed, with the array at /data; or a .zarr array, with zstd.
    frames : slice
        The frames to keep.
    grey : bool
        Turn RGB or RGBA frames into their luma.
    bin : int
        Average squares of this many pixels a side, dropping any remainder. Like `grey`, it
        keeps the dtype, and rounds integers.

    The other arguments are those of `streamsor.svd`.

    Returns
    -------
    Operator
        The output, opened.
    """
    settings = _checks.settings(memory, workers, None, scratch, None, progress)
    operator = _checks.as_operator(data, dataset, frame_axis, storage_options)
    source = operator._view.source
    edit = _Edit.checked(operator, frames, grey, whole_number("bin", bin))
    target = prepare(output, overwrite, source.traits.files, settings)
    assert target is not None
    holes: list[int] = []  # the unwritten chunks that each read met
    with start(settings) as job, naming(source.name):
        try:
            operator._check_unchanged()
            values, chunks, in_order = _frames(job, source, operator.frame_axis, edit, holes)
            stack = writer.Dataset(values, chunks, in_order, 0 if values.ndim > 2 else None)
            attrs = {"source": source.name, "dataset": source.traits.dataset}
            writer.write(job, target, "stack", {"data": stack}, attrs, operator._check_unchanged)
        finally:
            source.release()
    if any(holes) and source.traits.unwritten is None:
        warn(f"{source.name}: {unwritten_note(sum(holes))}", InputWarning)
    return _checks.open_quietly(output, None, None)


@dataclass(frozen=True)
class _Edit:
    frames: range
    grey: bool
    bin: int
    colour: bool

    @classmethod
    def checked(cls, operator: Operator, frames: slice | None, grey: bool, bin: int) -> "_Edit":
        shape, colour = operator.frame_shape, is_colour(operator.frame_shape)
        if not isinstance(frames, slice | None) or (frames and (frames.step or 1) < 1):
            raise InputError(f"frames must be a forward slice, such as slice(0, 100), not {frames}")
        if not (chosen := range(operator.shape[0])[frames or slice(None)]):
            raise InputError(f"that range holds none of the {operator.shape[0]} frames; widen it")
        if grey and not colour and len(shape) != 2:
            raise InputError(f"grey needs RGB or RGBA frames, and these are {format_shape(shape)}")
        pixels = shape[: len(shape) - colour][-2:]
        if bin > 1 and (len(pixels) < 2 or bin > min(pixels)):
            raise InputError(
                f"frames of {format_shape(shape)} have no {bin} x {bin} squares to bin"
            )
        return cls(chosen, grey and colour, bin, colour)

    def frame(self, values: Array) -> Array:
        dtype, edited = values.dtype, values
        precise = np.result_type(dtype, np.float32)
        if self.grey:
            edited = values[..., :3] @ np.array(_LUMA, precise)
        if (size := self.bin) > 1:
            rows = edited.ndim - 2 - (self.colour and not self.grey)
            height, width = (length // size for length in edited.shape[rows : rows + 2])
            edited = edited[(slice(None),) * rows + (slice(height * size), slice(width * size))]
            shape = (*edited.shape[:rows], height, size, width, size, *edited.shape[rows + 2 :])
            edited = edited.reshape(shape).mean(axis=(rows + 1, rows + 3), dtype=precise)
        return np.rint(edited) if edited is not values and dtype.kind in "biu" else edited

    @property
    def changes(self) -> bool:
        return self.grey or self.bin > 1


def _read(source: Source, box: Box, buffers: Buffers, holes: list[int]) -> Array:
    buffers.unwritten = 0
    with naming(source.name):
        values = source.read(box, buffers)
    holes.append(buffers.unwritten)
    return values


def _frames(
    job: Job, source: Source, axis: int, edit: _Edit, holes: list[int]
) -> tuple[LazyArray, Shape, bool]:
    """The output as a lazy array, its chunks, and whether they must be made in order."""
    frame_shape = source.shape[:axis] + source.shape[axis + 1 :]
    frame_bytes = math.prod(frame_shape) * source.dtype.itemsize
    copies = 5 + source.traits.copies  # as read, as edited, and in the encoder
    unit = max(frame_bytes, math.prod(source.grain) * source.dtype.itemsize)
    least = copies * unit + source.traits.overhead + 12 * math.prod(frame_shape) * edit.changes
    if (memory := job.resources.memory - source.traits.resident) < least:
        raise InputError(
            f"a memory budget of {format_size(job.resources.memory)} is too small for "
            f"{source.name}: it needs at least {format_size(least + source.traits.resident)}. "
            "Raise --memory (memory= in Python)."
        )
    job.workers = min(job.workers, int(memory // least))
    band = int(min(_LARGEST_BAND, (memory / job.workers - source.traits.overhead) / copies))
    if source.grain[axis] > 1 and source.grain[axis] * frame_bytes > band:
        source, axis = _frames_first(job, source, axis, band, holes), 0
    grain = source.grain[axis]
    count = grain * max(1, min(_CHUNK_BYTES, band) // (grain * frame_bytes))
    count = min(max(1, count // edit.frames.step), len(edit.frames))
    shape = edit.frame(np.zeros(frame_shape, source.dtype)).shape

    def read(box: Box) -> Array:
        chosen = edit.frames[box[0]]
        part = along(source.shape, axis, slice(chosen[0], chosen[-1] + 1))
        stored = _read(source, part, Buffers(), holes)
        stored = np.moveaxis(stored, axis, 0)[:: chosen.step]
        if not edit.changes:
            return stored
        out = np.empty((len(chosen), *shape), source.dtype)
        for row, frame in zip(out, stored, strict=True):
            row[...] = edit.frame(frame)
        return out

    values = LazyArray((len(edit.frames), *shape), source.dtype, read)
    return values, (count, *shape), source.traits.sequential


def _frames_first(job: Job, source: Source, axis: int, nbytes: int, holes: list[int]) -> Source:
    """A scratch copy of a source whose chunks span many frames, made chunk by chunk."""
    extent = list(source.grain)
    for each in reversed(range(len(extent))):
        room = max(1, nbytes // (math.prod(extent) * source.dtype.itemsize))
        extent[each] = min(extent[each] * room, source.shape[each])
    shape = (source.shape[axis], *source.shape[:axis], *source.shape[axis + 1 :])
    path = os.path.join(job.folder("input", math.prod(shape) * source.dtype.itemsize), "values")
    with writing(path), open(path, "wb"):
        pass
    copy = Filed(path, shape, source.dtype.str)

    def task(shared: None, box: Box, worker: Worker) -> list[None]:
        values = np.moveaxis(_read(source, box, worker.buffers, holes), axis, 0)
        with writing(path), open(path, "r+b") as file:
            copy.write(file, (box[axis], *box[:axis], *box[axis + 1 :]), values)
        worker.pulse(values.nbytes)
        return []

    ranges = [split(0, n, step) for n, step in zip(source.shape, extent, strict=True)]
    boxes = list(itertools.product(*ranges))
    size = math.prod(shape) * source.dtype.itemsize // len(boxes)
    job.run(Work(task, joined, None, boxes), "reordering", [size] * len(boxes))
    job.runner.drop_buffers()
    return RawSource(Location(path), 0, shape, source.dtype)
