"""Carries out an SVD with `missing="fit"`: the census, the rank, the fit and its result."""

import math
from dataclasses import asdict, replace
from functools import partial

import numpy as np
from numpy.typing import DTypeLike

from streamsor.algorithms.gaps import fit
from streamsor.algorithms.gaps.alternation import Iterate
from streamsor.algorithms.gaps.rank import FIRST_TRIAL
from streamsor.algorithms.gaps.units import Units, units_of
from streamsor.api.svd.gaps import verdict
from streamsor.api.svd.gaps.route import first_route, later_route
from streamsor.api.svd.options import default_oversample
from streamsor.api.svd.request import Request, Wishes
from streamsor.api.svd.result import SvdResult
from streamsor.api.svd.run import (
    Outcome,
    check_rank,
    factored,
    in_a_job,
    nan_where,
    open_dense,
    outcome_of,
    users_factors,
)
from streamsor.common.errors import InputError
from streamsor.common.types import Array, DType, precise
from streamsor.engine.bases.long import LongBasis
from streamsor.engine.gaps.census import Census, take_census
from streamsor.engine.gaps.holes import donors, holes_like
from streamsor.engine.passes.plan import BudgetError
from streamsor.engine.passes.stream import Stream
from streamsor.engine.runtime.job import Job
from streamsor.engine.runtime.settings import Settings
from streamsor.matrix.operator import Operator, as_dense
from streamsor.matrix.weights import Weights
from streamsor.results.origin import origin
from streamsor.results.outputs.output import Output
from streamsor.results.svd import DAMPING


def run_around_gaps(
    operator: Operator,
    request: Request,
    wishes: Wishes,
    settings: Settings,
    *,
    dtype: DTypeLike | None = None,
    weights: Weights | None = None,
    output: Output | None = None,
) -> SvdResult:
    """The arguments are those of `run`."""
    operator = as_dense(operator)
    work = partial(_fit, operator, request, wishes, weights, dtype is not None)
    return in_a_job(
        work, operator, request, wishes, settings, dtype=dtype, weights=weights, output=output
    )


def _at_rank(request: Request, rank: int) -> Request:
    if rank == request.k:
        return request
    return replace(request, k=rank, oversample=default_oversample(rank, center=request.center))


def _fit(
    operator: Operator,
    request: Request,
    wishes: Wishes,
    weights: Weights | None,
    dtype_given: bool,
    job: Job,
    dtype: DType,
) -> Outcome:
    first = _at_rank(request, min(request.k, FIRST_TRIAL)) if wishes.finds_rank else request
    route = first_route(job, operator, first, wishes, dtype)
    with open_dense(job, operator, route, dtype) as a:

        def replan(rank: int, precision: DType | None = None) -> fit.Opening | None:
            nonlocal route
            own, precision = _at_rank(request, rank), precision or a.dtype
            try:
                route = later_route(job, operator, own, route, precision)
            except BudgetError:
                return None
            if (route.plan, precision) != (a.plan, a.dtype):
                a.replan(route.plan, precision)
            return fit.Opening(start=route.start, oversample=own.oversample)

        sampled = donors(operator.shape, request.seed)
        census, units = _census(a, operator, request, weights, sampled)  # one pass
        if units.missing_share and not (units.fits_in(dtype) or dtype_given):
            replan(first.k, precise(dtype))
        fitting = fit.Fitting(
            a=a, units=units, passes=request.passes, tol=request.tol or 0, seed=request.seed
        )
        opening, choice = fit.Opening(start=route.start, oversample=first.oversample), None
        if wishes.finds_rank:
            choice = _chosen(fitting, census, sampled, request.k, replan)
            request = _at_rank(request, choice.alternation.model.rank)
        if not units.missing_share:
            if choice:
                replan(request.k)
            if route.start == "gram" and fitting.left < 2 + request.scale:
                route = replace(route, start="random")
            factors = factored(
                operator, a, route, request, wishes, weights, dtype_given=dtype_given
            )
        else:
            check_rank(request.k, rows=units.rows, columns=units.columns, name=a.ledger.name)
            begun = (
                choice.alternation if choice else fit.at_rank(fitting, request.k, opening, replan)
            )
            last, converged = fit.converge(fitting, begun)
    if units.missing_share:
        result = _result(operator, a, last, census, units, request, weights)
        result.converged = converged and units.fits_in(a.dtype)
        outcome = Outcome(result, verdict.shortfall(result, units, request, wishes), route.start, a)
    else:
        outcome = outcome_of(
            operator, a, route, factors, request, wishes, weights, dtype_given=dtype_given
        )
        outcome.result.missing_share = 0.0
    return verdict.completed(outcome, choice, units)


