"""The memory plan for sweeps over a scratch copy, with one dense state beside it."""

import math
from dataclasses import dataclass

from streamsor.common.types import DType
from streamsor.engine.blocks.view import View
from streamsor.engine.passes.plan import LONG_BASES, SHORT_BASES, Resources, even_runs, too_small
from streamsor.engine.passes.stream import Geometry
from streamsor.engine.tiles.tiled import Tiling

TILE_BYTES = 4 * 2**20
LEAST_ROWS = 512  # the rank is not known yet, and carrying costs rank / rows of a product
RUN_ROWS = 2**16
LEAST_COLUMNS = 24
_USUAL_COLUMNS = 96
_ALIGN = 16  # entries: every row of a tile then starts on a cache line


@dataclass(frozen=True)
class TilePlan:
    tiling: Tiling
    geometry: Geometry
    workers: int
    copy_in_memory: bool
    state_in_memory: bool
    columns: int  # the widest basis that fits
    room: int
    kept_bytes: int  # of the copy and the state, in memory
    scratch_bytes: int


def plan_tiles(
    view: View, stored: DType, dtype: DType, resources: Resources, *, on_disk: bool, reading: int
) -> TilePlan:
    """`reading` is the least memory that the pass which fills the copy needs."""
    shape = view.stack.matrix_shape
    length, width = max(shape), min(shape)
    copy_bytes, state_bytes = (length * width * each.itemsize for each in (stored, dtype))

    def needs(workers: int, step: int) -> tuple[list[slice], int, int]:
        """The runs, the bytes for tiles, and the bytes for each column of the basis."""
        tasks = workers * resources.processes
        runs = even_runs(length, step, tasks, min(RUN_ROWS, 64 * step), step)
        run = max(part.stop - part.start for part in runs)
        waiting = math.ceil(math.log2(max(1, len(runs) / workers)))
        vectors = (SHORT_BASES + 2 * workers + waiting) * width + workers * LONG_BASES * run
        tiles = workers * step * width * (stored.itemsize + 3 * dtype.itemsize)
        return runs, tiles, vectors * dtype.itemsize

    def options(columns: int) -> list[tuple[int, int, int]]:
        found = []
        for workers in range(resources.threads, 0, -1):
            share = math.ceil(length / (workers * resources.processes))
            ideal = max(TILE_BYTES // (width * dtype.itemsize), LEAST_ROWS)
            step = _ALIGN * math.ceil(share / max(1, share // ideal) / _ALIGN)
            while True:
                _, tiles, per_column = needs(workers, step)
                found.append((workers, step, tiles + min(columns, width) * per_column))
                if step <= 32:
                    break
                step = _ALIGN * math.ceil(step / 2 / _ALIGN)
        return found

    usual, least = options(_USUAL_COLUMNS), options(LEAST_COLUMNS)
    fitting = [each for each in (*usual, *least) if each[2] <= resources.memory]
    if not fitting or reading > resources.memory:
        raise too_small(view, resources.memory, max(reading, min(each[2] for each in least)))
    workers, step, working = fitting[0]
    runs, tiles, per_column = needs(workers, step)

    # The state is read and written at every step, so it is the first to be kept in memory.
    free = resources.memory - max(2 * working, reading)
    state_in_memory = not on_disk and state_bytes <= free
    free -= state_bytes * state_in_memory
    copy_in_memory = not on_disk and copy_bytes <= free
    kept = state_bytes * state_in_memory + copy_bytes * copy_in_memory
    rest = resources.memory - kept - tiles
    columns = min(width, max(rest * 2 // 3, working - tiles) // per_column)
    transposed = shape[1] > shape[0]
    return TilePlan(
        Tiling(shape, transposed, step),
        Geometry(runs, width, step, width, transposed, width * stored.itemsize),
        min(workers, len(runs)),
        copy_in_memory,
        state_in_memory,
        columns,
        rest - columns * per_column,
        kept,
        copy_bytes + state_bytes - kept,
    )
