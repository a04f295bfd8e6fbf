"""The passes behind the methods of an SVD's result: scores, reconstruction and the true error."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from streamsor.algorithms.svd.residual import measure
from streamsor.api.arguments import working_dtype
from streamsor.api.orientation import ShortVectors, Triplets, streamed_factors, users_scores
from streamsor.common.lazy_array import Sliceable, settle
from streamsor.common.types import DType, precise
from streamsor.engine.blocks.source_feed import SourceFeed
from streamsor.engine.passes.opening import open_stream
from streamsor.engine.passes.plan import Demand, Plan, plan_passes, plan_sweeps
from streamsor.engine.passes.stream import Stream
from streamsor.engine.runtime.job import Job
from streamsor.engine.runtime.settings import Settings
from streamsor.engine.runtime.start import start
from streamsor.matrix.operator import Operator, operator_framing
from streamsor.results.outputs import writer
from streamsor.results.outputs.output import Output
from streamsor.results.outputs.sink import Dataset
from streamsor.results.parts import low_rank_form
from streamsor.results.record import framing_of, missing_columns
from streamsor.results.svd import SvdRecord

_ERROR_VECTORS = 48  # for the sketch that estimates the spectral error


@dataclass(frozen=True)
class MeasuredError:
    """The norms of A - U diag(s) Vt, with A centred and scaled as it was for the fit."""

    frobenius: float
    relative_error: float
    spectral: float  # an estimate, and never more than the true value


def transform(
    record: SvdRecord, operator: Operator, settings: Settings, output: Output | None
) -> Sliceable:
    with start(settings) as job:
        scores = _scores(job, record, operator)
        if output:
            writer.write(job, output, kind="scores", datasets={"data": Dataset(values=scores)})
    return scores


def reconstruct(
    record: SvdRecord, operator: Operator | None, settings: Settings, output: Output | None
) -> Sliceable:
    with start(settings) as job:
        if operator is None:
            left, values, framing = record.U, record.s, framing_of(record)
        else:
            left = _scores(job, record, operator)
            values, framing = np.ones_like(record.s), operator_framing(operator)
        frames = low_rank_form(record, left, values, framing)
        if output is None:
            return settle(frames, job.resources.memory)
        frame_axis = framing.frame_axes[0] if len(framing.shape) > 2 else None
        dataset = Dataset(values=frames, frame_axis=frame_axis)
        writer.write(job, output, kind="stack", datasets={"data": dataset})
        return frames


def measure_error(
    record: SvdRecord, operator: Operator, settings: Settings, onward: ShortVectors | None
) -> MeasuredError:
    """`onward` are the fit's vectors just past the rank, which sharpen the spectral estimate."""
    dtype = precise(working_dtype(operator.dtype, record.Vt.dtype))
    vectors = min(_ERROR_VECTORS, *record.shape)
    demand = Demand(vectors=vectors + record.rank, itemsize=dtype.itemsize)
    with start(settings) as job:
        plan = plan_passes(SourceFeed.of(operator), demand, job.resources)
        with _stream_as_fitted(job, record, operator, plan, dtype) as a:
            long, short = streamed_factors(a, Triplets(U=record.U, s=record.s, Vt=record.Vt))
            guess = onward.on(a) if onward else None
            frobenius, spectral = measure(a, long, short, guess, vectors)  # one pass
    # Against a matrix of zeros, any error at all is infinitely large.
    relative = frobenius / record.norm if record.norm else (math.inf if frobenius else 0.0)
    return MeasuredError(frobenius=frobenius, relative_error=relative, spectral=spectral)


def _scores(job: Job, record: SvdRecord, operator: Operator) -> Sliceable:
    dtype = working_dtype(operator.dtype, record.Vt.dtype)
    plan = plan_sweeps(SourceFeed.of(operator), record.rank, dtype, job.resources)
    with _stream_as_fitted(job, record, operator, plan, dtype) as a:
        return users_scores(a, record.Vt)  # one pass


@contextmanager
def _stream_as_fitted(
    job: Job, record: SvdRecord, operator: Operator, plan: Plan, dtype: DType
) -> Iterator[Stream]:
    """A stream for one pass, centred and scaled by the record's means and scales."""
    with open_stream(job, operator, plan, dtype) as a:
        a.columns.fix(mean=record.mean, scale=record.scale, missing=missing_columns(record))
        a.most_passes = 1
        yield a
