"""The feed that reads a sparse source. Its rows differ in size, so it cuts by stored entries."""

import bisect
import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from streamsor.common.types import shifted, split
from streamsor.engine.blocks.block import Block, BlockForm
from streamsor.engine.blocks.feed import Tally
from streamsor.engine.blocks.source_feed import SourceFeed
from streamsor.engine.blocks.sparse import SparseBlock
from streamsor.engine.runtime.work import Worker
from streamsor.engine.side import favoured_side
from streamsor.matrix.stack import Stack
from streamsor.sources.sparse.lines import INDEX, Lines
from streamsor.sources.sparse.source import SparseSource
from streamsor.storage.buffers import Buffers
from streamsor.storage.faults import naming

_ODD = np.uint32(2654435761)  # 2^32 over the golden ratio, which scatters neighbouring numbers


class SparseFeed(SourceFeed):
    """To a plan, each row is an average one. A band of so many rows holds that many entries."""

    source: SparseSource

    def __init__(self, source: SparseSource, stack: Stack, *, watch: bool = False):
        super().__init__(source, stack, favoured_side(source, stack), watch=watch)
        entry = source.dtype.itemsize + INDEX.itemsize
        self.row_bytes = math.ceil(self.entries_per_row * entry)
        self.copies = source.entry_bytes / entry

    @property
    def entries_per_row(self) -> float:
        return max(self.source.entries / self.length, 1)

    def blocks(self, run: slice, form: BlockForm, worker: Worker, tally: Tally) -> Iterator[Block]:
        bands = self.source.bands(run, math.ceil(form.band * self.entries_per_row))
        for band, lines in self._fetched(self.lines, bands, worker, tally):
            tally.nbytes += lines.nbytes
            if self._watch:
                tally.checksum += _checksum(lines, band.start)
            # A band of short rows is cut into equal blocks, which may be a little too long.
            size = math.ceil(len(lines) / max(1, round(len(lines) / form.block)))
            for rows in split(band.start, band.stop, size):
                worker.pulse(0)  # this raises if the job has been cancelled
                yield SparseBlock(lines[shifted(rows, band.start)], rows, form, worker.buffers)
            worker.pulse(len(lines) * self.row_bytes)

    def lines(self, band: slice, buffers: Buffers) -> Lines:
        with naming(self.source.name):
            return self.source.lines(band, buffers)

    def balanced(self, runs: list[slice], *, row_cost: int, longest: int) -> list[slice]:
        """As many runs, of equal work. A row costs as much as `row_cost` entries, beside its own.

        A run of more than `longest` rows is then cut further.
        """
        ends, rows = self.source.ends, range(self.length + 1)

        def work(row: int) -> int:
            return int(ends[row]) + row * row_cost

        shares = (work(self.length) * index // len(runs) for index in range(len(runs) + 1))
        edges = sorted({bisect.bisect_left(rows, share, key=work) for share in shares})
        return [
            run
            for start, stop in pairwise(edges)
            for run in split(
                start, stop, math.ceil((stop - start) / math.ceil((stop - start) / longest))
            )
        ]


def _checksum(lines: Lines, first: int) -> int:
    """A sum over the lines, so that it does not depend on where the bands start."""
    words = lines.data.view(f"u{min(lines.data.itemsize, 4)}")
    words = words.reshape(len(lines.data), max(lines.data.itemsize // 4, 1))
    mixed = lines.spread(np.arange(first, first + len(lines), dtype=np.uint32), by_line=True)
    for part in (lines.indices.view(np.uint32), *words.T):
        mixed *= _ODD
        mixed ^= mixed >> 15
        mixed += part
    mixed *= _ODD
    mixed ^= mixed >> 15
    return int(mixed.sum(dtype=np.uint64))
