"""The kept copy of an SVD: a source that is dear to read is read once, and then swept in tiles.

It is robust PCA's copy (`copy.py`), in the stored type. Like that, it is laid out to be streamed
along its longer side. A movie of large frames is thus swept by pixels, and its short basis has only
one entry for each frame.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from streamsor.common.types import Array, Box, DType, precise
from streamsor.engine.blocks.block import Block, BlockForm
from streamsor.engine.blocks.choosing import feed_of
from streamsor.engine.blocks.dense import blocks_of
from streamsor.engine.blocks.feed import Feed, Tally
from streamsor.engine.blocks.source_feed import SourceFeed
from streamsor.engine.columns.statistics import Columns
from streamsor.engine.passes.opening import open_stream
from streamsor.engine.passes.plan import (
    BudgetError,
    Demand,
    Plan,
    least_memory,
    plan_passes,
    plan_sweeps,
    too_small,
)
from streamsor.engine.passes.stream import Stream
from streamsor.engine.runtime.job import Job
from streamsor.engine.runtime.settings import Resources
from streamsor.engine.runtime.work import Worker
from streamsor.engine.side import Side, longer_side
from streamsor.engine.tiles.copy import Copy, filling_demand
from streamsor.engine.tiles.tiling import Tiling
from streamsor.matrix.operator import Operator, source_of
from streamsor.matrix.stack import Stack
from streamsor.sources.source import Source, Traits
from streamsor.storage.buffers import Buffers, stagger

FOLDER = "kept"  # in scratch
_KEPT_BASES = 4  # the copy leaves room in memory for the bases of so many sweeps


@dataclass(frozen=True, kw_only=True)
class CopyPlan:
    feed: SourceFeed  # stands for the copy, in planning
    sweeps: Plan
    # The plan for a pass that does nothing but fill the copy. None if the first sweep fills it.
    filling: Plan | None
    tiling: Tiling
    memory_bytes: int
    scratch_bytes: int


def plan_copy(
    operator: Operator, vectors: int, dtype: DType, resources: Resources, *, on_disk: bool
) -> CopyPlan:
    reading, side = feed_of(operator), longer_side(operator.shape)
    # A video must be decoded in order, and a URL is fetched fastest in long requests. Neither suits
    # the windows of a first sweep.
    traits = reading.source.traits
    in_one = reading.side is side and not (traits.sequential or traits.fetched)
    feed = reading if in_one else stand_in(operator, side)
    try:
        sweeps = plan_sweeps(feed, vectors, dtype, resources)
        filling = None if in_one else plan_passes(reading, filling_demand(dtype), resources)
    except BudgetError:
        least = least_memory(feed, Demand(vectors=vectors, itemsize=dtype.itemsize), resources)
        if not in_one:
            least = max(least, least_memory(reading, filling_demand(dtype), resources))
        raise too_small(reading, resources.memory, least) from None

    size = sweeps.band - stagger(sweeps.band, operator.dtype)
    tiling = Tiling(shape=operator.shape, side=side, size=size)
    spare = room_for_copy(sweeps, vectors, dtype)
    if filling:
        spare = min(spare, filling.room)
    nbytes = math.prod(operator.shape) * operator.dtype.itemsize
    tile_bytes = size * tiling.width * operator.dtype.itemsize
    held = 0 if on_disk else nbytes if nbytes <= spare else max(spare, 0) // tile_bytes * tile_bytes
    return CopyPlan(
        feed=feed,
        sweeps=replace(sweeps, room=sweeps.room - held),
        filling=filling,
        tiling=tiling,
        memory_bytes=held,
        scratch_bytes=nbytes - held,
    )


def stand_in(operator: Operator, side: Side) -> SourceFeed:
    """Stands for the operator's copy, in planning."""
    unfilled = _Unfilled(source_of(operator), operator.shape)
    return SourceFeed(unfilled, Stack(shape=operator.shape), side)


def room_for_copy(sweeps: Plan, vectors: int, dtype: DType) -> int:
    """The sweeps may yet go on in double precision, which doubles what they need."""
    bases = _KEPT_BASES * (sweeps.length + sweeps.width) * vectors * dtype.itemsize
    return sweeps.room - sweeps.working * (dtype != precise(dtype)) - min(bases, sweeps.room // 2)


@contextmanager
def open_kept(job: Job, operator: Operator, plan: CopyPlan, dtype: DType) -> Iterator[Stream]:
    """A stream that reads `operator` once, however many passes it makes."""
    copy = Copy(job, plan.tiling, operator.dtype, memory=plan.memory_bytes, name=FOLDER)
    with open_stream(job, operator, plan.filling or plan.sweeps, dtype) as a:
        fill_in_next_pass(a, copy)
        yield after_filling(a, plan.sweeps) if plan.filling else a
    copy.free_memory()  # the result may need it
    job.room += plan.memory_bytes


def fill_in_next_pass(a: Stream, copy: Copy) -> None:
    a.feed, a.filling = _Filling(inner=a.feed, copy=copy), _Kept(copy)


def after_filling(a: Stream, plan: Plan) -> Stream:
    """Make the pass that only fills the copy, and return the stream over that."""
    a.label = "pass 1, keeping a copy"
    a.read_through()  # one pass
    a.job.runner.drop_buffers()
    a.ledger.passes -= 1  # filling a copy is not one of the method's walks
    columns = Columns(a.dtype, replace(a.columns.questions, side=plan.side))
    return Stream(a.job, plan, a.dtype, a.feed, ledger=a.ledger, columns=columns)


class _Unfilled(Source):
    """What the copy will be to a plan: a plain matrix that can be cut anywhere."""

    def __init__(self, source: Source, shape: tuple[int, int]):
        super().__init__(source.name, shape, source.dtype, (1, 1), Traits())

    def read(self, box: Box, buffers: Buffers) -> Array:
        raise AssertionError("the copy is read through its feed")


@dataclass(frozen=True, kw_only=True)
class _Filling:
    inner: Feed
    copy: Copy

    def blocks(self, run: slice, form: BlockForm, worker: Worker, tally: Tally) -> Iterator[Block]:
        for block in self.inner.blocks(run, form, worker, tally):
            box = form.side.order(block.rows, slice(0, form.width))
            self.copy.write(box, form.side.orient(block.stored()))
            yield block


class _Kept:
    def __init__(self, copy: Copy):
        self._copy = copy

    def blocks(self, run: slice, form: BlockForm, worker: Worker, tally: Tally) -> Iterator[Block]:
        for rows, values in self._copy.bands(run, worker.buffers):
            yield from blocks_of(values, rows, form, worker)
            worker.pulse(values.nbytes)

    def sync(self) -> None:
        self._copy.sync()
