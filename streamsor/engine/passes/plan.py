"""Turns a memory budget into the sizes of a pass, its workers, and room for what is kept.

A *band* is what one read fetches, aligned to the source's grain. A *block* is the rows of a band
that are multiplied together, a *strip* the columns of a block that are converted together, and
a *run* the consecutive bands that one task walks.

A checkpoint's bases fit only the runs that made them, so a change to how runs are cut needs a new
checkpoint format version.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from streamsor.common.errors import InputError
from streamsor.common.text import format_size
from streamsor.common.types import Array, DType
from streamsor.engine.blocks.block import BlockForm
from streamsor.engine.blocks.dask_input import dask_runs
from streamsor.engine.blocks.source_feed import SourceFeed
from streamsor.engine.blocks.sparse_feed import SparseFeed
from streamsor.engine.kernels.products import suits
from streamsor.engine.runtime.settings import Resources
from streamsor.engine.side import Side
from streamsor.sources.source import ReadCost

BLOCK_BYTES = 2 * 2**20  # such a block stays in the last-level cache between its two products
# The compiled product fetches a block during the arithmetic, so the block need not fit the cache.
# Longer blocks then mean fewer turns at the GIL, as long as their rows of the basis do fit.
LONG_BLOCK_BYTES = 32 * 2**20
_BLOCK_BASIS_BYTES = 2**19
_LONG_BAND_BYTES = 16 * 2**20
STRIP_BYTES = 3 * 2**20
# With l vectors and b rows, carrying C costs l / b of a product. So b is several times l.
ROWS_PER_VECTOR = 8
RUN_BYTES = 16 * 2**20  # of the long basis; a longer run only adds to what a lost task repeats
_MOST_RUNS_PER_WORKER = 10
_ROWS_PER_MERGE = 100  # for each vector; a merge then costs little beside the run's products
_CLUSTER_RUN_ENTRIES = 2**28  # a task on a cluster costs some 10 ms, so it should last far longer
# Short bases that live beside the workers' own: the one being multiplied, a merge, and a QR's two.
SHORT_BASES = 4
# Copies of a run's rows of the long basis: its own, the one it is set against, and a sum's term.
LONG_BASES = 3
# For each of the user's columns: its mean, spread and scale in double precision.
_STATISTICS_BYTES = 24
# Each product with a sparse block goes over the whole short basis. So a block has this many entries
# for each of its columns, within the next two bounds.
_ENTRIES_PER_COLUMN = 128
_LEAST_ENTRIES, _MOST_ENTRIES = 2**20, 2**23
_MOST_SPARSE_ROWS = 2**14  # unless the columns ask for more
# A sparse block's temporaries: copies of its values in double precision, and bytes for each column.
_SPARSE_COPIES, _SPARSE_COLUMN_BYTES = 3, 128


@dataclass(frozen=True, kw_only=True)
class Plan:
    side: Side
    width: int  # the columns of the streamed matrix
    row_bytes: int  # of one of its rows, as stored
    runs: list[slice]
    band: int  # in rows
    block: int  # in rows
    strip: int  # in columns
    workers: int
    working: int  # the bytes that a pass needs
    room: int  # the bytes that are left for bases; what exceeds them goes to scratch
    basis_bytes: int = 0  # the part of `working` that is for the bases of the pass in hand
    fixed_runs: bool = False  # each run is a chunk of a Dask array, so no task can walk two
    # A first pass that learns walks these groups of runs, and not `runs`. See `windows.py`.
    windows: Sequence[list[slice]] = ()

    @property
    def length(self) -> int:
        return self.runs[-1].stop

    @property
    def run_bytes(self) -> list[int]:
        return self.bytes_of(self.runs)

    def bytes_of(self, runs: list[slice]) -> list[int]:
        return [(run.stop - run.start) * self.row_bytes for run in runs]

    def form(self, dtype: DType) -> BlockForm:
        return BlockForm(
            side=self.side,
            width=self.width,
            band=self.band,
            block=self.block,
            strip=self.strip,
            dtype=dtype,
            cuts=self._cuts() if self.windows else None,
        )

    def _cuts(self) -> Array:
        starts = [np.arange(run.start, run.stop, self.band) for run in self.runs]
        others = [run.start for window in self.windows for run in window]
        return np.union1d(np.concatenate(starts), others)


@dataclass(frozen=True, kw_only=True)
class Demand:
    """What the passes will do with each block."""

    vectors: int  # the columns of the widest basis
    itemsize: int  # of the working precision
    block_copies: int = 0  # copies of a whole block that a task keeps, in working precision
    block_bytes: int = 0  # a stored size that blocks should reach if there is room
    band_bytes: int = 0  # and the same for bands
    squares: int = 0  # numbers that a short basis has for each column, beside the vectors
    column_bytes: int = 0  # for each of the user's columns, beside the usual statistics


def plan_sweeps(
    feed: SourceFeed, vectors: int, dtype: DType, resources: Resources, *, long_bands: bool = False
) -> Plan:
    """The plan for passes that do little but multiply by bases of so many vectors.

    With `long_bands`, a band of plain data is long enough to be mapped, however narrow its rows.
    """
    nbytes, spare = 0, resources.memory // (8 * resources.threads)
    if resources.compiled and suits(feed.source.dtype, dtype) and not isinstance(feed, SparseFeed):
        rows = _BLOCK_BASIS_BYTES // (vectors * dtype.itemsize)
        nbytes = min(LONG_BLOCK_BYTES, rows * feed.row_bytes, spare)
    demand = Demand(vectors=vectors, itemsize=dtype.itemsize, block_bytes=nbytes)
    plain = feed.source.traits.read_cost is ReadCost.PLAIN and not isinstance(feed, SparseFeed)
    if long_bands and plain:
        demand = replace(demand, band_bytes=min(_LONG_BAND_BYTES, spare))
    return plan_passes(feed, demand, resources)


def plan_passes(feed: SourceFeed, demand: Demand, resources: Resources) -> Plan:
    """The fastest plan that fits the budget."""
    for plan in _plans(feed, demand, resources):
        # Blocks shrink to leave room for bases, but not so far that the QR outweighs the products.
        may_shrink = plan.band > max(feed.grain, demand.vectors)
        if plan.room >= (resources.memory // 8 if may_shrink else 0):
            return plan
    raise too_small(feed, resources.memory, least_memory(feed, demand, resources))


def least_memory(feed: SourceFeed, demand: Demand, resources: Resources) -> int:
    plans = _plans(feed, replace(demand, block_bytes=0, band_bytes=0), resources)
    return min(plan.working for plan in plans if plan.band <= feed.grain)


class BudgetError(InputError):
    least = 0.0  # the budget that would do


def too_small(feed: SourceFeed, memory: int, least: float) -> BudgetError:
    source = feed.source
    one_read = feed.grain * feed.row_bytes + source.traits.overhead + source.traits.resident
    remedy = "lower the rank"
    if isinstance(feed, SparseFeed):
        if feed.width > feed.length:
            remedy += f", or store the matrix as {'CSR' if feed.side is Side.COLUMNS else 'CSC'}"
    elif 2 * one_read > least:
        remedy = "rewrite the input in smaller chunks with `streamsor convert`"
    error = BudgetError(
        f"a memory budget of {format_size(memory)} is too small for {source.name}: it needs "
        f"at least {format_size(least)}. Raise --memory (memory= in Python), or {remedy}."
    )
    error.least = least
    return error


def even_runs(length: int, *, band: int, grain: int, tasks: int, longest: int) -> list[slice]:
    """Runs of whole grains, as equal as can be: a multiple of `tasks`, or one for each band."""
    bands, grains = math.ceil(length / band), math.ceil(length / grain)
    rounds = math.ceil(bands / (max(1, longest // band) * tasks))
    number = min(bands, rounds * tasks)
    edges = [min(length, grain * (grains * i // number)) for i in range(number + 1)]
    return list(map(slice, edges, edges[1:]))


def waiting_sums(runs: int, workers: int) -> int:
    """Each level of the tree of merges may hold one finished sum that waits for its neighbour."""
    return math.ceil(math.log2(max(1, runs / workers)))


@dataclass(frozen=True, kw_only=True)
class _Choice:
    workers: int
    band: int
    block: int


def _plans(feed: SourceFeed, demand: Demand, resources: Resources) -> Iterator[Plan]:
    """Plans from the fastest to the smallest. Bands get shorter before a worker is given up."""
    if feed.source.traits.sequential:
        resources = replace(resources, threads=1, processes=1)
    vectors = demand.vectors
    if isinstance(feed, SparseFeed):
        blocks, comfortable = _sparse_block(feed, demand, resources)
    else:
        cached = BLOCK_BYTES // ((feed.width + 4 * vectors) * demand.itemsize)
        usual = max(cached, ROWS_PER_VECTOR * vectors)
        blocks = list(dict.fromkeys([max(usual, demand.block_bytes // feed.row_bytes), usual]))
        comfortable = max(feed.comfortable, demand.band_bytes // feed.row_bytes)
    choices = [
        _Choice(workers=workers, band=band, block=block)
        for workers in range(resources.threads, 0, -1)
        for block in blocks
        for band in _bands(feed, max(block, comfortable), workers * resources.processes)
    ]
    # Bands shorter than this cost more than a worker is worth, so they are tried last.
    stunted = min(vectors // 4, choices[0].band)
    # The extra vector is the column of ones that centring may add.
    demand = replace(demand, vectors=max(vectors, 1) + 1)
    for choice in sorted(choices, key=lambda choice: choice.band < stunted):
        for run_bytes in (RUN_BYTES, RUN_BYTES // 8, RUN_BYTES // 64):
            yield _plan(feed, demand, resources, choice, run_bytes)


def _sparse_block(feed: SparseFeed, demand: Demand, resources: Resources) -> tuple[list[int], int]:
    """The rows of a block and of a comfortable band, which leave most of the budget to the rest."""
    per_row = feed.entries_per_row
    wanted = min(_ENTRIES_PER_COLUMN * feed.width, _MOST_ENTRIES) / per_row
    rows = max(wanted, min(_LEAST_ENTRIES / per_row, _MOST_SPARSE_ROWS))
    row_bytes = feed.row_bytes * feed.copies + 8 * _SPARSE_COPIES * per_row
    row_bytes += (LONG_BASES + 4) * demand.vectors * demand.itemsize
    most = max(1, int(resources.memory / (4 * resources.threads * row_bytes)))
    return [min(math.ceil(rows), most)], min(feed.comfortable, most)


def _bands(feed: SourceFeed, ideal: int, tasks: int) -> list[int]:
    """Band sizes in rows, from the best to the smallest."""
    if feed.source.dask_array() is not None:
        return [feed.grain]
    grains = math.ceil(feed.length / feed.grain)
    # Every task should get work, and the same amount, unless the whole matrix is one small block.
    tiny = feed.length * feed.row_bytes < BLOCK_BYTES // 4
    share = grains if tiny else math.ceil(grains / tasks)
    bands_each = math.ceil(share / max(1, round(ideal / feed.grain)))
    sizes = [math.ceil(share / bands_each)]
    while sizes[-1] > 1:
        sizes.append(sizes[-1] * 2 // 3)
    return [min(size * feed.grain, feed.length) for size in sizes]


def _plan(
    feed: SourceFeed, demand: Demand, resources: Resources, choice: _Choice, run_bytes: int
) -> Plan:
    """Complete a choice, and add up the memory that it needs."""
    traits, width, itemsize = feed.source.traits, feed.width, demand.itemsize
    band, workers, basis_row = choice.band, choice.workers, demand.vectors * itemsize
    # The blocks of a band are made equal, and a multiple of 16 rows.
    blocks = max(1, band // min(band, choice.block))
    block = min(band, 16 * math.ceil(band / blocks / 16))
    strip = width
    if block * width * itemsize > 8 * BLOCK_BYTES:
        strip = max(256, STRIP_BYTES // (block * itemsize))
    tasks = workers * resources.processes
    tasks *= _runs_each(feed, demand.vectors, tasks, cluster=resources.cluster)
    runs = dask_runs(feed) or even_runs(
        feed.length, band=band, grain=feed.grain, tasks=tasks, longest=run_bytes // basis_row
    )

    reading = band * feed.row_bytes * feed.copies * (1 + traits.latent) + traits.overhead
    # The three further rows are the adjustment's table.
    converted = (block + demand.vectors) * strip + (demand.block_copies * block + 3) * width
    if isinstance(feed, SparseFeed):
        longest = max(band, run_bytes // basis_row)
        runs = feed.balanced(runs, row_cost=demand.vectors, longest=longest)
        strip = min(width, max(1, min(STRIP_BYTES, band * feed.row_bytes) // (block * itemsize)))
        reading += feed.source.longest * feed.source.entry_bytes
        entries = max(band * feed.entries_per_row, feed.source.longest)
        # The kernel packs the block's rows of both bases, and SciPy makes copies of them.
        beside = (2 * width + 2 * block) * basis_row + _SPARSE_COLUMN_BYTES * width
        converted = math.ceil((8 * _SPARSE_COPIES * entries + beside) / itemsize)
    longest_run = max(run.stop - run.start for run in runs)
    long = (LONG_BASES * longest_run + 2 * block) * basis_row
    each_worker = reading + converted * itemsize + long
    short_row = basis_row + demand.squares * itemsize
    short = (SHORT_BASES + workers + waiting_sums(len(runs), workers)) * width * short_row
    statistics = (_STATISTICS_BYTES + demand.column_bytes) * feed.stack.matrix_shape[1]
    working = int(workers * each_worker + short + statistics + traits.resident)
    return Plan(
        side=feed.side,
        width=width,
        row_bytes=feed.row_bytes,
        runs=runs,
        band=band,
        block=block,
        strip=strip,
        workers=min(workers, len(runs)),
        working=working,
        room=resources.memory - working,
        fixed_runs=feed.source.dask_array() is not None,
        basis_bytes=short + workers * long,
    )


def _runs_each(feed: SourceFeed, vectors: int, tasks: int, *, cluster: bool) -> int:
    """More runs for each worker even out cores of unequal speed, if they are cheap to merge."""
    if tasks == 1:
        return 1
    rows = feed.length / tasks
    worthwhile = rows / (_ROWS_PER_MERGE * vectors)
    if cluster:
        worthwhile = min(worthwhile, rows * feed.entries_per_row / _CLUSTER_RUN_ENTRIES)
    return min(max(int(worthwhile), 1), _MOST_RUNS_PER_WORKER)
