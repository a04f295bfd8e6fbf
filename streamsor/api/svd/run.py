"""Carries out a checked request for an SVD: plan, stream, algorithm, result."""

from dataclasses import asdict

import numpy as np
from numpy.typing import DTypeLike

from streamsor.algorithms.svd import accuracy
from streamsor.algorithms.svd.factors import Factors
from streamsor.api.arguments import working_dtype
from streamsor.api.orientation import ShortVectors, users_triplets
from streamsor.api.svd.methods import METHODS, Call
from streamsor.api.svd.request import Request, Wishes
from streamsor.api.svd.result import SvdResult
from streamsor.api.svd.shortfall import shortfall
from streamsor.common.errors import ConvergenceWarning, InputError, warn
from streamsor.common.text import count
from streamsor.common.types import Array, DType
from streamsor.engine.blocks.source_feed import SourceFeed
from streamsor.engine.passes.opening import open_stream
from streamsor.engine.passes.plan import plan_sweeps
from streamsor.engine.passes.stream import Stream
from streamsor.engine.runtime.job import Job
from streamsor.engine.runtime.settings import Settings
from streamsor.engine.runtime.start import resumable
from streamsor.matrix.operator import Operator
from streamsor.results.origin import origin
from streamsor.results.outputs.output import Output
from streamsor.results.saving import save


def run(
    operator: Operator,
    request: Request,
    wishes: Wishes,
    settings: Settings,
    *,
    dtype: DTypeLike | None = None,
    output: Output | None = None,
) -> SvdResult:
    """`dtype` is the working precision as the caller gave it. Without one, it may be doubled."""
    working = working_dtype(operator.dtype, dtype)
    dtype_given = dtype is not None

    def in_job(job: Job) -> tuple[SvdResult, str | None]:
        a, factors = _factor(job, operator, request, wishes, working, may_double=not dtype_given)
        result = _result(operator, a, factors, request)
        if output:
            save(job, output, result)
        return result, shortfall(result, factors, request, wishes, dtype_given=dtype_given)

    result, warning = resumable(
        in_job,
        settings,
        operator=operator,
        request={"job": "svd", **asdict(request), "dtype": working.name},
        output_folder=output.folder if output else None,
    )
    if warning:
        warn(warning, ConvergenceWarning)
    return result


def _factor(
    job: Job,
    operator: Operator,
    request: Request,
    wishes: Wishes,
    dtype: DType,
    *,
    may_double: bool,
) -> tuple[Stream, Factors]:
    vectors = min(request.k + request.oversample, *operator.shape)
    method = METHODS[request.method]
    widest = max(vectors, request.second_sketch or 0) + method.extra_vectors
    feed = SourceFeed.of(operator)  # this chooses the side that is streamed
    plan = plan_sweeps(feed, widest, dtype, job.resources)

    def replan(vectors: int, dtype: DType) -> bool:
        if dtype != a.dtype and not may_double:
            return False
        try:
            plan = plan_sweeps(feed, vectors, dtype, job.resources)
        except InputError:  # the budget is too small, which the warning at the end will say
            return False
        a.replan(plan, dtype)
        return True

    with open_stream(job, operator, plan, dtype) as a:
        a.most_passes = None if request.tol else request.passes
        if request.scale:
            a.columns.center_and_scale(*a.moments())  # one pass
        elif request.center:
            a.columns.center()
        call = Call(request=request, wishes=wishes, vectors=vectors, replan=replan)
        return a, method.run(a, call)


def _result(operator: Operator, a: Stream, factors: Factors, request: Request) -> SvdResult:
    missing = a.columns.missing
    if missing is not None and len(factors.values) > (used := int((~missing).sum())):
        raise InputError(
            f"only {count(used, 'column')} of {a.ledger.name} hold data; lower k to that"
        )
    if factors.values[0] > np.finfo(a.dtype).max:
        raise InputError(f"the singular values are too large for {a.dtype}; use --dtype float64")
    error, error_kind = accuracy.relative_error(a, factors)
    a.job.runner.drop_buffers()
    U, s, Vt = users_triplets(a, factors, missing)
    return SvdResult(
        U=U,
        s=s,
        Vt=Vt,
        mean=_nan_where(missing, a.columns.mean),
        scale=_nan_where(missing, a.columns.scale),
        method=request.method,
        relative_error=error,
        error_kind=error_kind,
        norm=a.norm,
        converged=factors.converged and factors.reached and factors.resolved,
        resumed_passes=a.ledger.resumed,
        options={**asdict(request), "k": max(request.k, len(s)), "dtype": a.dtype.name},
        _onward=ShortVectors(side=a.plan.side, vectors=factors.onward),
        _gives_scores=factors.gives_scores,
        **origin(operator, a),
    )


def _nan_where(missing: Array | None, values: Array | None) -> Array | None:
    return values if values is None or missing is None else np.where(missing, np.nan, values)
