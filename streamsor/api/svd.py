"""`streamsor.svd`."""

import warnings
from dataclasses import asdict
from typing import Any, Literal

import numpy as np

from streamsor import _checks
from streamsor._checks import Path, Size, StorageOptions
from streamsor._errors import ConvergenceWarning, InputError
from streamsor._text import count
from streamsor._types import Array
from streamsor.algorithms import accuracy
from streamsor.algorithms.factors import Core, Factors, Schedule
from streamsor.algorithms.krylov import Stop, krylov_svd
from streamsor.algorithms.rsvd import rsvd
from streamsor.algorithms.sor import sor_svd
from streamsor.algorithms.tsr import PROBES, tsr_svd
from streamsor.api.svd_options import Request, resolve
from streamsor.engine.job import start
from streamsor.engine.plan import plan_sweeps
from streamsor.engine.reader import Reader, identity
from streamsor.results.base import origin, prepare
from streamsor.results.factors import assemble
from streamsor.results.svd import SvdResult


def svd(
    data: Any,
    k: int | None = None,
    *,
    method: Literal["krylov", "sor", "rsvd", "tsr"] | None = None,
    passes: int | None = None,
    tol: float | None = None,
    explained: float | None = None,
    error: float | None = None,
    max_rank: int | None = None,
    center: bool = False,
    scale: bool = False,
    core: Core | None = None,
    power_iters: int | None = None,
    schedule: Schedule | None = None,
    oversample: int | None = None,
    second_sketch: int | None = None,
    seed: int = 0,
    dataset: str | None = None,
    frame_axis: int | None = None,
    storage_options: StorageOptions = None,
    dtype: Any = None,
    memory: Size | None = None,
    workers: int | None = None,
    client: Any = None,
    scratch: Path | None = None,
    checkpoint: Path | None = None,
    output: Path | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> SvdResult:
    """The leading singular values and vectors of an m x n matrix, in few passes over it.

    Parameters
    ----------
    data : path, URL, Operator or array-like
        See `streamsor.open`, which `dataset`, `frame_axis` and `storage_options` are passed to.
    k : int
        The rank. Give `explained` or `error` instead to have it found.
    method : {"krylov", "sor", "rsvd", "tsr"}
        Default: "krylov", or "sor" if an option of the paper's methods is given.
    passes : int
        The most reads of the data. With 1, "krylov" is single-pass SOR-SVD. Default: 50.
    tol : float
        Stop when the k values are estimated to be this accurate, relatively. Default: 0.001.
        With 0, all the passes are spent.
    explained, error : float
        Find the least rank, up to `max_rank` (100), that explains this share of the variance,
        or that has at most this relative Frobenius error.
    center, scale : bool
        Subtract each column's mean (PCA), at no cost; and divide by its standard deviation,
        at the cost of one pass. `scale` implies `center`.
    core : {"exact", "approx"}
        The paper's M or M_approx. Default: "exact", and "approx" for "tsr".
    power_iters : int
        The paper's q. Default: 0.
    schedule : {"fused", "paper"}
        Both products in one pass (the default), or one product a pass, as printed.
    oversample : int
        Columns beyond k. Default: 10, and up to 7 more to reach a multiple of 8.
    second_sketch : int
        For "tsr": the width of its second sketch. About 2 (k + oversample) + 1 works well.
    seed : int
    dtype : dtype
        The working precision. Default: single for float32, float16 and integers of up to 16
        bits, and otherwise double.
    memory : str or int
        The budget, such as "1GB". Default: half of what is available.
    workers : int
        Threads. Default: one for each core.
    client : distributed.Client or str
        Run on this cluster. `memory` is then for each worker process.
    scratch : path
        Where to put what exceeds the budget. On a cluster, every worker must see it.
    checkpoint : path
        A folder from which the same call goes on after a kill.
    output : path
        Also save the result, as .h5 or .zarr. An existing one needs `overwrite`.
    progress : bool
        Show a bar for each pass, if standard error is a terminal.

    Returns
    -------
    SvdResult
        With U (m, k), s (k,) and Vt (k, n).

    Examples
    --------
    >>> import numpy as np, streamsor
    >>> U, s, Vt = streamsor.svd(np.diag([5.0, 4, 3, 2, 1]), 2)
    >>> s.round(6)
    array([5., 4.])
    """
    given = {
        "k": k, "method": method, "passes": passes, "tol": tol, "explained": explained,
        "error": error, "max_rank": max_rank, "center": center, "scale": scale, "core": core,
        "power_iters": power_iters, "schedule": schedule, "oversample": oversample,
        "second_sketch": second_sketch, "seed": seed,
    }  # fmt: skip
    settings = _checks.settings(memory, workers, client, scratch, checkpoint, progress)
    operator = _checks.as_operator(data, dataset, frame_axis, storage_options)
    request = resolve(operator, given)
    working = _checks.working_dtype(operator.dtype, dtype)
    target = prepare(output, overwrite, operator._view.source.files, settings)
    options = {**asdict(request), "dtype": working.name}
    columns = min(request.k + request.oversample, *operator.shape)
    # TSR-SVD's second product is as wide as its second sketch and its probes.
    widest = max(columns, request.second_sketch or 0) + PROBES * (request.method == "tsr")

    run = {"job": "svd", **options}
    with start(
        settings, lambda: identity(operator) | run, operator, target.folder if target else None
    ) as job:
        plan = plan_sweeps(operator._view, widest, working, job.resources)
        with Reader(job, operator, plan, working) as a:
            factors = _factor(a, request, columns)
        result = _result(a, factors, request, options)
        if target:
            result._write(job, target, result._arrays())
    if complaint := _complaint(result, request, asked=passes is None or tol is not None):
        warnings.warn(complaint, ConvergenceWarning, stacklevel=2)
    return result


def _factor(a: Reader, request: Request, columns: int) -> Factors:
    k, power_iters = request.k, request.power_iters
    a.most_passes = None if request.tol else request.passes
    if request.center:
        a.center(scale=request.scale)
    if request.method == "krylov":
        target = accuracy.Target(k, request.error)
        # Streamed by columns, the best triplets have A V = U s as they are.
        scores = request.center and bool(request.tol) and not a.view.transposed
        stop = Stop(request.passes, request.tol or 0, scores)
        return krylov_svd(a, target, columns, stop, request.oversample, request.seed)
    if request.method == "sor":
        return sor_svd(a, k, columns, power_iters, request.core, request.schedule, request.seed)
    if request.method == "rsvd":
        return rsvd(a, k, columns, power_iters, request.schedule, request.seed)
    return tsr_svd(a, k, columns, power_iters, request.core, request.second_sketch, request.seed)


def _result(a: Reader, factors: Factors, request: Request, options: dict[str, Any]) -> SvdResult:
    if a.missing is not None and len(factors.values) > (used := int((~a.missing).sum())):
        raise InputError(f"only {count(used, 'column')} of {a.name} hold data; lower k to that")
    if factors.values[0] > np.finfo(a.dtype).max:
        raise InputError(f"the singular values are too large for {a.dtype}; use --dtype float64")
    error, kind = accuracy.relative_error(a, factors)
    a.job.runner.drop_buffers()
    left, values, right = assemble(a, factors, a.missing)
    return SvdResult(
        U=left, s=values, Vt=right, mean=_blank(a.mean, a.missing),
        scale=_blank(a.scale, a.missing), method=request.method, relative_error=error,
        error_kind=kind, norm=a.norm, converged=factors.converged and factors.reached,
        resumed_passes=a.resumed, options=options, _onward=(a.view.transposed, factors.onward),
        **origin(a),
    )  # fmt: skip


def _blank(values: Array | None, missing: Array | None) -> Array | None:
    return values if values is None or missing is None else np.where(missing, np.nan, values)


def _complaint(result: SvdResult, request: Request, *, asked: bool) -> str | None:
    """`asked`: whether the caller expects the tolerance to be met, not just a number of passes."""
    if result.converged is not False:
        return None
    if request.error and result.relative_error > request.error:
        return (
            f"the target was not reached: rank {result.rank} explains "
            f"{result.explained_variance_ratio.sum():.4g} of the variance, with relative error "
            f"{result.relative_error:.3g}. Raise --max-rank (max_rank= in Python)."
        )
    if not (asked and request.tol):
        return None
    remedy = "Allow more passes" if result.passes >= request.passes else "Use dtype float64"
    return (
        f"the singular values did not converge to a tolerance of {request.tol:g} in "
        f"{count(result.passes, 'pass')}. {remedy}, or raise the tolerance."
    )
