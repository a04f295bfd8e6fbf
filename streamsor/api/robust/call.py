"""`streamsor.rpca`."""

import math
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from streamsor.algorithms.robust import alm, scales
from streamsor.algorithms.robust.noise import mask_threshold
from streamsor.algorithms.robust.rpca import Options, RankRule, alm_rpca
from streamsor.algorithms.svd.factors import Schedule
from streamsor.api import arguments as _checks
from streamsor.api.arguments import Path, Size, StorageOptions
from streamsor.common.checks import choice, number, optional_whole, whole_number
from streamsor.common.errors import ConvergenceWarning, InputWarning, warn
from streamsor.common.text import count
from streamsor.common.types import DType
from streamsor.engine.passes.plan import least_memory, plan_passes
from streamsor.engine.passes.reader import Reader, identity
from streamsor.engine.passes.stream import Stream
from streamsor.engine.runtime.job import Job, resumable
from streamsor.engine.runtime.scratch import require_space
from streamsor.engine.tiles.plan import TilePlan, plan_tiles
from streamsor.engine.tiles.tiled import Copy, State
from streamsor.matrix.operator import Operator
from streamsor.results import writer
from streamsor.results.base import origin, prepare
from streamsor.results.factors import assemble
from streamsor.results.lazy import as_stack
from streamsor.results.rpca import PARTS, RpcaResult, Sparse, check_parts, check_real

TOLERANCES = {"float32": 1e-5, "float64": 1e-7}
_LEAST_SINGLE_TOL = 1e-6


