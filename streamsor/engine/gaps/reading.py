"""Blocks of data with gaps, as standardised values and the marks of those that are present."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamsor.common.types import Array, Box, box_shape, shifted, split
from streamsor.engine.blocks.block import Block, BlockForm
from streamsor.engine.blocks.dense import DenseBlock
from streamsor.engine.blocks.feed import Feed, Tally
from streamsor.engine.gaps.holes import Held, Holes
from streamsor.engine.kernels.gaps import standardise
from streamsor.engine.runtime.work import Worker

# The kernel's tables pay off over this many rows. A narrow matrix gets more, up to so many entries.
PART_ROWS, _PART_ENTRIES, _MOST_PART_ROWS = 1024, 2**19, 2**13
_CACHED_ROWS = 256  # an ordinary sweep gains more from a part that stays in the cache


class Part(NamedTuple):
    """Some rows of a block. The arrays are valid until the next part is taken."""

    rows: slice
    box: Box  # where it lies in the user's matrix
    stored: Array  # this lies as the user's matrix does, and the next two as the stream does
    values: Array  # zero in the gaps
    present: Array
    held: Held | None


@dataclass(frozen=True, kw_only=True)
class Gapped:
    """A feed, and what is done to its entries."""

    feed: Feed
    table: Array  # from `Adjustment.table`; a column whose gain is zero is absent
    holes: Holes | None = None

    def parts(
        self,
        run: slice,
        form: BlockForm,
        worker: Worker,
        tally: Tally,
        *,
        rows_each: int = PART_ROWS,
    ) -> Iterator[Part]:
        side, most = form.side, min(max(rows_each, _PART_ENTRIES // form.width), _MOST_PART_ROWS)
        for block in self.feed.blocks(run, form, worker, tally):
            pieces = -(-len(block) // most)
            for rows in split(block.rows.start, block.rows.stop, -(-len(block) // pieces)):
                box = side.order(rows, slice(0, form.width))
                stored = side.orient(block.stored(shifted(rows, block.rows.start)))
                values = worker.buffers.get("standard", box_shape(box), form.dtype)
                present = worker.buffers.get("present", box_shape(box), bool)
                standardise(stored, self.table[:, box[1]], values, present)
                held = self.holes.cut(box, values, present) if self.holes else None
                yield Part(rows, box, stored, side.orient(values), side.orient(present), held)


@dataclass(frozen=True, kw_only=True)
class MeanFilled:
    """A feed for ordinary sweeps, in which each gap holds its column's mean.

    `data` must take the means out. If `level` is given, it is then added to each row but the blank.
    """

    data: Gapped
    level: Array | None
    blank: Array

    def blocks(self, run: slice, form: BlockForm, worker: Worker, tally: Tally) -> Iterator[Block]:
        for part in self.data.parts(run, form, worker, tally, rows_each=_CACHED_ROWS):
            if self.level is not None:
                (rows, columns), values = part.box, form.side.orient(part.values)
                values += self.level[columns]
                first, last = np.searchsorted(self.blank, (rows.start, rows.stop))
                values[self.blank[first:last] - rows.start] = 0
            yield DenseBlock(part.values, part.rows, form, worker.buffers)
