"""Turns a memory budget into block sizes, workers and room for what is kept.

A *band* is what one read fetches, aligned to chunks. A *block* is the rows of a band that
are multiplied together, a *tile* the columns of a block that are converted together, and a
*run* the consecutive bands that one task walks.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from streamsor.common.errors import InputError
from streamsor.common.text import format_size
from streamsor.common.types import DType, split
from streamsor.engine.blocks.view import View
from streamsor.engine.kernels.products import takes

BLOCK_BYTES = 2 * 2**20  # stays in the last-level cache between the two products
# The compiled product fetches a block during the arithmetic. Longer ones then mean
# fewer turns at the GIL, as long as their rows of the basis stay in the cache.
LONG_BLOCK_BYTES, _BLOCK_BASIS_BYTES = 32 * 2**20, 2**19
TILE_BYTES = 3 * 2**20
ROWS_PER_COLUMN = 8  # carrying costs l/b of a product, so b is several times l
RUN_BYTES = 16 * 2**20  # of the long basis; more only lengthens what a lost task repeats
_RUNS_PER_WORKER, _ROWS_PER_MERGE = 10, 100
_CLUSTER_RUN_ENTRIES = 2**28  # a task there costs some 10 ms, so it should last far longer
# Short bases that live beside the workers': the one being multiplied, a merge, and a QR's two.
SHORT_BASES = 4
# Copies of a run's rows of the long basis: its own, the one it is set against, and a sum's term.
LONG_BASES = 3


@dataclass(frozen=True)
class Resources:
    memory: int  # for one process
    threads: int  # in one process
    processes: int = 1
    cluster: bool = False


@dataclass(frozen=True)
class Plan:
    workers: int
    band: int
    block: int
    tile: int  # in columns
    runs: list[slice]
    working: int  # bytes that a pass needs
    room: int  # bytes left for bases that are kept; what exceeds it goes to scratch


@dataclass(frozen=True)
class _Needs:
    view: View
    columns: int
    itemsize: int
    row_copies: int
    block: int
    resources: Resources

    def _runs_each(self, tasks: int) -> int:
        """More runs even out cores of unequal speed, if their sums are cheap to merge."""
        rows = self.view.length / tasks
        worthwhile = rows / (_ROWS_PER_MERGE * self.columns)
        if self.resources.cluster:
            worthwhile = min(worthwhile, rows * self.view.width / _CLUSTER_RUN_ENTRIES)
        return 1 if tasks == 1 else min(max(int(worthwhile), 1), _RUNS_PER_WORKER)

    def plan(self, workers: int, band: int, run_bytes: int) -> Plan:
        view, source, basis_row = self.view, self.view.source, self.columns * self.itemsize
        block = min(band, self.block)
        block = min(band, 16 * math.ceil(band / max(1, band // block) / 16))
        tile = view.width
        if block * tile * self.itemsize > 8 * BLOCK_BYTES:
            tile = max(256, TILE_BYTES // (block * self.itemsize))
        if source.dask_array() is not None:
            runs = _lazy_runs(view)
        else:
            tasks = workers * self.resources.processes
            tasks *= self._runs_each(tasks)
            runs = even_runs(view.length, band, tasks, run_bytes // basis_row, view.step)
        run = max(part.stop - part.start for part in runs)
        reading = (
            band * view.row_bytes * view.copies * (1 + source.traits.latent)
            + source.traits.overhead
        )
        # Three rows more for the shifts and gains of the columns.
        converted = (block + self.columns) * tile + (self.row_copies * block + 3) * view.width
        worker = reading + converted * self.itemsize + (LONG_BASES * run + 2 * block) * basis_row
        # Each level of the reduction tree may hold one finished sum that waits for its sibling.
        waiting = math.ceil(math.log2(max(1, len(runs) / workers)))
        short = (SHORT_BASES + workers + waiting) * view.width * basis_row
        statistics = 24 * view.stack.matrix_shape[1]
        working = int(workers * worker + short + statistics + source.traits.resident)
        room = self.resources.memory - working
        return Plan(min(workers, len(runs)), band, block, tile, runs, working, room)


def ideal_block(width: int, columns: int, itemsize: int) -> int:
    return max(BLOCK_BYTES // ((width + 4 * columns) * itemsize), ROWS_PER_COLUMN * columns)


def even_runs(length: int, band: int, tasks: int, longest: int, step: int) -> list[slice]:
    """Runs of whole steps, as equal as can be, a multiple of `tasks` or one a band."""
    bands, steps = math.ceil(length / band), math.ceil(length / step)
    rounds = math.ceil(bands / (max(1, longest // band) * tasks))
    number = min(bands, rounds * tasks)
    edges = [min(length, step * (steps * i // number)) for i in range(number + 1)]
    return list(map(slice, edges, edges[1:]))


def _lazy_runs(view: View) -> list[slice]:
    """A task for each chunk of a Dask array, so that no task waits for more than one."""
    runs, start = [], 0
    for size in filter(None, view.source.dask_array().chunks[view.axis]):  # type: ignore[union-attr]
        runs += split(start, start + size * view.unit, size * view.unit)
        start += size * view.unit
    return runs


def plan_passes(
    view: View,
    columns: int,
    itemsize: int,
    resources: Resources,
    row_copies: int = 0,
    band_bytes: int = 0,
) -> Plan:
    """The fastest plan that fits, for bases of `columns` columns.

    `row_copies` is how many working-precision copies of a whole block a task keeps, and
    `band_bytes` a size that blocks should reach if there is room.
    """
    for plan in _plans(view, columns, itemsize, resources, row_copies, band_bytes):
        # Blocks shrink to leave room for bases, but not so far that the QR outweighs the products.
        may_shrink = plan.band > max(view.step, columns)
        if plan.room >= (resources.memory // 8 if may_shrink else 0):
            return plan
    least = least_memory(view, columns, itemsize, resources, row_copies)
    raise too_small(view, resources.memory, least)


def plan_sweeps(view: View, columns: int, dtype: DType, resources: Resources) -> Plan:
    """For passes that do little but multiply."""
    nbytes = 0
    if takes(view.source.dtype, dtype):
        rows = _BLOCK_BASIS_BYTES // (columns * dtype.itemsize)
        spare = resources.memory // (8 * resources.threads)
        nbytes = min(LONG_BLOCK_BYTES, rows * view.row_bytes, spare)
    return plan_passes(view, columns, dtype.itemsize, resources, band_bytes=nbytes)


def least_memory(
    view: View, columns: int, itemsize: int, resources: Resources, row_copies: int = 0
) -> int:
    plans = _plans(view, columns, itemsize, resources, row_copies, 0)
    return min(plan.working for plan in plans if plan.band <= view.step)


def _plans(
    view: View, columns: int, itemsize: int, resources: Resources, row_copies: int, band_bytes: int
) -> Iterator[Plan]:
    """Plans from the fastest to the smallest. A worker goes only after bands are short."""
    if view.source.traits.sequential:
        resources = replace(resources, threads=1, processes=1)
    usual = ideal_block(view.width, columns, itemsize)
    blocks = dict.fromkeys([max(usual, band_bytes // view.row_bytes), usual])
    options = [
        (workers, band, block)
        for workers in range(resources.threads, 0, -1)
        for block in blocks
        for band in _bands(view, max(block, view.comfortable), workers * resources.processes)
    ]
    stunted = min(columns // 4, options[0][1])  # fewer rows cost more than a worker is worth
    for workers, band, block in sorted(options, key=lambda option: option[1] < stunted):
        needs = _Needs(view, max(columns, 1) + 1, itemsize, row_copies, block, resources)
        for run_bytes in (RUN_BYTES, RUN_BYTES // 8, RUN_BYTES // 64):
            yield needs.plan(workers, band, run_bytes)


def _bands(view: View, ideal: int, tasks: int) -> list[int]:
    """Band sizes from the best to the smallest."""
    steps = math.ceil(view.length / view.step)
    if view.source.dask_array() is not None:
        return [view.step]
    # Every task should get work, and the same amount, unless the whole matrix is one block.
    share = steps if view.length * view.row_bytes < BLOCK_BYTES // 4 else math.ceil(steps / tasks)
    size = math.ceil(share / math.ceil(share / max(1, round(ideal / view.step))))
    sizes = [size]
    while sizes[-1] > 1:
        sizes.append(sizes[-1] * 2 // 3)
    return [min(size * view.step, view.length) for size in sizes]


def too_small(view: View, memory: int, least: float) -> InputError:
    band = view.step * view.row_bytes + view.source.traits.overhead + view.source.traits.resident
    remedy = "lower the rank"
    if 2 * band > least:
        remedy = "rewrite the input in smaller chunks with `streamsor convert`"
    return InputError(
        f"a memory budget of {format_size(memory)} is too small for {view.source.name}: it needs "
        f"at least {format_size(least)}. Raise --memory (memory= in Python), or {remedy}."
    )
