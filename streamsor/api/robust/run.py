"""Carries out a checked request for robust PCA: one pass into a copy, then sweeps over that."""

import math
from dataclasses import asdict, dataclass, replace
from typing import NamedTuple

import numpy as np

from streamsor.algorithms.robust import alm, scales
from streamsor.algorithms.robust.rpca import Options, alm_rpca
from streamsor.algorithms.robust.threshold import mask_threshold
from streamsor.api.delivery import beside_factors, deliver, lone_part
from streamsor.api.orientation import users_triplets, without_rows
from streamsor.api.robust.checks import doubts_about_gaps
from streamsor.api.robust.result import RpcaResult
from streamsor.common.errors import ConvergenceWarning, InputWarning, warn
from streamsor.common.text import count
from streamsor.common.types import DType
from streamsor.engine.blocks.choosing import feed_of
from streamsor.engine.disk.writing import require_space
from streamsor.engine.gaps.walks import Copied, fill_copy
from streamsor.engine.kernels import linalg
from streamsor.engine.passes.opening import open_stream
from streamsor.engine.passes.plan import plan_passes
from streamsor.engine.passes.stream import Stream
from streamsor.engine.runtime.job import Job
from streamsor.engine.runtime.settings import Resources, Settings
from streamsor.engine.runtime.start import resumable
from streamsor.engine.tiles.copy import Copy, filling_demand
from streamsor.engine.tiles.plan import TilePlan, plan_tiles
from streamsor.engine.tiles.state import State
from streamsor.matrix.operator import Operator, as_dense, operator_framing
from streamsor.results.origin import origin
from streamsor.results.outputs.output import Output
from streamsor.results.parts import SparsePart, as_stack
from streamsor.results.robust import PARTS
from streamsor.results.saving import check_space_for_parts


@dataclass(frozen=True, kw_only=True)
class Request:
    options: Options
    dtype: DType  # the working precision
    threshold: float | None  # of the mask, if the caller gave one
    parts: list[str] | None  # what the output is to hold, if the caller has said
    fits_gaps: bool = False


def run(
    operator: Operator, request: Request, settings: Settings, output: Output | None
) -> RpcaResult:
    options, dtype = request.options, request.dtype

    def in_job(job: Job) -> tuple[RpcaResult, str | None]:
        plan = plan_for(operator, dtype, job.resources, on_disk=job.on_disk)
        if output and not lone_part("rpca", output, request.parts):
            parts = PARTS if request.parts is None else beside_factors(request.parts)
            check_space_for_parts(output, parts or (), operator.shape, dtype)
        result, warning = _split(job, operator, request, plan)
        if output:
            deliver(job, output, result, request.parts)
        return result, warning

    asked = {"job": "rpca", **asdict(options), "dtype": dtype.name}
    result, warning = resumable(
        in_job,
        settings,
        operator=operator,
        request=asked | {"missing": "fit" if request.fits_gaps else None},
        output_folder=output.folder if output else None,
    )
    if warning:
        warn(warning, ConvergenceWarning)
    return result


def plan_for(operator: Operator, dtype: DType, resources: Resources, *, on_disk: bool) -> TilePlan:
    stored = _copy_dtype(operator, dtype)
    return plan_tiles(feed_of(as_dense(operator)), stored, dtype, resources, on_disk=on_disk)


def _copy_dtype(operator: Operator, dtype: DType) -> DType:
    """The copy keeps integers that are narrower than `dtype`. float16 is too slow to be kept."""
    stored = operator.dtype
    if stored.kind == "b":
        return np.dtype(np.uint8)
    return stored if stored.kind in "iu" and stored.itemsize < dtype.itemsize else dtype


class _Filled(NamedTuple):
    original: Stream  # the one that read the source
    norm: float
    peak: float
    observed: float  # the share of the entries that are not gaps, in the rows and columns in use
    copied: Copied | None = None  # if gaps are allowed for


def _fill(job: Job, operator: Operator, request: Request, plan: TilePlan, copy: Copy) -> _Filled:
    """Make the one pass over the source."""
    operator, dtype = as_dense(operator), request.dtype
    spare = replace(job.resources, memory=job.resources.memory - plan.kept_bytes)
    reading = plan_passes(feed_of(operator), filling_demand(dtype), spare)
    with open_stream(job, operator, reading, dtype) as original:
        original.most_passes = original.passes + 1
        if request.fits_gaps:
            filled = _with_gaps(original, fill_copy(original, copy))  # one pass
        else:
            original.columns.skip_missing_rows()
            survey = original.scan(copy.fill, before_record=copy.sync)  # one pass
            filled = _Filled(original=original, norm=survey.norm, peak=survey.peak, observed=1.0)
    job.runner.drop_buffers()
    return filled


