"""The passes behind the methods of an SVD's result: scores, reconstruction and the true error."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from streamsor.algorithms.svd.residual import measure
from streamsor.api.arguments import working_dtype
from streamsor.api.delivery import check_ahead, deliver_array, deliver_scores
from streamsor.api.gaps.scores import plan_scores, scores_around_gaps
from streamsor.api.orientation import ShortVectors, Triplets, streamed_factors, users_scores
from streamsor.common.errors import InputError
from streamsor.common.labels import Labels
from streamsor.common.lazy_array import Sliceable, settle
from streamsor.common.types import DType, precise
from streamsor.engine.blocks.choosing import feed_of
from streamsor.engine.passes.opening import open_stream
from streamsor.engine.passes.plan import Demand, Plan, plan_passes, plan_sweeps
from streamsor.engine.passes.stream import Stream
from streamsor.engine.runtime.job import Job
from streamsor.engine.runtime.settings import Settings
from streamsor.engine.runtime.start import start
from streamsor.matrix.operator import Operator, as_dense, operator_framing, view_of
from streamsor.results import labelled
from streamsor.results.outputs.output import Output
from streamsor.results.parts import low_rank_form, with_blank_rows
from streamsor.results.record import missing_columns
from streamsor.results.svd import SvdRecord

_ERROR_VECTORS = 48  # for the sketch that estimates the spectral error


@dataclass(frozen=True)
class MeasuredError:
    """The norms of A - U diag(s) Vt, with A centred, scaled and weighted as it was for the fit.

    After a fit around gaps, they are over the observed entries.
    """

    frobenius: float
    relative_error: float
    spectral: float  # an estimate, and never more than the true value


def transform(
    record: SvdRecord, operator: Operator, settings: Settings, output: Output | None
) -> Sliceable:
    _check_ahead(record, operator, "scores", output, settings)
    with start(settings) as job:
        scores = _scores(job, record, operator)
        if output:
            framing = operator_framing(operator)
            deliver_scores(job, output, record, scores, framing, _labels(operator))
    return scores


def reconstruct(
    record: SvdRecord, operator: Operator | None, settings: Settings, output: Output | None
) -> Sliceable:
    with start(settings) as job:
        if operator is None:
            part = labelled.labelled_part(record, "low_rank")
        else:
            _check_ahead(record, operator, "low_rank", output, settings)
            framing = operator_framing(operator)
            left = _scores(job, record, operator)
            frames = low_rank_form(record, left, np.ones_like(record.s), framing)
            part = labelled.frames("low_rank", frames, framing, _labels(operator))
        if output is None:
            return settle(part.values, job.resources.memory)
        deliver_array(job, output, part, kind="stack")
        return part.values


def _check_ahead(
    record: SvdRecord, operator: Operator, part: str, output: Output | None, settings: Settings
) -> None:
    dtype = working_dtype(operator.dtype, record.Vt.dtype)
    check_ahead("svd", output, part, operator_framing(operator), dtype, settings.memory)


def _labels(operator: Operator) -> Labels:
    return labelled.named(view_of(operator).labels(), operator_framing(operator))


def measure_error(
    record: SvdRecord, operator: Operator, settings: Settings, onward: ShortVectors | None
) -> MeasuredError:
    """`onward` are the fit's vectors just past the rank, which sharpen the spectral estimate."""
    dtype = precise(working_dtype(operator.dtype, record.Vt.dtype))
    vectors = min(_ERROR_VECTORS, *record.shape)
    demand = Demand(vectors=vectors + record.rank, itemsize=dtype.itemsize)
    gaps = bool(record.missing_share)
    operator = as_dense(operator) if gaps else operator
    with start(settings) as job:
        plan = plan_passes(feed_of(operator), demand, job.resources)
        with _stream_as_fitted(job, record, operator, plan, dtype) as a:
            long, short = streamed_factors(a, Triplets(U=record.U, s=record.s, Vt=record.Vt))
            guess = onward.on(a) if onward else None
            frobenius, spectral = measure(a, long, short, guess, vectors, gaps=gaps)  # one pass
    if not gaps:
        _check_same_gaps(record, a)
    norm = record.observed_norm if gaps else record.norm
    # Against a matrix of zeros, any error at all is infinitely large.
    relative = frobenius / norm if norm else (math.inf if frobenius else 0.0)
    return MeasuredError(frobenius=frobenius, relative_error=relative, spectral=spectral)


def _check_same_gaps(record: SvdRecord, a: Stream) -> None:
    """A row that is missing on one side only would count as zero there."""
    blank = np.empty(0, int) if a.columns.blank is None else a.columns.blank
    if len(blank) != record.missing_rows or not np.isnan(record.U[blank, 0]).all():
        raise InputError(
            f"{a.ledger.name} has other missing rows than the data of the fit; pass the data that "
            "was factored"
        )


def _scores(job: Job, record: SvdRecord, operator: Operator) -> Sliceable:
    dtype = working_dtype(operator.dtype, record.Vt.dtype)
    if record.options.get("missing"):
        operator = as_dense(operator)
        with open_stream(job, operator, plan_scores(job, record, operator, dtype), dtype) as a:
            return scores_around_gaps(a, record)  # one pass
    plan = plan_sweeps(feed_of(operator), record.rank, dtype, job.resources)
    with _stream_as_fitted(job, record, operator, plan, dtype) as a:
        scores = users_scores(a, record.Vt)  # one pass
    return with_blank_rows(scores, a.columns.blank)


@contextmanager
def _stream_as_fitted(
    job: Job, record: SvdRecord, operator: Operator, plan: Plan, dtype: DType
) -> Iterator[Stream]:
    """A stream for one pass, with the record's means, scales and weights."""
    with open_stream(job, operator, plan, dtype) as a:
        a.columns.fix(mean=record.mean, scale=record.scale, missing=missing_columns(record))
        a.columns.weigh(record.weights)
        a.columns.skip_missing_rows()
        a.most_passes = a.passes + 1
        yield a
