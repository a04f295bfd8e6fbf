"""Carries out a checked request for an SVD: plan, stream, algorithm, result."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import asdict, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from streamsor.algorithms.svd import accuracy
from streamsor.algorithms.svd.factors import Factors
from streamsor.algorithms.svd.krylov.start import Start
from streamsor.api.arguments import working_dtype
from streamsor.api.delivery import deliver
from streamsor.api.orientation import ShortVectors, Triplets, users_triplets, without_rows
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


class Outcome(NamedTuple):
    result: SvdResult
    warning: str | None  # of how it fell short
    start: Start
    stream: Stream
    doubts: Sequence[str] = ()  # those of the result's notes that are warned of too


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
    given = dtype is not None

    def work(job: Job, working: DType) -> Outcome:
        with _opened(job, operator, request, wishes, working) as (a, route):
            factors = factored(operator, a, route, request, wishes, weights, dtype_given=given)
        return outcome_of(operator, a, route, factors, request, wishes, weights, dtype_given=given)

    return in_a_job(
        work, operator, request, wishes, settings, dtype=dtype, weights=weights, output=output
    )


def in_a_job(
    work: Callable[[Job, DType], Outcome],
    operator: Operator,
    request: Request,
    wishes: Wishes,
    settings: Settings,
    *,
    dtype: DTypeLike | None,
    weights: Weights | None,
    output: Output | None,
) -> SvdResult:
    """Call `work` with a job and the working precision. Then deliver its result, and warn."""
    working = weights.dtype if weights else working_dtype(operator.dtype, dtype)

    def in_job(job: Job) -> tuple[SvdResult, str | None, Sequence[str]]:
        result, warning, start, a, doubts = work(job, working)
        kept = isinstance(a.ledger, SourceLedger) and not a.ledger.at_source
        result.options |= {"start": start, "cache": kept}
        if weights:
            result.options["weights"] = COSLAT if weights.by_latitude else "given"
            result.notes += weights.notes
        result.notes += filter(None, [unused_mask_note(view_of(operator))])
        if output:
            deliver(job, output, result, wishes.parts)
        return result, warning, doubts

    for doubt in weights.notes if weights else ():
        warn(f"{source_of(operator).name}: {doubt}", InputWarning)
    asked = {"job": "svd", **asdict(request), "dtype": working.name, "cache": wishes.cache}
    # A checkpoint that does not have one of these keys counts as having None for it.
    asked["missing"] = "fit" if wishes.fits_gaps else None
    asked["finds rank"] = wishes.finds_rank or None
    result, warning, doubts = resumable(
        in_job,
        settings,
        operator=operator,
        request=asked | {"weights": weights and digest(weights.values)},
        output_folder=output.folder if output else None,
    )
    for doubt in doubts:
        warn(f"{source_of(operator).name}: {doubt}", InputWarning)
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
        with open_dense(job, operator, route, dtype) as stream:
            yield stream, route
        return
    with keep_sparse(job, operator, route.copy, dtype) as kept:
        if request.error is None:
            rows, columns = kept.operator.shape
            check_rank(request.k, rows=rows, columns=columns, name=source.name)
        left = replace(request, passes=request.passes - step_passes(operator))
        route = route_in(job, kept.operator, left, replace(wishes, cache=False), dtype)
        yield kept.stream(route.plan, dtype), route


def open_dense(
    job: Job, operator: Operator, route: Route, dtype: DType
) -> AbstractContextManager[Stream]:
    """The stream of a route that keeps no sparse copy."""
    assert not isinstance(route.copy, SparseCopyPlan)
    if route.copy:
        return open_kept(job, operator, route.copy, dtype)
    return open_stream(job, operator, route.plan, dtype)


def check_rank(rank: int, *, rows: int, columns: int, name: str) -> None:
    """So many rows and columns hold data."""
    for used, word in ((columns, "column"), (rows, "row")):
        if rank > used:
            raise InputError(f"only {count(used, word)} of {name} hold data; lower k to that")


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


def factored(
    operator: Operator,
    a: Stream,
    route: Route,
    request: Request,
    wishes: Wishes,
    weights: Weights | None,
    *,
    dtype_given: bool,
) -> Factors:
    """Make the method's passes."""

    def replan(vectors: int, dtype: DType) -> bool:
        if dtype != a.dtype and dtype_given:
            return False
        memory = a.job.resources.memory - (route.copy.memory_bytes if route.copy else 0)
        try:
            plan = plan_sweeps(route.feed, vectors, dtype, replace(a.job.resources, memory=memory))
        except BudgetError:  # the warning at the end will say so
            return False
        a.replan(plan, dtype)
        return True

    _prepare(a, request, wishes, weights)
    vectors = min(sketch_vectors(operator, request), *a.shape)
    call = Call(request=request, wishes=wishes, vectors=vectors, start=route.start, replan=replan)
    return METHODS[request.method].run(a, call)


def outcome_of(
    operator: Operator,
    a: Stream,
    route: Route,
    factors: Factors,
    request: Request,
    wishes: Wishes,
    weights: Weights | None,
    *,
    dtype_given: bool,
) -> Outcome:
    result = _result(operator, a, factors, request, weights)
    result.notes += filter(None, [flat_noise(result, factors)])
    warning = shortfall(result, factors, request, wishes, dtype_given=dtype_given)
    return Outcome(result=result, warning=warning, start=route.start, stream=a)


def users_factors(operator: Operator, a: Stream, factors: Factors) -> Triplets:
    """Multiply the factors out, once the passes are over."""
    if factors.values[0] > np.finfo(a.dtype).max:
        raise InputError(f"the singular values are too large for {a.dtype}; use --dtype float64")
    a.job.runner.drop_buffers()
    a.job.room += a.plan.working // 2  # multiplying out needs some of the passes' room too
    turned = a.plan.side is not feed_of(operator).side
    U, s, Vt = users_triplets(a, factors, a.columns.missing, turned=turned)
    return Triplets(U=without_rows(U, a.columns.blank), s=s, Vt=Vt)


def _result(
    operator: Operator, a: Stream, factors: Factors, request: Request, weights: Weights | None
) -> SvdResult:
    missing = a.columns.missing
    columns = operator.shape[1] if missing is None else int((~missing).sum())
    check_rank(len(factors.values), rows=a.columns.rows_used, columns=columns, name=a.ledger.name)
    U, s, Vt = users_factors(operator, a, factors)
    error, error_kind = accuracy.relative_error(a, factors)
    mean, scale = (nan_where(missing, each) for each in (a.columns.mean, a.columns.scale))
    onward = ShortVectors(side=a.plan.side, vectors=factors.onward)
    if (numbers := a.columns.questions.numbers) is not None:
        width = operator.shape[1]
        Vt, onward = widened_vectors(Vt, numbers, width), onward.among(numbers, width)
        mean, scale = (
            None if each is None else widened(each, numbers, width) for each in (mean, scale)
        )
    return SvdResult(
        U=U,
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


def nan_where(missing: Array | None, values: Array | None) -> Array | None:
    return values if values is None or missing is None else np.where(missing, np.nan, values)
