"""A source whose first few axes are merged into one, as the positions of a scan are."""

import math
from collections.abc import Iterator
from functools import partial

from streamsor.common.types import Array, Box, Shape, box_shape, whole
from streamsor.matrix.frames.pieces import Piece, gathered
from streamsor.sources.source import Source, Wrapper
from streamsor.storage.buffers import Buffers


class Merged(Wrapper):
    def __init__(self, inner: Source, axes: int):
        self._lead = lead = inner.shape[:axes]
        # A chunk that spans several entries of one axis ties together all the frames in between.
        slowest = next((axis for axis in range(axes) if inner.grain[axis] > 1), axes - 1)
        self._period = math.prod(lead[slowest:])  # the chunks start again after so many frames
        grain = inner.grain[slowest] * math.prod(lead[slowest + 1 :])
        shape = (math.prod(lead), *inner.shape[axes:])
        super().__init__(inner, shape=shape, grain=(grain, *inner.grain[axes:]))
        self.traits.copies += 1
        self.traits.depth += 1

    def read(self, box: Box, buffers: Buffers) -> Array:
        pieces = [
            Piece(math.prod(box_shape(lead)), partial(self._read, (*lead, *box[1:]), buffers))
            for lead in _boxes(box[0], self._lead)
        ]
        return gathered(self, box, pieces, buffers)

    def _read(self, box: Box, buffers: Buffers) -> Array:
        values = self.inner.read(box, buffers)
        in_order = values.flags.c_contiguous
        return values.reshape(-1, *values.shape[len(self._lead) :]) if in_order else values

    def advise(self, box: Box) -> None:
        for lead in _boxes(box[0], self._lead):
            self.inner.advise((*lead, *box[1:]))

    def comfortable(self, axis: int) -> int:
        return max(self.inner.comfortable(axis + len(self._lead) - 1), self.grain[axis])

    def band_end(self, axis: int, start: int, stop: int) -> int:
        if axis:
            return self.inner.band_end(axis + len(self._lead) - 1, start, stop)
        end = stop - stop % self._period % self.grain[0]
        return end if end > start else stop


def _boxes(frames: slice, shape: Shape) -> Iterator[Box]:
    """The fewest boxes of an array of this shape that hold a range of its entries, in order."""
    each, start = math.prod(shape[1:]), frames.start
    while start < frames.stop:
        index, inside = divmod(start, each)
        if not inside and (count := (frames.stop - start) // each):
            yield slice(index, index + count), *whole(shape[1:])
            start += count * each
            continue
        length = min(each - inside, frames.stop - start)
        for rest in _boxes(slice(inside, inside + length), shape[1:]):
            yield slice(index, index + 1), *rest
        start += length
