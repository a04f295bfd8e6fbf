"""Cuts a first pass into the windows after each of which it learns (`learning.py`).

Which rows make up each window follows from the shape and the layout alone, so the workers and the
budget cannot change an answer. They decide only how a window is shared out as runs.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

from streamsor.engine.blocks.dask_input import dask_runs, shares_work
from streamsor.engine.blocks.source_feed import SourceFeed
from streamsor.engine.passes.plan import Plan

_GROWTH = 1.6
_LARGEST_SHARE = 1 / 8  # of all the rows, in one window
# Rows that are sorted, or are the pixels of a picture, teach little about those far away. So the
# rows are cut into stretches, which are visited in a scattered order.
_MOST_STRETCHES = 32
_STRETCH_ROWS_PER_VECTOR = 16  # a shorter stretch would cost too much to merge
_REQUEST_BYTES = 2**17  # a window of a URL is at least so large, to be worth waiting for
# A window of one large chunk keeps only one core busy. So with this many chunks, each has two.
_ENOUGH_FOR_PAIRS = 64
_GOLDEN = (math.sqrt(5) - 1) / 2
# A run of fewer entries, or of fewer rows for each vector, is not worth a thread of its own.
_LEAST_RUN_ENTRIES = 2**19
_LEAST_RUN_ROWS_PER_VECTOR = 2


def with_windows(plan: Plan, feed: SourceFeed, vectors: int, processes: int) -> Plan:
    """`plan` with windows, unless the rows can be read only all at once."""
    chunks = dask_runs(feed)
    grains = len(chunks) if chunks else math.ceil(feed.length / feed.grain)
    in_order = feed.source.traits.sequential
    longest = max(1, max(run.stop - run.start for run in plan.runs) // feed.grain)
    windows = []
    # A window of no more rows than vectors loses nothing, so the first ones are that short.
    least = max(vectors, _REQUEST_BYTES // feed.row_bytes if feed.source.traits.fetched else 0)
    for stretches in _windows(grains, feed.length / grains, vectors, least, in_order=in_order):
        if chunks:
            windows.append([chunks[index] for stretch in stretches for index in stretch])
            continue
        rows = feed.grain * sum(map(len, stretches))
        tasks = 1 if in_order else worthwhile_tasks(rows, plan, vectors, processes)
        parts = _shared_out(stretches, tasks, longest)
        runs = [slice(feed.grain * p.start, min(feed.grain * p.stop, feed.length)) for p in parts]
        # The longest go first, so that the workers finish together.
        windows.append(runs if in_order else sorted(runs, key=lambda run: run.start - run.stop))
    if len(windows) < 2 or shares_work(feed, windows):
        return plan
    return replace(plan, windows=windows)


def worthwhile_tasks(rows: int, plan: Plan, vectors: int, processes: int = 1) -> int:
    """How many tasks should share a window of so many rows."""
    least = max(_LEAST_RUN_ENTRIES / plan.width, _LEAST_RUN_ROWS_PER_VECTOR * vectors)
    return max(1, min(plan.workers * processes, int(rows / least)))


def _windows(
    grains: int, grain: float, vectors: int, least: int, *, in_order: bool
) -> Iterator[list[range]]:
    """The stretches of each window, counted in grains."""
    length = grains * grain
    number = min(_MOST_STRETCHES, grains, int(length / (_STRETCH_ROWS_PER_VECTOR * vectors)))
    number = 1 if in_order else max(number, 1)
    edges = [grains * index // number for index in range(number + 1)]
    order = sorted(range(number), key=lambda index: (0.5 + index * _GOLDEN) % 1)
    waiting = [range(edges[index], edges[index + 1]) for index in order]
    left = grains
    paired = grain > least and grains >= _ENOUGH_FOR_PAIRS and not in_order
    for rows in _sizes(least, length * _LARGEST_SHARE):
        size = 2 * max(1, round(rows / grain / 2)) if paired else max(1, round(rows / grain))
        # A few rows that are left over join the last window, if that is a large one anyway.
        if left <= size or (rows > 2 * vectors and left < 1.5 * size):
            yield waiting
            return
        window, waiting = _cut(waiting, size)
        left -= size
        yield window


def _sizes(least: int, largest: float) -> Iterator[int]:
    """Rows for each window in turn."""
    size = float(least)
    while True:
        yield int(size)
        size = max(least, min(size * _GROWTH, largest))


def _cut(stretches: list[range], size: int) -> tuple[list[range], list[range]]:
    """The first `size` grains of the stretches, and the rest."""
    first, rest = [], []
    for stretch in stretches:
        first.append(stretch[:size])
        rest.append(stretch[size:])
        size -= len(first[-1])
    return list(filter(None, first)), list(filter(None, rest))


def _shared_out(stretches: list[range], tasks: int, longest: int) -> Iterator[range]:
    """The stretches, cut further so that they make equal shares, none above `longest`."""
    total = sum(map(len, stretches))
    shares = tasks * math.ceil(total / (tasks * longest))
    edges = [total * index // shares for index in range(shares + 1)]
    for start, stop in itertools.pairwise(edges):
        share, stretches = _cut(stretches, stop - start)
        yield from share
