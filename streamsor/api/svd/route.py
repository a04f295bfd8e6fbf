"""Chooses the route of an SVD: whether it keeps a copy, how it starts, and the plan for that."""

import math
import os
import shutil
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import psutil

from streamsor.algorithms.svd.krylov.start import Start, best_start
from streamsor.api.svd.methods import METHODS
from streamsor.api.svd.request import Request, Wishes
from streamsor.common.types import DType
from streamsor.engine.blocks.choosing import feed_of
from streamsor.engine.blocks.source_feed import SourceFeed
from streamsor.engine.blocks.sparse_feed import SparseFeed
from streamsor.engine.lines.keeping import SparseCopyPlan, plan_sparse_copy
from streamsor.engine.passes.plan import BudgetError, Plan, plan_sweeps
from streamsor.engine.passes.squaring import gram_fits
from streamsor.engine.passes.windows import with_windows
from streamsor.engine.runtime.job import Job
from streamsor.engine.runtime.settings import Resources
from streamsor.engine.side import searching_side
from streamsor.engine.tiles import kept
from streamsor.engine.tiles.kept import CopyPlan, plan_copy
from streamsor.matrix.operator import Operator, source_of, step_passes
from streamsor.sources.source import ReadCost
from streamsor.sources.sparse.source import SparseSource

_LEAST_SHARED = 2e7  # multiplications in a pass; threads would take longer to wake than fewer do
_DISK_SHARE = 0.5  # of the free space, the most that a copy takes unless it was asked for
# A quick codec is faster than a disk, so its copy is worthwhile only while the system can cache it.
_PAGE_CACHE_SHARE = 0.5
_GRAM_SHARE = 4  # the Gram matrices of a sparse matrix may take one part in so many of the budget


@dataclass(frozen=True, kw_only=True)
class Route:
    start: Start
    feed: SourceFeed  # the plan, and any later one, is made for this
    plan: Plan
    copy: CopyPlan | SparseCopyPlan | None


def sketch_vectors(operator: Operator, request: Request) -> int:
    return min(request.k + request.oversample, *operator.shape)


def route_in(job: Job, operator: Operator, request: Request, wishes: Wishes, dtype: DType) -> Route:
    if job.checkpoint and job.checkpoint.outdated:
        # Its records are those of a random start, and of a plan for the source itself.
        feed = feed_of(operator)
        plan = plan_sweeps(feed, _widest(operator, request), dtype, job.resources)
        return Route(start="random", feed=feed, plan=plan, copy=None)
    if job.resuming and wishes.cache is None:  # the free space may have changed since
        was_kept = os.path.isdir(os.path.join(job.scratch.root, kept.FOLDER))
        wishes = replace(wishes, cache=was_kept)
    return choose_route(
        operator,
        request,
        wishes,
        dtype,
        job.resources,
        on_disk=job.on_disk,
        scratch=lambda: job.scratch.root,
    )


def choose_route(
    operator: Operator,
    request: Request,
    wishes: Wishes,
    dtype: DType,
    resources: Resources,
    *,
    on_disk: bool,
    scratch: Callable[[], str],
) -> Route:
    """`scratch` gives the folder whose free space counts. It is called only if that matters."""
    widest = _widest(operator, request)
    if math.prod(operator.shape) * widest < _LEAST_SHARED and not resources.cluster:
        resources = replace(resources, threads=1)
    refusals: list[BudgetError] = []
    copy: CopyPlan | SparseCopyPlan | None = None
    if _may_copy(operator, request, wishes):
        try:
            copy = _worthwhile_copy(operator, widest, dtype, resources, wishes, on_disk, scratch)
        except BudgetError as refusal:
            if wishes.cache:
                raise
            refusals.append(refusal)
    if copy:
        feed, plan = copy.feed, copy.sweeps
    else:
        feed, plan = _direct(operator, request, wishes, dtype, resources, refusals)
    route = Route(start="random", feed=feed, plan=plan, copy=copy)
    return started(route, operator, request, dtype, resources)


