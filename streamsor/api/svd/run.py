"""Runs a checked request for an SVD, and says what it fell short of."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from streamsor.algorithms.svd import accuracy
from streamsor.algorithms.svd.factors import Factors
from streamsor.algorithms.svd.krylov import Stop, krylov_svd
from streamsor.algorithms.svd.rsvd import rsvd
from streamsor.algorithms.svd.sor import sor_svd
from streamsor.algorithms.svd.tsr import PROBES, tsr_svd
from streamsor.api import arguments as _checks
from streamsor.api.svd.options import DEFAULT_TOL, Request
from streamsor.common.errors import ConvergenceWarning, InputError, warn
from streamsor.common.text import count
from streamsor.common.types import Array, DType
from streamsor.engine.passes.plan import plan_sweeps
from streamsor.engine.passes.reader import Reader, identity
from streamsor.engine.runtime.job import Job, Settings, resumable
from streamsor.matrix.operator import Operator
from streamsor.results.base import origin
from streamsor.results.factors import assemble
from streamsor.results.svd import SvdResult
from streamsor.results.target import Target


@dataclass(frozen=True)
class Wishes:
    """What a caller expects beyond the request, which alone is recorded in a result."""

    converge: bool  # the tolerance is to be met, and not just a number of passes spent
    scores: bool = False  # U s is to equal the transform of the data, uncentred too
    vector_passes: int = 0  # up to this many passes may go into the accuracy of the vectors
    any_rank: bool = False  # the cap on a rank that comes from a target is only a first guess


def run(
    operator: Operator,
    request: Request,
    wishes: Wishes,
    dtype: Any,
    settings: Settings,
    target: Target | None = None,
) -> SvdResult:
    """`dtype` is the working precision as the caller gave it, which may be None."""
    working = _checks.working_dtype(operator.dtype, dtype)
    columns = min(request.k + request.oversample, *operator.shape)
    # TSR-SVD's second product is as wide as its second sketch and its probes.
    widest = max(columns, request.second_sketch or 0) + PROBES * (request.method == "tsr")

    def factor(job: Job) -> tuple[SvdResult, str | None]:
        plan = plan_sweeps(operator._view, widest, working, job.resources)
        with Reader(job, operator, plan, working) as a:
            factors = _factor(a, request, wishes, columns, may_double=dtype is None)
        result = _result(a, factors, request)
        if target:
            result._write(job, target, result._arrays())
        return result, _complaint(result, factors, request, wishes, dtype_given=dtype is not None)

    what = {"job": "svd", **asdict(request), "dtype": working.name}
    near = target.folder if target else None
    result, complaint = resumable(
        factor, settings, lambda: identity(operator) | what, operator, near
    )
    if complaint:
        warn(complaint, ConvergenceWarning)
    return result


def _factor(
    a: Reader, request: Request, wishes: Wishes, columns: int, *, may_double: bool
) -> Factors:
    k, power_iters = request.k, request.power_iters
    a.most_passes = None if request.tol else request.passes
    if request.center:
        a.center(scale=request.scale)
    if request.method == "sor":
        return sor_svd(a, k, columns, power_iters, request.core, request.schedule, request.seed)
    if request.method == "rsvd":
        return rsvd(a, k, columns, power_iters, request.schedule, request.seed)
    if request.method == "tsr":
        return tsr_svd(
            a, k, columns, power_iters, request.core, request.second_sketch, request.seed
        )

    def replan(columns: int, dtype: DType) -> bool:
        if dtype != a.dtype and not may_double:
            return False
        try:
            plan = plan_sweeps(a.view, columns, dtype, a.job.resources)
        except InputError:  # the budget is too small, which the warning at the end says
            return False
        a.replan(plan, dtype)
        return True

    stop = Stop(
        passes=request.passes,
        tol=request.tol or 0,
        resolution=request.tol or DEFAULT_TOL,
        # Streamed by columns, the best triplets have A V = U s as they are.
        scores=(request.center or wishes.scores) and bool(request.tol) and not a.view.transposed,
        vector_passes=wishes.vector_passes,
    )
    goal = accuracy.Target(k, request.error, may_grow=wishes.any_rank)
    return krylov_svd(a, goal, columns, stop, request.oversample, request.seed, replan)


def _result(a: Reader, factors: Factors, request: Request) -> SvdResult:
    if a.missing is not None and len(factors.values) > (used := int((~a.missing).sum())):
        raise InputError(f"only {count(used, 'column')} of {a.name} hold data; lower k to that")
    if factors.values[0] > np.finfo(a.dtype).max:
        raise InputError(f"the singular values are too large for {a.dtype}; use --dtype float64")
    error, kind = accuracy.relative_error(a, factors)
    a.job.runner.drop_buffers()
    left, values, right = assemble(a, factors, a.missing)
    return SvdResult(
        U=left,
        s=values,
        Vt=right,
        mean=_blank(a.mean, a.missing),
        scale=_blank(a.scale, a.missing),
        method=request.method,
        relative_error=error,
        error_kind=kind,
        norm=a.norm,
        converged=factors.converged and factors.reached and factors.resolved,
        resumed_passes=a.resumed,
        options={**asdict(request), "k": max(request.k, len(values)), "dtype": a.dtype.name},
        _onward=(a.view.transposed, factors.onward),
        _gives_scores=factors.gives_scores,
        **origin(a),
    )


def _blank(values: Array | None, missing: Array | None) -> Array | None:
    return values if values is None or missing is None else np.where(missing, np.nan, values)


def _complaint(
    result: SvdResult, factors: Factors, request: Request, wishes: Wishes, *, dtype_given: bool
) -> str | None:
    if result.converged is not False:
        return None
    spent, precision = result.passes >= request.passes, result.s.dtype.name
    if precision == "float64":
        finer = "Lower the rank, or bring the columns to one size (--scale; scale= in Python)"
    elif dtype_given:
        finer = "Use --dtype float64 (dtype= in Python)"
    else:
        finer = f"Allow more {'passes' if spent else 'memory'}, to go on in float64"

    if request.error and not factors.reached:
        if result.relative_error <= request.error or result.error_kind == "below_rounding":
            remedy = finer if precision == "float32" else "Measure it with `streamsor error`"
            return f"the target is too fine to be checked in {precision}. {remedy}."
        remedy = "Raise --max-rank (max_rank= in Python)"
        if wishes.any_rank:
            remedy = f"Allow more {'passes' if spent else 'memory'}"
        return (
            f"the target was not reached: rank {result.rank} explains "
            f"{result.explained_variance_ratio.sum():.4g} of the "
            f"{'variance' if request.center else 'energy'}, with relative error "
            f"{result.relative_error:.3g}. {remedy}."
        )
    asked = wishes.converge and bool(request.tol)
    if not factors.resolved and (asked or (request.tol and not spent)):
        return (
            f"{precision} cannot resolve the singular values, from {result.s[0]:.3g} down to "
            f"{result.s[-1]:.3g}, to a tolerance of {request.tol:g}. {finer}."
        )
    if not asked:
        return None
    return (
        f"the singular values did not converge to a tolerance of {request.tol:g} in "
        f"{count(result.passes, 'pass')}. Allow more passes, or raise the tolerance."
    )
