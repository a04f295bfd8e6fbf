"""`streamsor.convert`."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

from streamsor.api.arguments import checked_output, checked_settings
from streamsor.api.delivery import check_ahead, deliver_array
from streamsor.api.open import open, open_quietly
from streamsor.api.reorder import frames_first
from streamsor.common.checks import whole_number
from streamsor.common.errors import InputError, InputWarning, warn
from streamsor.common.lazy_array import LazyArray
from streamsor.common.text import format_size
from streamsor.common.types import Array, Box, Path, Shape, Size, StorageOptions
from streamsor.engine.passes.opening import open_stream
from streamsor.engine.passes.preparing import prepare
from streamsor.engine.runtime.job import Job
from streamsor.engine.runtime.settings import Settings
from streamsor.engine.runtime.start import start
from streamsor.matrix.frame_axes import FrameAxis
from streamsor.matrix.framing import Framing
from streamsor.matrix.operator import (
    Operator,
    as_dense,
    check_unchanged,
    derived,
    input_files,
    source_of,
    step_passes,
    unwritten_note,
    view_of,
    with_steps,
)
from streamsor.matrix.steps.binned import Binned
from streamsor.matrix.steps.grey import Grey
from streamsor.matrix.steps.masked import Masked
from streamsor.matrix.steps.rounded import Rounded
from streamsor.matrix.steps.step import Step
from streamsor.matrix.steps.stepped import Stepped
from streamsor.matrix.view import flat_labels
from streamsor.results import labelled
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
    frame_axis: FrameAxis | None = None,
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
        A .h5 or .nc file, uncompressed, with the array at /data; or a .zarr array, with zstd. It
        may also be a .tif, .mp4, .mkv or .npy file.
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
    opened = open(data, dataset, frame_axis, storage_options=storage_options)
    operator = as_dense(_prepared(opened.select(frames=frames), settings))
    source, steps = source_of(operator), _steps(operator, grey=grey, bin=whole_number("bin", bin))
    after = view_of(with_steps(operator, steps))  # this refuses steps that do not fit the data
    inputs = input_files(operator)
    checked = checked_output(output, overwrite=overwrite, inputs=inputs, settings=settings)
    assert checked is not None
    if checked.format == "csv":
        raise InputError("convert writes only what streamsor can read again; choose .npy or .h5")
    framing = Framing.of(after.frames.shape, 0)
    check_ahead("svd", checked, "low_rank", framing, after.source.dtype, settings.memory)
    labels = labelled.named(flat_labels(after), framing)
    reads = _Reads()
    with start(settings) as job, naming(source.name):
        try:
            check_unchanged(operator)
            values, chunks = _frames(job, operator, steps, reads)
            deliver_array(
                job,
                checked,
                labelled.frames("data", values, framing, labels),
                kind="stack",
                attrs={"source": source.name, "dataset": source.traits.dataset},
                chunks=chunks,
                in_order=source.traits.sequential,
                verify=partial(check_unchanged, operator),
            )
        finally:
            source.release()
    if any(reads.unwritten) and source.traits.unwritten is None:  # opening could not list them
        warn(f"{source.name}: {unwritten_note(sum(reads.unwritten))}", InputWarning)
    return open_quietly(output)


def _prepared(operator: Operator, settings: Settings) -> Operator:
    """The operator after any passes that its steps need."""
    if not step_passes(operator):
        return operator
    with start(settings) as job:
        masked = prepare(job, operator, open_stream).masked
    return derived(operator, replace(view_of(operator), masked=masked, needs=()))


def _steps(operator: Operator, *, grey: bool, bin: int) -> list[Step]:
    """The lazy steps that these arguments and any mask ask for, in the order of their use."""
    masked = view_of(operator).masked
    steps: list[Step] = [] if masked is None else [Masked(masked)]
    if grey and len(operator.frame_shape) != 2:  # a frame of two axes is grey already
        steps.append(Grey())
    if bin > 1:
        steps.append(Binned(bin))
    if steps and masked is None:  # averages keep the data's range, so they keep its type too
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


def _frames(
    job: Job, operator: Operator, steps: list[Step], reads: _Reads
) -> tuple[LazyArray, Shape]:
    """The output as a lazy array, and its chunks, which hold whole frames."""
    band = _band_bytes(job, operator, changes=bool(steps))
    frame_bytes = operator.shape[1] * operator.dtype.itemsize
    source = view_of(operator).frames
    if source.grain[0] > 1 and source.grain[0] * frame_bytes > band:
        source = view_of(frames_first(job, operator, band, reads)).frames
    # An output chunk has as many frames as a whole number of grains, so that few are decoded twice.
    grain = source.grain[0]
    spanned = grain * max(1, min(_CHUNK_BYTES, band) // (grain * frame_bytes))
    source = Stepped(source, steps) if steps else source
    chunks = (min(spanned, source.shape[0]), *source.shape[1:])
    return LazyArray(source.shape, source.dtype, partial(reads, source)), chunks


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
