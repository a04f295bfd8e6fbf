"""Carries out a checked request for an SVD: plan, stream, algorithm, result."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace

import numpy as np
from numpy.typing import DTypeLike

from streamsor.algorithms.svd import accuracy
from streamsor.algorithms.svd.factors import Factors
from streamsor.api.arguments import working_dtype
from streamsor.api.delivery import deliver
from streamsor.api.orientation import ShortVectors, users_triplets, without_rows
from streamsor.api.svd.methods import METHODS, Call
from streamsor.api.svd.request import Request, Wishes
from streamsor.api.svd.result import SvdResult
from streamsor.api.svd.route import Route, route_in, sketch_vectors
from streamsor.api.svd.shortfall import flat_noise, shortfall
from streamsor.common.errors import ConvergenceWarning, InputError, InputWarning, warn
from streamsor.common.text import count
from streamsor.common.types import Array, DType
from streamsor.engine.blocks.choosing import feed_of
from streamsor.engine.lines.keeping import SparseCopyPlan, keep_sparse
from streamsor.engine.passes.ledger import SourceLedger
from streamsor.engine.passes.once import OnceStream
from streamsor.engine.passes.opening import open_stream
from streamsor.engine.passes.plan import BudgetError, plan_sweeps
from streamsor.engine.passes.stream import Stream
from streamsor.engine.runtime.job import Job
from streamsor.engine.runtime.settings import Settings
from streamsor.engine.runtime.start import resumable
from streamsor.engine.tiles.kept import open_kept
from streamsor.formats.objects.batches import Batches
from streamsor.matrix.operator import Operator, source_of, step_passes, view_of
from streamsor.matrix.own_masks import unused_mask_note
from streamsor.matrix.view import digest
from streamsor.matrix.weights import COSLAT, Weights
from streamsor.results.origin import origin
from streamsor.results.outputs.output import Output
from streamsor.results.widening import widened, widened_vectors


def run(
    operator: Operator,
    request: Request,
    wishes: Wishes,
    settings: Settings,
    *,
    dtype: DTypeLike | None = None,
    weights: Weights | None = None,
    output: Output | None = None,
) -> SvdResult:
    """`dtype` is the working precision as the caller gave it. Without one, it may be doubled."""
    working = weights.dtype if weights else working_dtype(operator.dtype, dtype)
    dtype_given = dtype is not None

    def in_job(job: Job) -> tuple[SvdResult, str | None]:
        with _opened(job, operator, request, wishes, working) as (a, route):
            _prepare(a, request, wishes, weights)
            factors = _factor(operator, a, route, request, wishes, may_double=not dtype_given)
        result = _result(operator, a, factors, request, weights)
        kept = isinstance(a.ledger, SourceLedger) and not a.ledger.at_source
        result.options |= {"start": route.start, "cache": kept}
        if weights:
            result.options["weights"] = COSLAT if weights.by_latitude else "given"
            result.notes += weights.notes
        if note := flat_noise(result, factors):
            result.notes.append(note)
        result.notes += filter(None, [unused_mask_note(view_of(operator))])
        if output:
            deliver(job, output, result, wishes.parts)
        return result, shortfall(result, factors, request, wishes, dtype_given=dtype_given)

    for doubt in weights.notes if weights else ():
        warn(f"{source_of(operator).name}: {doubt}", InputWarning)
    asked = {"job": "svd", **asdict(request), "dtype": working.name, "cache": wishes.cache}
    result, warning = resumable(
        in_job,
        settings,
        operator=operator,
        request=asked | {"weights": weights and digest(weights.values)},
        output_folder=output.folder if output else None,
    )
    if warning:
        warn(warning, ConvergenceWarning)
    return result


@contextmanager
def _opened(
    job: Job, operator: Operator, request: Request, wishes: Wishes, dtype: DType
) -> Iterator[tuple[Stream, Route]]:
    if isinstance(source := source_of(operator), Batches):
        a = OnceStream(job, source, sketch_vectors(operator, request), dtype)
        yield a, Route(start="learning", feed=feed_of(operator), plan=a.plan, copy=None)
        return
    route = route_in(job, operator, request, wishes, dtype)
    if not isinstance(route.copy, SparseCopyPlan):
        opening = (
            open_kept(job, operator, route.copy, dtype)
            if route.copy
            else open_stream(job, operator, route.plan, dtype)
        )
        with opening as stream:
            yield stream, route
        return
    with keep_sparse(job, operator, route.copy, dtype) as kept:
        if request.error is None:
            _check_columns(request.k, kept.operator.shape[1], source.name)
        left = replace(request, passes=request.passes - step_passes(operator))
        route = route_in(job, kept.operator, left, replace(wishes, cache=False), dtype)
        yield kept.stream(route.plan, dtype), route


def _check_columns(rank: int, used: int, name: str) -> None:
    if rank > used:
        raise InputError(f"only {count(used, 'column')} of {name} hold data; lower k to that")


def _prepare(a: Stream, request: Request, wishes: Wishes, weights: Weights | None) -> None:
    """Say what is to be done to the rows and columns."""
    a.most_passes = None if request.tol else request.passes
    if wishes.skips_rows:
        a.columns.skip_missing_rows()
    if request.scale:
        a.columns.center_and_scale(*a.moments())  # one pass
    elif request.center:
        a.columns.center()
    if weights:
        numbers = a.columns.questions.numbers
        a.columns.weigh(weights.values if numbers is None else weights.values[numbers])


def _factor(
    operator: Operator,
    a: Stream,
    route: Route,
    request: Request,
    wishes: Wishes,
    *,
    may_double: bool,
) -> Factors:
    def replan(vectors: int, dtype: DType) -> bool:
        if dtype != a.dtype and not may_double:
            return False
        memory = a.job.resources.memory - (route.copy.memory_bytes if route.copy else 0)
        try:
            plan = plan_sweeps(route.feed, vectors, dtype, replace(a.job.resources, memory=memory))
        except BudgetError:  # the warning at the end will say so
            return False
        a.replan(plan, dtype)
        return True

    vectors = min(sketch_vectors(operator, request), *a.shape)
    call = Call(request=request, wishes=wishes, vectors=vectors, start=route.start, replan=replan)
    return METHODS[request.method].run(a, call)


def _result(
    operator: Operator, a: Stream, factors: Factors, request: Request, weights: Weights | None
) -> SvdResult:
    missing = a.columns.missing
    if missing is not None:
        _check_columns(len(factors.values), int((~missing).sum()), a.ledger.name)
    if len(factors.values) > (used := a.columns.rows_used):
        raise InputError(f"only {count(used, 'row')} of {a.ledger.name} hold data; lower k to that")
    if factors.values[0] > np.finfo(a.dtype).max:
        raise InputError(f"the singular values are too large for {a.dtype}; use --dtype float64")
    error, error_kind = accuracy.relative_error(a, factors)
    a.job.runner.drop_buffers()
    a.job.room += a.plan.working // 2  # the passes are over, but multiplying out needs some room
    turned = a.plan.side is not feed_of(operator).side
    U, s, Vt = users_triplets(a, factors, missing, turned=turned)
    mean, scale = (_nan_where(missing, each) for each in (a.columns.mean, a.columns.scale))
    onward = ShortVectors(side=a.plan.side, vectors=factors.onward)
    if (numbers := a.columns.questions.numbers) is not None:
        width = operator.shape[1]
        Vt, onward = widened_vectors(Vt, numbers, width), onward.among(numbers, width)
        mean, scale = (
            None if each is None else widened(each, numbers, width) for each in (mean, scale)
        )
    return SvdResult(
        U=without_rows(U, a.columns.blank),
        s=s,
        Vt=Vt,
        mean=mean,
        scale=scale,
        weights=weights.values if weights else None,
        method=request.method,
        relative_error=error,
        error_kind=error_kind,
        norm=a.norm,
        converged=factors.converged and factors.reached and factors.resolved,
        sweeps=a.passes,
        resumed_passes=a.ledger.resumed,
        options={**asdict(request), "k": max(request.k, len(s)), "dtype": a.dtype.name},
        _onward=onward,
        _gives_scores=factors.gives_scores,
        **origin(operator, a),
    )


def _nan_where(missing: Array | None, values: Array | None) -> Array | None:
    return values if values is None or missing is None else np.where(missing, np.nan, values)
