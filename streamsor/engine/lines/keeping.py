"""Plans the kept copy of a sparse matrix, and makes the one pass that fills it.

The sweeps are planned only afterwards, since the copy's size is not known before the columns are
chosen. A stand-in of about that size shows beforehand whether they will fit the budget.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from streamsor.common.types import Array, DType, Shape
from streamsor.engine.blocks.block import BlockForm
from streamsor.engine.blocks.choosing import feed_of
from streamsor.engine.blocks.feed import Feed, Tally
from streamsor.engine.blocks.source_feed import SourceFeed
from streamsor.engine.blocks.sparse import SparseBlock
from streamsor.engine.blocks.sparse_feed import SparseFeed
from streamsor.engine.columns.statistics import Columns
from streamsor.engine.disk.filed import Shelf
from streamsor.engine.disk.records import recorded
from streamsor.engine.disk.writing import remove
from streamsor.engine.lines.copy import Room, SparseCopy, SparseTile, copy_traits
from streamsor.engine.lines.turning import Pile, pile, turned_tiles
from streamsor.engine.passes.opening import open_stream
from streamsor.engine.passes.partial import Partial
from streamsor.engine.passes.plan import BudgetError, Plan, plan_passes, plan_sweeps
from streamsor.engine.passes.preparing import SCAN_DEMAND
from streamsor.engine.passes.stream import Stream
from streamsor.engine.runtime.job import Job
from streamsor.engine.runtime.settings import Resources
from streamsor.engine.runtime.work import Work, Worker
from streamsor.engine.side import Side
from streamsor.engine.tiles.kept import FOLDER, room_for_copy
from streamsor.matrix.needs import Ranking
from streamsor.matrix.operator import Operator, view_of
from streamsor.matrix.stack import Stack
from streamsor.sources.sparse.lines import INDEX, Lines, places_of
from streamsor.sources.sparse.source import SparseSource
from streamsor.storage.buffers import Buffers

# Turning costs about as much as three sweeps. It pays if the lines are this many times as long as
# they are many, and the short basis would be far larger than the cache.
_TURNED_ASPECT = 4
_LEAST_TURNED = 2**14
_TURNED_ENTRIES = 2**20  # in one tile, unless the budget holds fewer
_TURNING_COPIES = 3  # of a tile's entries, while it is put together
_PILES = "piles"  # their folder in scratch
_PILES_SHARE = 0.6  # of the copy's memory; they lie beside the tiles while those are made


@dataclass(frozen=True, kw_only=True)
class SparseCopyPlan:
    feed: SourceFeed  # stands for the copy, in planning
    sweeps: Plan
    filling: Plan
    smaller: bool  # the copy is turned or has lost columns, so that sweeps are much cheaper
    room: int  # the most memory that the copy may take
    memory_bytes: int  # these two are estimates
    scratch_bytes: int


def plan_sparse_copy(
    operator: Operator, vectors: int, dtype: DType, resources: Resources, *, on_disk: bool
) -> SparseCopyPlan:
    reading = feed_of(operator)
    assert isinstance(reading, SparseFeed)
    source, (rows, columns) = reading.source, operator.shape
    kept = _columns_kept(operator)
    side = _side_for((rows, kept), reading.side)
    entries = source.entries * kept // columns
    stand_in = _Unfilled(
        source, (rows, kept), int(side is Side.COLUMNS), entries, turned=side is not reading.side
    )
    feed = SparseFeed(stand_in, Stack(shape=stand_in.shape))
    sweeps, filling = _both(
        partial(plan_sweeps, feed, vectors, dtype, resources),
        partial(plan_passes, reading, SCAN_DEMAND, resources),
    )
    room = 0
    if not on_disk:
        room = max(0, min(room_for_copy(sweeps, vectors, dtype), filling.room))
    held = min(room if side is reading.side else int(room * (1 - _PILES_SHARE)), stand_in.nbytes)
    return SparseCopyPlan(
        feed=feed,
        sweeps=replace(sweeps, room=sweeps.room - held),
        filling=filling,
        smaller=side is not reading.side or 2 * kept <= columns,
        room=room,
        memory_bytes=held,
        scratch_bytes=stand_in.nbytes - held,
    )


def _both(*planners: Callable[[], Plan]) -> list[Plan]:
    """Their plans, or else the refusal whose least budget would do for all."""
    plans, refusals = [], []
    for planner in planners:
        try:
            plans.append(planner())
        except BudgetError as refusal:
            refusals.append(refusal)
    if refusals:
        raise max(refusals, key=lambda refusal: refusal.least)
    return plans


def _columns_kept(operator: Operator) -> int:
    view = view_of(operator)
    kept = operator.shape[1] if view.masked is None else int((~view.masked).sum())
    return min([kept, *(need.count for need in view.needs if isinstance(need, Ranking))])


def _side_for(shape: tuple[int, int], stored: Side) -> Side:
    length, width = stored.order(*shape)
    turns = width >= max(_TURNED_ASPECT * length, _LEAST_TURNED)
    return stored.order(Side.COLUMNS, Side.ROWS)[0] if turns else stored


class _Unfilled(SparseSource):
    """What the copy will be to a plan: so many entries, evenly spread."""

    def __init__(
        self, source: SparseSource, shape: Shape, axis: int, entries: int, *, turned: bool
    ):
        ends = np.linspace(0, entries, shape[axis] + 1).astype(np.int64)
        traits = copy_traits(ends.nbytes + source.traits.resident)
        super().__init__(source.name, shape, source.dtype, traits, axis=axis, ends=ends)
        self.set_entry_bytes(self.dtype.itemsize + INDEX.itemsize)
        self.longest = self.width if turned else min(self.width, source.longest)

    def lines(self, part: slice, buffers: Buffers) -> Lines:
        raise AssertionError("a stand-in is never read")


@dataclass(frozen=True, kw_only=True)
class Kept:
    operator: Operator  # the copy, which has only the columns that count
    numbers: Array | None  # those columns' numbers in the user's matrix, if it has others too
    filled_by: Stream

    def stream(self, plan: Plan, dtype: DType) -> Stream:
        """A stream over the copy, whose passes are counted after those that made it."""
        a, feed = self.filled_by, feed_of(self.operator)
        questions = replace(
            a.columns.questions, stack=feed.stack, side=plan.side, masked=None, numbers=self.numbers
        )
        return Stream(a.job, plan, dtype, feed, ledger=a.ledger, columns=Columns(dtype, questions))


@contextmanager
def keep_sparse(job: Job, operator: Operator, plan: SparseCopyPlan, dtype: DType) -> Iterator[Kept]:
    """Read `operator` once, after any passes that its steps need."""
    turns = plan.sweeps.side is not plan.filling.side
    shelf = _shelf(job, FOLDER, plan.scratch_bytes)
    with open_stream(job, operator, plan.filling, dtype) as a:
        masked, (rows, columns) = a.columns.missing, operator.shape
        numbers = None if masked is None else np.flatnonzero(~masked)
        shape = rows, columns if numbers is None else len(numbers)
        a.label = f"pass {a.passes + 1}, keeping a copy"
        tiles = (
            _turned(a, plan, shelf, numbers) if turns else _fill(a, plan.room, shelf, numbers).tiles
        )
        a.ledger.passes -= 1  # filling a copy is not one of the method's walks
        a.ledger.leave_source()
    job.runner.drop_buffers()
    copy = SparseCopy(
        a.ledger.name, shape, operator.dtype, int(plan.sweeps.side is Side.COLUMNS), tiles
    )
    copy.traits.resident += view_of(operator).source.traits.resident
    del tiles
    yield Kept(operator=Operator(copy, 0), numbers=numbers, filled_by=a)
    copy.free_memory()  # the result may need it
    job.room += copy.held


def _shelf(job: Job, name: str, nbytes: int) -> Shelf:
    return Shelf(
        folder=job.folder(name, nbytes, numbered=False), durable=job.checkpoint is not None
    )


def _turned(
    a: Stream, plan: SparseCopyPlan, shelf: Shelf, numbers: Array | None
) -> list[SparseTile]:
    piles = _shelf(a.job, _PILES, 3 * plan.scratch_bytes // 2)
    filled = _fill(a, int(plan.room * _PILES_SHARE), piles, numbers, turns=True)
    assert filled.lengths is not None and piles.folder
    a.job.runner.drop_buffers()
    by_columns = a.plan.side is Side.COLUMNS
    dtype = plan.feed.source.dtype
    # The memory that filling worked in is free by now.
    free = max(a.plan.working - plan.feed.source.traits.resident, 1) / a.job.workers
    entries = free / (_TURNING_COPIES * (dtype.itemsize + 2 * INDEX.itemsize))
    tiles = turned_tiles(
        a.job,
        filled.piles,
        filled.lengths,
        width=len(numbers) if by_columns and numbers is not None else a.shape[0],
        dtype=dtype,
        entries=min(_TURNED_ENTRIES, math.ceil(entries)),
        memory=int(plan.room * (1 - _PILES_SHARE)),
        shelf=shelf,
    )
    remove(piles.folder)
    return tiles


@recorded
@dataclass(kw_only=True)
class Filled(Partial):
    tiles: list[SparseTile] = field(default_factory=list)
    piles: list[Pile] = field(default_factory=list)
    lengths: Array | None = None  # of the turned lines


@dataclass(frozen=True, kw_only=True)
class _Filling:
    feed: Feed
    form: BlockForm
    numbers: Array | None
    turns: bool
    shelf: Shelf
    memory: float  # for each task


def _fill(
    a: Stream, memory: int, shelf: Shelf, numbers: Array | None, *, turns: bool = False
) -> Filled:
    runs = a.plan.runs
    shared = _Filling(
        feed=a.feed,
        form=a.form,
        numbers=numbers,
        turns=turns,
        shelf=shelf,
        memory=memory / len(runs),
    )
    filled = a.run(Work(leaf=_leaf, merge=_merge, shared=shared, items=runs), f"lines {turns}")
    assert isinstance(filled, Filled)
    return filled


def _leaf(shared: _Filling, run: slice, worker: Worker) -> Partial:
    form, numbers, room = shared.form, shared.numbers, Room(shared.memory, shared.shelf)
    filled = Filled(tally=Tally())
    by_rows = form.side is Side.ROWS
    places = places_of(numbers, form.width) if numbers is not None and by_rows else None
    for block in shared.feed.blocks(run, form, worker, filled.tally):
        assert isinstance(block, SparseBlock)
        lines, first = block.lines, block.rows.start
        if numbers is None:
            lines = lines if shared.turns else lines.copy()
        elif places is not None:
            lines = lines.narrowed(places, len(numbers))
        else:
            first, last = np.searchsorted(numbers, (first, block.rows.stop)).tolist()
            if first == last:
                continue
            lines = lines.picked(numbers[first:last] - block.rows.start)
        if not shared.turns:
            filled.tiles.append(room.tile(lines))
            continue
        turned = lines.turned()
        filled.piles.append(pile(turned, first, room))
        filled.lengths = _added(filled.lengths, turned.lengths)
    return filled


def _added(first: Array | None, second: Array | None) -> Array | None:
    return second if first is None else first if second is None else first + second


def _merge(shared: _Filling, first: Partial, second: Partial) -> Partial:
    assert isinstance(first, Filled) and isinstance(second, Filled)
    return Filled(
        tally=first.tally.merged(second.tally),
        tiles=first.tiles + second.tiles,
        piles=first.piles + second.piles,
        lengths=_added(first.lengths, second.lengths),
    )
