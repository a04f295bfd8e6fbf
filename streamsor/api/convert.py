"""`streamsor.convert`."""

import math
from functools import partial
from typing import Any

from streamsor.api.arguments import checked_output, checked_settings
from streamsor.api.open import open, open_quietly
from streamsor.api.reorder import frames_first
from streamsor.common.checks import whole_number
from streamsor.common.errors import InputError, InputWarning, warn
from streamsor.common.lazy_array import LazyArray
from streamsor.common.text import format_size
from streamsor.common.types import Array, Box, Path, Size, StorageOptions
from streamsor.engine.runtime.job import Job
from streamsor.engine.runtime.start import start
from streamsor.matrix.operator import (
    Operator,
    check_unchanged,
    source_of,
    unwritten_note,
    with_steps,
)
from streamsor.matrix.steps.binned import Binned
from streamsor.matrix.steps.frame_range import FrameRange
from streamsor.matrix.steps.grey import Grey
from streamsor.matrix.steps.rounded import Rounded
from streamsor.matrix.steps.step import Step
from streamsor.matrix.steps.stepped import Stepped
from streamsor.results.outputs import writer
from streamsor.results.outputs.sink import Dataset
from streamsor.sources.source import Source
from streamsor.storage.buffers import Buffers
from streamsor.storage.faults import naming

_CHUNK_BYTES = 4 * 2**20
_LARGEST_BAND = 32 * 2**20
_COPIES = 5  # of a band, beside those of the read: after the steps, and in the encoder
_STEP_BYTES = 12  # for each entry of a frame, while a step changes it in floating point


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
    settings = checked_settings(memory=memory, workers=workers, scratch=scratch, progress=progress)
    operator = open(data, dataset, frame_axis, storage_options=storage_options)
    source = source_of(operator)
    steps = _steps(operator, frames=frames, grey=grey, bin=whole_number("bin", bin))
    with_steps(operator, steps)  # steps that do not fit the data are refused before anything else
    inputs = source.traits.files
    checked = checked_output(output, overwrite=overwrite, inputs=inputs, settings=settings)
    assert checked is not None
    reads = _Reads()
    with start(settings) as job, naming(source.name):
        try:
            check_unchanged(operator)
            writer.write(
                job,
                checked,
                kind="stack",
                datasets={"data": _frames(job, operator, steps, reads)},
                attrs={"source": source.name, "dataset": source.traits.dataset},
                verify=partial(check_unchanged, operator),
            )
        finally:
            source.release()
    if any(reads.unwritten) and source.traits.unwritten is None:  # opening could not list them
        warn(f"{source.name}: {unwritten_note(sum(reads.unwritten))}", InputWarning)
    return open_quietly(output)


def _steps(operator: Operator, *, frames: slice | None, grey: bool, bin: int) -> list[Step]:
    """The lazy steps that these arguments ask for, in the order in which they are applied."""
    offered = [
        (FrameRange(slice(None) if frames is None else frames), True),
        (Grey(), grey and len(operator.frame_shape) != 2),  # a frame of two axes is grey already
        (Binned(bin), bin > 1),
    ]
    steps = [step for step, wanted in offered if wanted]
    changes = [step for step in steps if step.changes_values]
    if changes and all(step.averages for step in changes):
        steps.append(Rounded(operator.dtype))
    return steps


class _Reads:
    """Reads boxes from any thread, and counts the unwritten chunks that each read meets."""

    def __init__(self) -> None:
        self.unwritten: list[int] = []

    def __call__(self, source: Source, box: Box, buffers: Buffers | None = None) -> Array:
        buffers = buffers or Buffers()
        buffers.unwritten = 0
        with naming(source.name):
            values = source.read(box, buffers)
        self.unwritten.append(buffers.unwritten)
        return values


def _frames(job: Job, operator: Operator, steps: list[Step], reads: _Reads) -> Dataset:
    """The output as a lazy array, in chunks of whole frames."""
    band = _band_bytes(job, operator, changes=any(step.changes_values for step in steps))
    frame_bytes = operator.shape[1] * operator.dtype.itemsize
    grain = source_of(operator).grain[operator.frame_axis]
    if grain > 1 and grain * frame_bytes > band:
        operator = frames_first(job, operator, band, reads)
        grain = 1
    # An output chunk spans as many input frames as a whole number of grains hold, so that few are
    # decoded twice. It holds one in every `kept.step` of those frames.
    spanned = grain * max(1, min(_CHUNK_BYTES, band) // (grain * frame_bytes))
    stepped = Stepped(source_of(operator), operator.frame_axis, steps)
    kept = stepped.kept
    return Dataset(
        values=LazyArray(stepped.shape, stepped.dtype, partial(reads, stepped)),
        chunks=(min(max(1, spanned // kept.step), len(kept)), *stepped.shape[1:]),
        in_order=stepped.traits.sequential,
        frame_axis=0 if len(stepped.shape) > 2 else None,
    )


def _band_bytes(job: Job, operator: Operator, *, changes: bool) -> int:
    """The most that one worker may read at a time. This drops the workers that do not fit."""
    source, entries = source_of(operator), operator.shape[1]
    traits, copies = source.traits, _COPIES + source.traits.copies
    least_read = max(entries, math.prod(source.grain)) * source.dtype.itemsize
    least = copies * least_read + traits.overhead + _STEP_BYTES * entries * changes
    memory = job.resources.memory - traits.resident
    if memory < least:
        raise InputError(
            f"a memory budget of {format_size(job.resources.memory)} is too small for "
            f"{source.name}: it needs at least {format_size(least + traits.resident)}. "
            "Raise --memory (memory= in Python)."
        )
    job.workers = min(job.workers, int(memory // least))
    return int(min(_LARGEST_BAND, (memory / job.workers - traits.overhead) / copies))