def _census(
    a: Stream, operator: Operator, request: Request, weights: Weights | None, sampled: Array
) -> tuple[Census, Units]:
    masked, values = a.columns.questions.masked, weights.values if weights else None
    counted = np.ones(operator.shape[1], bool) if values is None else values > 0
    census = take_census(a, counted if masked is None else counted & ~masked, sampled)
    return census, units_of(
        census,
        name=a.ledger.name,
        height=operator.shape[0],
        center=request.center,
        scale=request.scale,
        weights=values,
        dtype=a.dtype,
    )


def _chosen(
    fitting: fit.Fitting,
    census: Census,
    sampled: Array,
    cap: int,
    replan: fit.Replan,
) -> fit.Choice:
    units = fitting.units
    # A fit with as many components as there are rows or columns predicts nothing more.
    if (highest := min(units.rows - units.centred, units.columns) - 1) < 1:
        raise InputError(
            f"{fitting.a.ledger.name} has too few rows or columns to choose a rank; give k"
        )
    holes = holes_like(
        sampled,
        census.gaps,
        height=units.rows + len(units.blank),
        counted=units.counts > 0,
        observed=units.observed,
        seed=fitting.seed,
    )
    choice = fit.choose_rank(fitting, holes, min(cap, highest), replan)
    return choice._replace(limit=None) if highest <= choice.alternation.model.rank else choice


def _result(
    operator: Operator,
    a: Stream,
    last: Iterate,
    census: Census,
    units: Units,
    request: Request,
    weights: Weights | None,
) -> SvdResult:
    factors = replace(last.factors, values=last.factors.values * units.unit)
    absent = census.counts == 0
    a.columns.note_absent(columns=absent, rows=units.blank)
    mean = None
    if last.mean is not None:
        added = last.mean
        if isinstance(added, LongBasis):
            added = added.rows(slice(0, len(absent)))[:, 0]
        mean = units.mean + np.divide(added, units.gain, out=0 * units.mean, where=units.gain > 0)
    U, s, Vt = users_factors(operator, a, factors)
    # The residual in the gaps is unknown, and is taken to be the noise.
    unfitted = last.misfit + last.noise * (units.rows * units.columns - units.observed)
    error = math.sqrt(last.misfit / units.squares) if units.squares else 0.0
    return SvdResult(
        U=U,
        s=s,
        Vt=Vt,
        mean=nan_where(absent, mean),
        scale=nan_where(absent, units.scale),
        weights=weights.values if weights else None,
        method=request.method,
        relative_error=error,
        error_kind=verdict.error_kind(last, error, a.dtype),
        norm=units.unit * math.sqrt(float(np.sum(last.factors.values**2)) + unfitted),
        observed_norm=units.unit * math.sqrt(units.squares),
        missing_share=units.missing_share,
        converged=None,
        sweeps=a.passes,
        resumed_passes=a.ledger.resumed,
        options={
            **asdict(request),
            "dtype": a.dtype.name,
            DAMPING: last.model.on_rows().damping[: len(s)].tolist(),
        },
        **origin(operator, a),
    )
