"""Turns a memory budget into the bands and workers of a pass over whole frames, and any copy."""

import math
import shutil
from collections.abc import Callable
from dataclasses import dataclass, replace

from streamsor.common.types import DType
from streamsor.engine.blocks.choosing import feed_of
from streamsor.engine.blocks.dask_input import dask_runs
from streamsor.engine.blocks.source_feed import SourceFeed
from streamsor.engine.passes.plan import (
    STRIP_BYTES,
    BudgetError,
    Plan,
    even_runs,
    plan_passes,
    too_small,
)
from streamsor.engine.runtime.settings import Resources
from streamsor.engine.side import WHOLE_FRAMES, Side
from streamsor.engine.tiles.copy import filling_demand
from streamsor.engine.tiles.kept import stand_in
from streamsor.matrix.operator import Operator
from streamsor.sources.source import ReadCost

_BAND_BYTES = 8 * 2**20
_LEAST_BAND = 4  # frames, which then share one read of the background
_RUNS_PER_WORKER = 4
_UNCOMFORTABLE = 32  # a band this many times shorter than a comfortable one reads across the grain


@dataclass(frozen=True, kw_only=True)
class Needs:
    """The memory of a visitor, in bytes."""

    frame: int  # for each frame of a band
    task: int
    shared: int  # the least that all the tasks need together


@dataclass(frozen=True, kw_only=True)
class FramePlan:
    walks: Plan  # its room is what the copy leaves
    copy: int | None = None  # the bytes of a kept copy that are in memory, if there is a copy
    filling: Plan | None = None  # a pass of its own that fills the copy, if the first walk cannot


def plan_frames(
    operator: Operator,
    dtype: DType,
    resources: Resources,
    needs: Needs,
    *,
    cache: bool | None,
    on_disk: bool,
    scratch: Callable[[], str],
) -> FramePlan:
    """By default a copy is kept only where it spares much: for a URL, for frames that are stored
    across their chunks, and for compressed data that fit in memory."""
    feed = feed_of(operator, WHOLE_FRAMES)
    traits, nbytes = feed.source.traits, feed.length * feed.row_bytes
    may_turn = cache is not False and not traits.rows_only and feed.source.dask_array() is None
    filling = None
    try:
        walks = _walks(feed, dtype, resources, needs)
        across = not traits.steady and walks.band < min(
            feed.comfortable // _UNCOMFORTABLE, feed.length // resources.threads
        )
    except BudgetError as refusal:
        if not may_turn or feed.grain == 1:
            raise
        try:
            walks, across = _walks(stand_in(operator, WHOLE_FRAMES), dtype, resources, needs), True
        except BudgetError:
            raise refusal from None
    if across and may_turn:
        walks = _walks(stand_in(operator, WHOLE_FRAMES), dtype, resources, needs)
        filling = plan_passes(feed_of(operator, Side.COLUMNS), filling_demand(dtype), resources)

    spare = min(walks.room - needs.shared, (filling or walks).room) // 2
    in_memory = nbytes if nbytes <= spare and not on_disk else 0
    if cache is None and not filling:
        cache = traits.read_cost is ReadCost.DEAR and bool(in_memory)
        if traits.fetched and not cache:
            cache = 2 * nbytes <= shutil.disk_usage(scratch()).free
    if not (cache or filling):
        return FramePlan(walks=walks)
    walks = replace(walks, room=walks.room - in_memory)
    return FramePlan(walks=walks, copy=in_memory, filling=filling)


def _walks(feed: SourceFeed, dtype: DType, resources: Resources, needs: Needs) -> Plan:
    """Bands shrink until they leave most of the budget, and only then is a worker given up."""
    traits, grain = feed.source.traits, feed.grain
    if traits.sequential:
        resources = replace(resources, threads=1, processes=1)
    each_frame = feed.row_bytes * feed.copies * (1 + traits.latent) + needs.frame
    fixed = traits.overhead + needs.task + min(STRIP_BYTES, feed.width * dtype.itemsize)
    room = resources.memory - traits.resident
    least = traits.resident + fixed + grain * each_frame + needs.shared
    if resources.memory < least:
        raise too_small(feed, resources.memory, least)
    workers = min(resources.threads, int((room - needs.shared) // (fixed + grain * each_frame)))
    tasks = workers * resources.processes
    ideal = max(_BAND_BYTES // feed.row_bytes, _LEAST_BAND, feed.comfortable)
    share = min(room / 2, room - needs.shared) / workers - fixed
    rows = min(ideal, math.ceil(feed.length / tasks), share / (each_frame + 1))
    band = grain * max(1, int(rows // grain)) if feed.source.dask_array() is None else grain
    runs = dask_runs(feed) or even_runs(
        feed.length,
        band=band,
        grain=grain,
        tasks=tasks * _RUNS_PER_WORKER if tasks > 1 else 1,
        longest=feed.length + band,
    )
    workers = min(workers, len(runs))
    working = int(traits.resident + workers * (fixed + band * each_frame))
    return Plan(
        side=feed.side,
        width=feed.width,
        row_bytes=feed.row_bytes,
        runs=runs,
        band=band,
        block=band,
        strip=max(1, min(STRIP_BYTES // dtype.itemsize, feed.width) // band),
        workers=workers,
        working=working,
        room=resources.memory - working,
        fixed_runs=feed.source.dask_array() is not None,
    )
