"""The passes behind `SvdResult.fill`: one for the scores, and one as the data are written."""

import logging
import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from streamsor.api.arguments import working_dtype
from streamsor.api.delivery import check_ahead, deliver_array
from streamsor.api.gaps.scores import plan_scores, scores_around_gaps
from streamsor.common.lazy_array import LazyArray, Sliceable, settle
from streamsor.common.types import Array, Box, DType
from streamsor.engine.blocks.choosing import feed_of
from streamsor.engine.frames.rereading import Rereading
from streamsor.engine.passes.opening import open_stream
from streamsor.engine.passes.stream import Stream
from streamsor.engine.runtime.job import Job
from streamsor.engine.runtime.settings import Settings
from streamsor.engine.runtime.start import start
from streamsor.engine.side import WHOLE_FRAMES
from streamsor.engine.tiles.copy import Copy, lasting_copy
from streamsor.engine.tiles.kept import fill_in_next_pass
from streamsor.engine.tiles.tiling import Tiling
from streamsor.matrix.operator import (
    Operator,
    as_dense,
    check_unchanged,
    count_pass,
    operator_framing,
    view_of,
)
from streamsor.matrix.steps.recorded import ENTRYWISE, SELECTIONS
from streamsor.results import labelled
from streamsor.results.outputs.output import Output
from streamsor.results.parts import Product, as_stack, low_rank_product
from streamsor.results.svd import SvdRecord

_BAND_BYTES = 16 * 2**20
_BANDS_SHARE = 4  # the bands that are read again may take one part in so many of the budget
_LOG = logging.getLogger("streamsor")


def fill(
    record: SvdRecord, operator: Operator, settings: Settings, output: Output | None
) -> Sliceable:
    operator, framing = as_dense(operator), operator_framing(operator)
    working = working_dtype(operator.dtype, record.Vt.dtype)
    # Values that were observed must come out as they went in, whatever the precision of the fit.
    dtype = working_dtype(operator.dtype)
    check_ahead("svd", output, "low_rank", framing, dtype, settings.memory)
    nbytes = math.prod(operator.shape) * dtype.itemsize
    with start(settings) as job:
        band = _band(job, operator) if output or 4 * nbytes <= job.resources.memory else None
        with open_stream(job, operator, plan_scores(job, record, operator, working), working) as a:
            copy = None if band else _kept(job, a, operator)
            scores = scores_around_gaps(a, record)  # one pass
        job.runner.drop_buffers()
        frames = Rereading(
            feed=feed_of(operator, WHOLE_FRAMES),
            copy=copy,
            band=band or 1,
            expected=None,
            threads=job.resources.threads,
            why="The filled data are made from the input when they are wanted.",
        )
        fit = low_rank_product(record, scores, np.ones_like(record.s))
        # Without a mean, the fit knows nothing of a column that had no weight.
        idle = record.weights == 0 if record.mean is None and record.weights is not None else None
        filled = _Filled(frames=frames, fit=fit, idle=idle, dtype=dtype)
        values = as_stack(framing, dtype, filled, owner=(job.scratch, record))
        verify = partial(check_unchanged, operator) if band else None
        try:
            result = _delivered(job, operator, values, output, frames.in_order, verify)
        finally:
            frames.release()
    if band:
        count_pass(operator, math.prod(operator.shape) * operator.dtype.itemsize)
    return result


def _delivered(
    job: Job,
    operator: Operator,
    values: LazyArray,
    output: Output | None,
    in_order: bool,
    verify: partial[None] | None,
) -> Sliceable:
    if output is None:
        result = settle(values, job.resources.memory)
        if verify:
            verify()
        return result
    framing = operator_framing(operator)
    labels = labelled.named(view_of(operator).labels(), framing)
    name = (operator.dataset or "data").rpartition("/")[2]  # for a NetCDF variable
    steps = [each["step"] for each in view_of(operator).steps if each["step"] not in SELECTIONS]
    if set(steps) & set(ENTRYWISE):  # the values are another quantity now
        name, labels = "data", replace(labels, attrs={})
    part = labelled.frames(name, values, framing, labels)
    deliver_array(job, output, part, kind="stack", in_order=in_order, verify=verify)
    if steps:
        _LOG.info("%s holds the data after these steps: %s", output.name, ", ".join(steps))
    return values


def _band(job: Job, operator: Operator) -> int | None:
    """The frames to read at a time, if the source can give them in the order of the output."""
    feed, axes = feed_of(operator, WHOLE_FRAMES), operator_framing(operator).frame_axes
    bands = (job.resources.threads + 1) * max(feed.copies, 1)
    room = int(job.resources.memory / (_BANDS_SHARE * bands))
    least = feed.grain * feed.row_bytes
    if axes != tuple(range(len(axes))) or least > room:
        return None
    return feed.grain * max(1, min(room, _BAND_BYTES) // least)


def _kept(job: Job, a: Stream, operator: Operator) -> Copy:
    """A copy that the next pass fills, and that outlives the job."""
    tiling = Tiling(shape=operator.shape, side=a.plan.side, size=a.plan.band)
    copy = lasting_copy(job, tiling, operator.dtype)
    fill_in_next_pass(a, copy)
    return copy


@dataclass(frozen=True, kw_only=True)
class _Filled:
    """Any part of the matrix, with the fit in its gaps."""

    frames: Rereading
    fit: Product
    idle: Array | None  # marks columns whose gaps are left
    dtype: DType

    def __call__(self, box: Box) -> Array:
        values = self.frames(box).astype(self.dtype, copy=False)
        gaps = np.isnan(values) if self.idle is None else np.isnan(values) & ~self.idle[box[1]]
        return np.where(gaps, self.fit(box).astype(self.dtype), values) if gaps.any() else values