def started(
    route: Route, operator: Operator, request: Request, dtype: DType, resources: Resources
) -> Route:
    """The route with the start that suits it, and with that start's windows in its plan."""
    feed, plan, copy = route.feed, route.plan, route.copy
    start: Start = "random"
    vectors = min(sketch_vectors(operator, request), feed.length, feed.width)
    if request.method == "krylov":
        passes = request.passes - request.scale - step_passes(operator)
        start = _start(feed, request.k, vectors, passes, dtype, resources)
    if start == "learning":
        plan = with_windows(plan, feed, vectors, resources.processes)
        start = "learning" if plan.windows else "random"
    return Route(start=start, feed=feed, plan=plan, copy=copy and replace(copy, sweeps=plan))


def _start(
    feed: SourceFeed, rank: int, vectors: int, passes: int, dtype: DType, resources: Resources
) -> Start:
    shape, fits = (feed.length, feed.width), gram_fits(feed.width, vectors, dtype)
    if not isinstance(feed, SparseFeed):
        return best_start(shape, rank, vectors, passes, may_square=fits)
    # Squaring sparse rows is cheap at widths whose Gram matrix has to come out of the budget.
    fits = fits or gram_fits(feed.width, vectors, dtype, spare=resources.memory // _GRAM_SHARE)
    return best_start(
        shape, rank, vectors, passes, may_square=fits, lengths=np.diff(feed.source.ends)
    )


def _may_copy(operator: Operator, request: Request, wishes: Wishes) -> bool:
    traits = source_of(operator).traits
    if traits.read_once or wishes.cache is not None:
        return bool(wishes.cache) and not traits.read_once
    # A caller who counts passes gets exactly those.
    open_ended = request.method == "krylov" and bool(request.tol) and not wishes.counts_passes
    sparse = isinstance(source_of(operator), SparseSource)
    return open_ended and (sparse or traits.read_cost > ReadCost.PLAIN)


def _worthwhile_copy(
    operator: Operator,
    vectors: int,
    dtype: DType,
    resources: Resources,
    wishes: Wishes,
    on_disk: bool,
    scratch: Callable[[], str],
) -> CopyPlan | SparseCopyPlan | None:
    cost = source_of(operator).traits.read_cost
    copy: CopyPlan | SparseCopyPlan
    if isinstance(source_of(operator), SparseSource):
        copy = plan_sparse_copy(operator, vectors, dtype, resources, on_disk=on_disk)
        cost = ReadCost.DEAR if copy.smaller else cost
    else:
        copy = plan_copy(operator, vectors, dtype, resources, on_disk=on_disk)
    if wishes.cache or (cost > ReadCost.PLAIN and _pays(copy.scratch_bytes, cost, scratch)):
        return copy
    return None


def _direct(
    operator: Operator,
    request: Request,
    wishes: Wishes,
    dtype: DType,
    resources: Resources,
    refusals: list[BudgetError],
) -> tuple[SourceFeed, Plan]:
    """The plan for passes over the source itself. `refusals` are those of the routes tried so far.

    Near its least budget a faster route may not fit where the plainest does, so that is tried last.
    """
    widest, plainest = _widest(operator, request), feed_of(operator)
    one_is_exact = widest >= min(operator.shape) and not wishes.fits_gaps
    searches = request.method == "krylov" and not one_is_exact
    sides = [searching_side(plainest.source, plainest.stack)] if searches else []
    for side in dict.fromkeys([*sides, plainest.side]):
        feed = feed_of(operator, side)
        try:
            return feed, plan_sweeps(feed, widest, dtype, resources, long_bands=True)
        except BudgetError as refusal:
            refusals.append(refusal)
    raise min(refusals, key=lambda refusal: refusal.least)


def _widest(operator: Operator, request: Request) -> int:
    vectors = max(sketch_vectors(operator, request), request.second_sketch or 0)
    return vectors + METHODS[request.method].extra_vectors


def _pays(nbytes: int, cost: ReadCost, scratch: Callable[[], str]) -> bool:
    """Whether a copy that puts so many bytes in scratch is faster than its source."""
    if not nbytes:
        return True
    cached = nbytes <= _PAGE_CACHE_SHARE * psutil.virtual_memory().total
    if cost is ReadCost.QUICK_CODEC and not cached:
        return False
    return nbytes <= _DISK_SHARE * shutil.disk_usage(scratch()).free
