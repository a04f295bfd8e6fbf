"""Transposes a sparse matrix of any size, with one read of it.

The pass sorts each block's entries by the line that they will lie in, and keeps them as a *pile*.
Once all the new lines' lengths are known, each tile is put together from a stretch of every pile.
"""

from dataclasses import dataclass

import numpy as np

from streamsor.common.types import Array, DType
from streamsor.engine.disk.filed import Shelf, Shelved, load
from streamsor.engine.disk.records import recorded
from streamsor.engine.lines.copy import Room, SparseTile, check_range
from streamsor.engine.runtime.job import Job
from streamsor.engine.runtime.work import Work, Worker, joined
from streamsor.sources.sparse.lines import INDEX, Lines

_MARKED = 1024  # a pile keeps the line of one entry in so many at hand, to be searched by
_TASKS_EACH = 4  # for each worker


@recorded
@dataclass(frozen=True, kw_only=True)
class Pile:
    data: Shelved
    lines: Shelved  # the new line of each entry, in order
    indices: Shelved  # and its new index
    marks: Array


def pile(turned: Lines, first: int, room: Room) -> Pile:
    """`turned` is the transpose of a block whose first line has the number `first`."""
    lines = turned.spread(np.arange(len(turned), dtype=INDEX), by_line=True)
    marks = lines[::_MARKED].copy()
    data, shelved, indices = room.put(turned.data, lines, turned.indices + first)
    return Pile(data=data, lines=shelved, indices=indices, marks=marks)


@dataclass(frozen=True, kw_only=True)
class _Turning:
    piles: list[Pile]
    width: int
    dtype: DType
    shelf: Shelf
    memory: float  # for each task


def turned_tiles(
    job: Job,
    piles: list[Pile],
    lengths: Array,
    *,
    width: int,
    dtype: DType,
    entries: int,
    memory: int,
    shelf: Shelf,
) -> list[SparseTile]:
    """Tiles of about so many `entries`. This reads only the piles, so it is no pass."""
    ends = np.cumsum(lengths)
    cuts = np.searchsorted(ends, np.arange(entries, ends[-1], entries)) + 1
    edges = sorted({0, *cuts.tolist(), len(lengths)})
    tiles = list(map(slice, edges, edges[1:]))
    tasks = min(len(tiles), _TASKS_EACH * job.workers * job.resources.processes)
    items = [tiles[len(tiles) * i // tasks : len(tiles) * (i + 1) // tasks] for i in range(tasks)]
    shared = _Turning(piles=piles, width=width, dtype=dtype, shelf=shelf, memory=memory / tasks)
    work = Work(leaf=_leaf, merge=joined, shared=shared, items=items)
    return job.run(work, signature="turned")


def _leaf(shared: _Turning, tiles: list[slice], worker: Worker) -> list[SparseTile]:
    from scipy.sparse import coo_array

    room, made = Room(shared.memory, shared.shelf), []
    for tile in tiles:
        worker.pulse(0)  # this raises if the job has been cancelled
        nothing = np.empty(0, shared.dtype), np.empty(0, INDEX), np.empty(0, INDEX)
        parts = [nothing, *(_stretch(each, tile) for each in shared.piles)]
        data, lines, indices = map(np.concatenate, zip(*parts, strict=True))
        del parts
        shape = tile.stop - tile.start, shared.width
        check_range(lines, shape[0])
        check_range(indices, shape[1])
        # The piles come in order, and SciPy's conversion keeps that within each line.
        made.append(room.tile(Lines.of(coo_array((data, (lines, indices)), shape=shape).tocsr())))
    return made


def _stretch(pile: Pile, tile: slice) -> tuple[Array, Array, Array]:
    """The pile's entries in these lines, which are counted from the first of them."""
    bounds = np.array([tile.start, tile.stop], INDEX)
    first, last = np.searchsorted(pile.marks, bounds).tolist()
    around = slice(max(first - 1, 0) * _MARKED, min(last * _MARKED, pile.lines.shape[0]))
    lines = load(pile.lines, around)
    start, stop = np.searchsorted(lines, bounds).tolist()
    own = slice(around.start + start, around.start + stop)
    return load(pile.data, own), lines[start:stop] - tile.start, load(pile.indices, own)