def _with_gaps(original: Stream, copied: Copied) -> _Filled:
    census = copied.census
    counts = census.counts
    original.columns.note_absent(rows=census.empty, columns=counts == 0)
    norm = linalg.norm(np.concatenate([np.sqrt(census.spread), census.mean * np.sqrt(counts)]))
    observed = float(counts.sum() / (original.columns.rows_used * np.count_nonzero(counts)))
    return _Filled(
        original=original,
        norm=norm,
        peak=copied.peak,
        observed=observed,
        copied=copied,
    )


def _split(
    job: Job, operator: Operator, request: Request, plan: TilePlan
) -> tuple[RpcaResult, str | None]:
    """The result, and the words of a warning if it fell short."""
    dtype = request.dtype
    if plan.scratch_bytes and not job.resuming:
        require_space(job.scratch.root, plan.scratch_bytes, "robust PCA's scratch")
    memory = plan.kept_bytes if plan.copy_in_memory else 0
    copy = Copy(job, plan.tiling, _copy_dtype(operator, dtype), memory=memory)
    state = State(job, plan.tiling, dtype, in_memory=plan.state_in_memory)
    original, norm, peak, observed, copied = _fill(job, operator, request, plan, copy)
    missing, blank = original.columns.missing, original.columns.blank

    rows, columns = original.columns.rows_used, operator.shape[1]
    columns -= 0 if missing is None else int(missing.sum())
    lam = request.options.lam or 1 / math.sqrt(observed * max(rows, columns))
    options = replace(request.options, lam=lam)
    sizes = scales.measure(copy, peak, missing, blank, options.lam)
    if blank is not None and sizes.offset is not None:  # missing rows must be zero after the offset
        for row in blank.tolist():
            copy.write((slice(row, row + 1), slice(0, len(sizes.offset))), sizes.offset[None])
    feed = alm.CopyFeed(
        copy=copy, dtype=dtype, offset=sizes.offset, bound=sizes.bound, gaps=request.fits_gaps
    )
    a = Stream(job, plan.sweeps, dtype, feed)
    split = alm_rpca(
        a,
        options,
        data=feed,
        state=state,
        scales=sizes,
        norm=norm,
        most_vectors=plan.most_vectors,
        observed=observed,
    )

    job.runner.drop_buffers()
    U, s, Vt = users_triplets(a, split.factors, missing)
    if state.folder:  # the sparse part is read from the state
        job.retained.add(state.folder)
    sparse = SparsePart(state=state, limit=split.limit, missing=missing, blank=blank)
    parts = {"sparse": as_stack(operator_framing(operator), dtype, sparse, job.scratch)}
    threshold = request.threshold
    if threshold is None:
        threshold = mask_threshold(split.sample, sizes, split.limit)
    result = RpcaResult(
        U=without_rows(U, blank),
        s=s,
        Vt=Vt,
        iterations=split.iterations,
        sweeps=a.passes,
        residual=split.residual,
        converged=split.residual < options.tol and not split.cramped,
        threshold=threshold,
        offset=sizes.offset,
        resumed_iterations=split.resumed,
        options={**asdict(options), "dtype": dtype.name},
        **origin(operator, original, parts=parts),
    )
    if copied:
        result.options |= {"missing": "fit", "fitted_rows": rows}
        result.missing_share = 1 - observed
        for doubt in doubts_about_gaps(result, copied):
            result.notes.append(doubt)
            warn(f"{original.ledger.name}: {doubt}", InputWarning)
    if split.rank_estimated:
        result.notes.append("the paper's rank rule used an estimate, from above, of |X|_*")
    if sizes.unexplained and split.swamped:
        result.notes.append(
            f"about {sizes.unexplained:.0%} of the entries are over {scales.GAP:g} times the size "
            "of all the others, so any detail in those others may be lost"
        )
        warn(f"{original.ledger.name}: {result.notes[-1]}", InputWarning)
    return result, _shortfall(result, options, cramped=split.cramped)


def _shortfall(result: RpcaResult, options: Options, *, cramped: bool) -> str | None:
    if cramped:
        return f"the memory budget held the rank at {result.rank}; raise it, or cap the rank"
    if result.converged:
        return None
    return (
        f"robust PCA did not converge in {count(result.iterations, 'iteration')}: the "
        f"residual is {result.residual:.2g} and the tolerance {options.tol:g}. Raise "
        "--max-iter or --tol (max_iter= or tol= in Python)."
    )
