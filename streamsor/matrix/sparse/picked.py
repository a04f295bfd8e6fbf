"""Some of the rows of a sparse matrix."""

import bisect

import numpy as np

from streamsor.matrix.frames.picked import Numbers
from streamsor.sources.sparse.lines import INDEX, Lines
from streamsor.sources.sparse.source import SparseSource
from streamsor.sources.sparse.wrapper import Narrowed, SparseWrapper
from streamsor.storage.buffers import Buffers

_LEAST_READ = 2**16  # entries; shorter reads would spend their time in Python


def picked_rows(inner: SparseSource, numbers: Numbers) -> SparseSource:
    return Narrowed(inner, np.asarray(numbers)) if inner.axis else _PickedLines(inner, numbers)


class _PickedLines(SparseWrapper):
    def __init__(self, inner: SparseSource, numbers: Numbers):
        ends = np.concatenate([[0], np.diff(inner.ends)[np.asarray(numbers)].cumsum()])
        super().__init__(inner, axis=0, ends=ends, shape=(len(numbers), inner.width))
        self._inner = inner
        self._numbers = numbers
        self._together = numbers[-1] - numbers[0] + 1 == len(numbers)
        self._least = min(max(inner.least_entries, _LEAST_READ), inner.entries)
        self.traits.resident += ends.nbytes
        if not self._together:
            self.set_entry_bytes(inner.entry_bytes + 2 * (self.dtype.itemsize + INDEX.itemsize))
            self.traits.overhead += int(max(self._least, inner.longest) * inner.entry_bytes)

    def lines(self, part: slice, buffers: Buffers) -> Lines:
        numbers = np.asarray(self._numbers[part])
        stop = int(numbers[-1]) + 1
        if self._together:
            return self._inner.lines(slice(int(numbers[0]), stop), buffers)
        # Each read starts at a line that is wanted, and is no larger than the answer.
        entries, pieces = max(int(self.ends[part.stop] - self.ends[part.start]), self._least), []
        while len(numbers):
            band = self._inner.first_band(slice(int(numbers[0]), stop), entries)
            inside, numbers = np.split(numbers, [np.searchsorted(numbers, band.stop)])
            lines = self._inner.lines(slice(band.start, int(inside[-1]) + 1), buffers)
            pieces.append(lines.picked(inside - band.start))
        return Lines.stacked(pieces)

    def band_end(self, axis: int, start: int, stop: int) -> int:
        if axis or not self._together:
            return stop
        end = self._inner.band_end(0, int(self._numbers[start]), int(self._numbers[stop - 1]) + 1)
        return bisect.bisect_left(self._numbers, end)
