"""The route of a fit around gaps: that of an ordinary SVD, planned for its larger sums."""

import math
from copy import copy
from dataclasses import replace

from streamsor.api.svd.request import Request, Wishes
from streamsor.api.svd.route import Route, route_in, started
from streamsor.common.types import DType
from streamsor.engine.blocks.choosing import feed_of
from streamsor.engine.gaps.plan import plan_regressions
from streamsor.engine.passes.plan import BudgetError, Plan, too_small
from streamsor.engine.runtime.job import Job
from streamsor.engine.side import longer_side
from streamsor.engine.tiles.kept import CopyPlan
from streamsor.matrix.operator import Operator, source_of

_FOR_GROWTH = 3  # while the rank is open, a copy leaves one part in so many of the budget


def first_route(
    job: Job, operator: Operator, request: Request, wishes: Wishes, dtype: DType
) -> Route:
    """A refusal names a budget that is enough both for the ordinary route and for the sums."""
    trial = copy(job)
    while True:
        try:
            route = _either_side(trial, operator, request, wishes, dtype)
            break
        except BudgetError as refusal:
            memory = max(math.ceil(refusal.least), trial.resources.memory * 101 // 100 + 1)
            trial.resources = replace(job.resources, memory=memory)
    if trial.resources is not job.resources:
        raise too_small(feed_of(operator), job.resources.memory, trial.resources.memory)
    return route


def _either_side(
    job: Job, operator: Operator, request: Request, wishes: Wishes, dtype: DType
) -> Route:
    """Data that are streamed along their shorter side get a copy, if nothing else fits."""
    route, grows = route_in(job, operator, request, wishes, dtype), wishes.finds_rank
    try:
        return _with_room(job, operator, request, route, dtype, grows=grows)
    except BudgetError:
        turned = route.feed.side is not longer_side(operator.shape)
        if wishes.cache is not None or not turned or source_of(operator).traits.read_once:
            raise
    route = route_in(job, operator, request, replace(wishes, cache=True), dtype)
    return _with_room(job, operator, request, route, dtype, grows=grows)


def _with_room(
    job: Job, operator: Operator, request: Request, route: Route, dtype: DType, *, grows: bool
) -> Route:
    """The route, with as much of its copy in memory as the sums leave room for."""
    plan = _plan(job, request, route, dtype, job.resources.memory)
    if (kept := route.copy) is not None:
        assert isinstance(kept, CopyPlan)
        bases = 4 * plan.length * (request.k + request.oversample) * dtype.itemsize
        spare = plan.room - min(bases, plan.room // 2) - grows * job.resources.memory // _FOR_GROWTH
        held = min(kept.memory_bytes, max(spare, 0))
        filed = kept.scratch_bytes + kept.memory_bytes - held
        route = replace(route, copy=replace(kept, memory_bytes=held, scratch_bytes=filed))
        plan = replace(plan, room=plan.room - held)
    return started(replace(route, plan=plan), operator, request, dtype, job.resources)


def later_route(
    job: Job, operator: Operator, request: Request, route: Route, dtype: DType
) -> Route:
    """The same route for another rank."""
    memory = job.resources.memory - (route.copy.memory_bytes if route.copy else 0)
    plan = _plan(job, request, route, dtype, memory)
    return started(replace(route, plan=plan), operator, request, dtype, job.resources)


def _plan(job: Job, request: Request, route: Route, dtype: DType, memory: int) -> Plan:
    vectors, size = (
        min(request.k + request.oversample, route.feed.width),
        request.k + request.center,
    )
    resources = replace(job.resources, memory=memory)
    return plan_regressions(
        route.feed, vectors, dtype, resources, size=size, crosswise=True, census=True
    )