def rpca(
    data: Any,
    max_rank: int | None = None,
    *,
    tol: float | None = None,
    schedule: Schedule = "fused",
    rank_rule: RankRule = "auto",
    lam: float | None = None,
    mu: float | None = None,
    rho: float = 1.5,
    max_iter: int = 200,
    threshold: float | None = None,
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
    parts: Sequence[str] | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> RpcaResult:
    """Split X into a low-rank background L and a sparse foreground S, reading X once.

    It minimises |L|_* + lam |S|_1 subject to L + S = X.

    Parameters
    ----------
    data : path, URL, Operator or array-like
        See `streamsor.open`.
    max_rank : int
        A cap on the rank of L.
    tol : float
        Stop when |X - L - S|_F < tol |X|_F. Default: 1e-7 in float64 and 1e-5 in float32.
        Huge entries do not count towards |X|_F in full, so they cannot end the run early.
        Below 1e-6, the working precision defaults to float64.
    schedule : {"fused", "paper"}
        One sweep an iteration, or ALM-SOR-SVD as published, which makes five.
    rank_rule : {"auto", "paper", "none"}
        "auto" leaves out the components that are weak beside the noise. "paper" fixes it at
        (|X|_* / |X|_F)^2. "none" follows the convex optimum through its long tail.
    lam, mu, rho : float
        The weight of S (default 1 / sqrt(max(m, n))), the first penalty (1.25 / |X|_2), and
        the penalty's growth in each iteration.
    max_iter : int
    threshold : float
        The mask is |S| > threshold, in the data's units. Default: found from S.
    parts : sequence of {"low_rank", "sparse", "mask"}
        What `output` holds beside the factors of L. Default: all three. "factors" is none.

    The other arguments are those of `streamsor.svd`.

    Returns
    -------
    RpcaResult

    Examples
    --------
    >>> import numpy as np, streamsor
    >>> X = np.outer(np.arange(1.0, 41), np.ones(30))
    >>> X[3, 7] += 50
    >>> split = streamsor.rpca(X)
    >>> split.rank, np.argwhere(split.mask).tolist()
    (1, [[3, 7]])
    """
    choice("schedule", schedule, ("fused", "paper"))
    choice("rank_rule", rank_rule, ("auto", "paper", "none"))
    names = PARTS if parts is None else check_parts(parts)
    tol, threshold = number("tol", tol, 0, 1), number("threshold", threshold, from_low=True)
    settings = _checks.settings(memory, workers, client, scratch, checkpoint, progress)
    operator = _checks.as_operator(data, dataset, frame_axis, storage_options)
    if dtype is None and tol and tol < _LEAST_SINGLE_TOL:
        dtype = np.float64
    working = _checks.working_dtype(operator.dtype, dtype)
    check_real(working)
    options = Options(
        schedule or "fused", rank_rule or "auto", optional_whole("max_rank", max_rank),
        number("lam", lam) or 0.0, number("mu", mu), number("rho", rho, 1, from_low=True) or 1.5,
        tol or TOLERANCES[working.name], whole_number("max_iter", max_iter),
        whole_number("seed", seed, 0),
    )  # fmt: skip
    target = prepare(output, overwrite, operator._view.source.traits.files, settings)

    def split(job: Job) -> tuple[RpcaResult, bool]:
        plan = plan_for(operator, working, job.resources, on_disk=job.on_disk)
        if target:
            sizes = {"low_rank": working.itemsize, "sparse": working.itemsize, "mask": 1}
            writer.check_space(target, math.prod(operator.shape) * sum(sizes[n] for n in names))
        result, cramped = _split(job, operator, working, plan, options, threshold)
        if target:
            result._write(job, target, result._chosen(names))
        return result, cramped

    what = {"job": "rpca", **asdict(options), "dtype": working.name}
    near = target.folder if target else None
    result, cramped = resumable(split, settings, lambda: identity(operator) | what, operator, near)
    if cramped:
        message = f"the memory budget held the rank at {result.rank}; raise it, or cap the rank"
        warn(message, ConvergenceWarning)
    if not result.converged and not cramped:
        message = (
            f"robust PCA did not converge in {count(result.iterations, 'iteration')}: the "
            f"residual is {result.residual:.2g} and the tolerance {options.tol:g}. Raise "
            "--max-iter or --tol (max_iter= or tol= in Python)."
        )
        warn(message, ConvergenceWarning)
    return result


def _copy_dtype(operator: Operator, working: DType) -> DType:
    """The stored type, if that is smaller. float16 is not, for its slow arithmetic."""
    stored = operator.dtype
    if stored.kind == "b":
        return np.dtype(np.uint8)
    return stored if stored.kind in "iu" and stored.itemsize < working.itemsize else working


def plan_for(operator: Operator, working: DType, resources: Any, *, on_disk: bool) -> TilePlan:
    reading = least_memory(operator._view, 1, working.itemsize, resources)
    stored = _copy_dtype(operator, working)
    return plan_tiles(operator._view, stored, working, resources, on_disk=on_disk, reading=reading)


def _split(
    job: Job,
    operator: Operator,
    working: DType,
    plan: TilePlan,
    options: Options,
    threshold: float | None,
) -> tuple[RpcaResult, bool]:
    if plan.scratch_bytes and not (job.journal and job.journal.replaying):
        require_space(job.scratch.root, plan.scratch_bytes, "robust PCA's scratch")
    data = Copy(job, plan.tiling, _copy_dtype(operator, working), in_memory=plan.copy_in_memory)
    state = State(job, plan.tiling, working, in_memory=plan.state_in_memory)
    spare = replace(job.resources, memory=job.resources.memory - plan.kept_bytes)
    # Wide bands make few, long writes into each tile.
    reading = plan_passes(operator._view, 1, working.itemsize, spare, band_bytes=32 * 2**20)
    with Reader(job, operator, reading, working) as source:
        source.most_passes = 1
        survey = source.scan(data.fill, then=data.sync)  # the one pass over the source
    job.runner.drop_buffers()

    rows, columns = operator.shape
    columns -= 0 if source.missing is None else int(source.missing.sum())
    options = replace(options, lam=options.lam or 1 / math.sqrt(max(rows, columns)))
    job.workers, job.room = plan.workers, plan.room
    sizes = scales.measure(data, survey.peak, source.missing, options.lam)
    feed = alm.Data(data, working, sizes.offset, sizes.bound)
    a = Stream(job, plan.geometry, working, feed)
    split = alm_rpca(a, feed, state, sizes, survey.norm, options, plan.columns)

    job.runner.drop_buffers()
    left, values, right = assemble(a, split.factors, source.missing)
    if state.folder:
        job.retained.add(state.folder)
    if split.rank_estimated:
        source.notes.append("the paper's rank rule used an estimate, from above, of |X|_*")
    if sizes.unexplained and split.swamped:
        source.notes.append(
            f"about {sizes.unexplained:.0%} of the entries are over {scales.GAP:g} times the size "
            "of all the others, so any detail in those others may be lost"
        )
        warn(f"{source.name}: {source.notes[-1]}", InputWarning)
    if threshold is None:
        threshold = mask_threshold(split.sample, sizes, split.limit)
    sparse = Sparse(state, split.limit, source.missing)
    result = RpcaResult(
        U=left, s=values, Vt=right, iterations=split.iterations, sweeps=a.passes,
        residual=split.residual, converged=split.residual < options.tol and not split.cramped,
        threshold=threshold, offset=sizes.offset,
        resumed_iterations=split.resumed, options={**asdict(options), "dtype": working.name},
        _sparse=as_stack(operator._view.stack, working, sparse, job.scratch), **origin(source),
    )  # fmt: skip
    return result, split.cramped
