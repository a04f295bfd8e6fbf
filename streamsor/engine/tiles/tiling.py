"""How a dense matrix is cut along its streamed side into tiles.

A tile is a C-ordered rectangle of the matrix as the user sees it, so neither filling tiles from
frames nor reading frames back transposes anything.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from streamsor.common.types import Array, Box, box_shape, overlap, shifted, split
from streamsor.engine.side import Side


@dataclass(frozen=True, kw_only=True)
class Tiling:
    shape: tuple[int, int]  # of the user's matrix
    side: Side
    size: int  # the streamed rows of one tile

    @classmethod
    def by_rows(cls, shape: tuple[int, int], size: int) -> "Tiling":
        return cls(shape=shape, side=Side.ROWS, size=size)

    @classmethod
    def by_columns(cls, shape: tuple[int, int], size: int) -> "Tiling":
        return cls(shape=shape, side=Side.COLUMNS, size=size)

    @property
    def length(self) -> int:
        return self.side.order(*self.shape)[0]

    @property
    def width(self) -> int:
        return self.side.order(*self.shape)[1]

    def box(self, index: int) -> Box:
        """Where a tile lies in the user's matrix."""
        rows = slice(index * self.size, min((index + 1) * self.size, self.length))
        return self.side.order(rows, slice(0, self.width))

    def meeting(self, box: Box) -> Iterator[tuple[int, Box, Box]]:
        """Each tile that meets `box`: its index, and the common part in it and in the box."""
        rows, _ = self.side.order(*box)
        for index in range(rows.start // self.size, math.ceil(rows.stop / self.size)):
            tile = self.box(index)
            common = tuple(map(overlap, tile, box))
            yield index, _within(common, tile), _within(common, box)

    def locate(self, rows: Array, columns: Array) -> tuple[list[Array], Array]:
        """These entries as flat indices into each tile, and the order that this puts them in."""
        tiles = self.side.order(rows, columns)[0] // self.size
        order = np.lexsort((columns, rows, tiles))
        count = math.ceil(self.length / self.size)
        groups = np.split(order, np.searchsorted(tiles[order], np.arange(1, count)))
        entries = []
        for index, group in enumerate(groups):
            box = self.box(index)
            inside = rows[group] - box[0].start, columns[group] - box[1].start
            entries.append(np.ravel_multi_index(inside, box_shape(box)))
        return entries, order

    def walk(self, run: slice) -> Iterator[tuple[int, slice]]:
        """The index and the streamed rows of each tile in a run."""
        for rows in split(run.start, run.stop, self.size):
            yield rows.start // self.size, rows


def _within(box: Box, outer: Box) -> Box:
    return tuple(shifted(part, own.start) for part, own in zip(box, outer, strict=True))
