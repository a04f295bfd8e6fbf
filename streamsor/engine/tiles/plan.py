"""The memory plan for sweeps over a copy of the matrix, with one dense state beside it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from streamsor.common.types import DType
from streamsor.engine.blocks.source_feed import SourceFeed
from streamsor.engine.passes.plan import (
    LONG_BASES,
    SHORT_BASES,
    Demand,
    Plan,
    even_runs,
    least_memory,
    too_small,
    waiting_sums,
)
from streamsor.engine.runtime.settings import Resources
from streamsor.engine.side import longer_side
from streamsor.engine.tiles.tiling import Tiling

TILE_BYTES = 4 * 2**20
# Carrying C costs rank / rows of a product, and the rank is not known yet, so tiles are long.
LEAST_ROWS = 512
_SMALLEST_TILE = 32  # rows, when the budget forces tiles to shrink
_MOST_RUN_ROWS, _MOST_RUN_TILES = 2**16, 64
# The plan leaves room for a basis of the first width if it can, and refuses below the second.
_USUAL_VECTORS, _LEAST_VECTORS = 96, 24
_ALIGN = 16  # a tile's size is a multiple of this, so that each of its rows starts a cache line


@dataclass(frozen=True, kw_only=True)
class TilePlan:
    tiling: Tiling
    sweeps: Plan  # for the stream over the copy, in which each tile is one block
    copy_in_memory: bool
    state_in_memory: bool
    most_vectors: int  # the widest basis that fits
    kept_bytes: int  # of the copy and the state, in memory
    scratch_bytes: int  # of the copy and the state, on disk


@dataclass(frozen=True, kw_only=True)
class _Choice:
    workers: int
    size: int  # of a tile, in streamed rows
    runs: list[slice]
    tile_bytes: int  # of the tiles that the workers have in hand
    vector_bytes: int  # for each vector of the basis

    def working(self, vectors: int) -> int:
        return self.tile_bytes + vectors * self.vector_bytes


def plan_tiles(
    feed: SourceFeed, stored: DType, dtype: DType, resources: Resources, *, on_disk: bool
) -> TilePlan:
    """`feed` fills the copy, whose type is `stored`. The state is in the working `dtype`."""
    shape = feed.stack.matrix_shape
    side = longer_side(shape)
    length, width = side.order(*shape)
    reading = least_memory(feed, Demand(vectors=1, itemsize=dtype.itemsize), resources)
    choices = list(_choices(length, width, stored, dtype, resources))
    needs = [
        (choice, choice.working(min(vectors, width)))
        for vectors in (_USUAL_VECTORS, _LEAST_VECTORS)
        for choice in choices
    ]
    least = max(reading, min(working for _, working in needs))
    if least > resources.memory:
        raise too_small(feed, resources.memory, least)
    choice, working = next(need for need in needs if need[1] <= resources.memory)

    # The state is read and written in every iteration, so it is the first to be kept in memory.
    copy_bytes, state_bytes = length * width * stored.itemsize, length * width * dtype.itemsize
    free = resources.memory - max(2 * working, reading)
    state_in_memory = not on_disk and state_bytes <= free
    free -= state_bytes * state_in_memory
    copy_in_memory = not on_disk and copy_bytes <= free
    kept = state_bytes * state_in_memory + copy_bytes * copy_in_memory

    # Two thirds of what is left may go to the sweep's bases, and the rest to those that are kept.
    rest = resources.memory - kept - choice.tile_bytes
    vectors = min(width, max(rest * 2 // 3, working - choice.tile_bytes) // choice.vector_bytes)
    sweeps = Plan(
        side=side,
        width=width,
        row_bytes=width * stored.itemsize,
        runs=choice.runs,
        band=choice.size,
        block=choice.size,
        strip=width,
        workers=min(choice.workers, len(choice.runs)),
        working=choice.working(vectors),
        room=rest - vectors * choice.vector_bytes,
    )
    return TilePlan(
        tiling=Tiling(shape=shape, side=side, size=choice.size),
        sweeps=sweeps,
        copy_in_memory=copy_in_memory,
        state_in_memory=state_in_memory,
        most_vectors=vectors,
        kept_bytes=kept,
        scratch_bytes=copy_bytes + state_bytes - kept,
    )


def _choices(
    length: int, width: int, stored: DType, dtype: DType, resources: Resources
) -> Iterator[_Choice]:
    """Choices from the fastest to the smallest. Tiles shrink before a worker is given up."""
    ideal = max(TILE_BYTES // (width * dtype.itemsize), LEAST_ROWS)
    for workers in range(resources.threads, 0, -1):
        tasks = workers * resources.processes
        share = math.ceil(length / tasks)
        sizes = [_ALIGN * math.ceil(share / max(1, share // ideal) / _ALIGN)]
        while sizes[-1] > _SMALLEST_TILE:
            sizes.append(_ALIGN * math.ceil(sizes[-1] / 2 / _ALIGN))
        for size in sizes:
            longest = min(_MOST_RUN_ROWS, _MOST_RUN_TILES * size)
            runs = even_runs(length, band=size, grain=size, tasks=tasks, longest=longest)
            short = (SHORT_BASES + 2 * workers + waiting_sums(len(runs), workers)) * width
            long = workers * LONG_BASES * max(run.stop - run.start for run in runs)
            yield _Choice(
                workers=workers,
                size=size,
                runs=runs,
                # A worker holds a tile of the copy, and three in working precision.
                tile_bytes=workers * size * width * (stored.itemsize + 3 * dtype.itemsize),
                vector_bytes=(short + long) * dtype.itemsize,
            )
