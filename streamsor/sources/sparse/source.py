"""The interface of a sparse source: a matrix that is read some whole lines at a time."""

import math
from abc import abstractmethod

import numpy as np

from streamsor.common.types import Array, Box, DType, Shape, box_shape, shifted
from streamsor.sources.source import Source, Traits
from streamsor.sources.sparse.lines import INDEX, Lines
from streamsor.storage.buffers import Buffers

_DENSE_SHARE = 8  # a dense read is filled from one stored entry for so many of its own at a time
MOST_ENTRIES = 2**30  # in one read, so that `Lines.ends` cannot overflow


class SparseSource(Source):
    """A subclass implements `lines`. Code that knows nothing of that can `read` dense boxes.

    `axis` numbers the lines, so it is 0 for CSR. `ends[i]` is the number of entries before line i.
    Reads are cut by it. It may overstate what a line holds, and be a mere guess where `lines`
    returns views.
    """

    def __init__(
        self, name: str, shape: Shape, dtype: DType, traits: Traits, *, axis: int, ends: Array
    ):
        grain = (1, shape[1]) if axis == 0 else (shape[0], 1)
        super().__init__(name, shape, dtype, grain, traits)
        self.axis = axis
        self.ends = ends
        self.width = self.shape[1 - axis]
        self.longest = int(np.diff(ends).max())  # the entries of the longest line
        self.least_entries = 1  # with fewer in a read, its fixed costs are a large share
        self.loaded = False  # whether `release` drops what is dear to read again
        self.set_entry_bytes(0)

    def set_entry_bytes(self, nbytes: float) -> None:
        """Say how much memory `lines` needs for each stored entry, beside the traits' overhead."""
        self.entry_bytes = nbytes
        self.traits.copies = 1 + (nbytes + 2 * self.dtype.itemsize) / (
            _DENSE_SHARE * self.dtype.itemsize
        )

    @abstractmethod
    def lines(self, part: slice, buffers: Buffers) -> Lines:
        """These lines, in `dtype`. They need last only until the next read."""

    def advise_lines(self, part: slice) -> None:
        """Take the hint that these lines are read next."""

    @property
    def entries(self) -> int:
        return int(self.ends[-1])

    @property
    def nbytes(self) -> int:
        return self.entries * (self.dtype.itemsize + INDEX.itemsize)

    def bands(self, part: slice, entries: int) -> list[slice]:
        """`part` cut into reads of up to so many stored entries, or of one line that has more."""
        edges = [part.start]
        while edges[-1] < part.stop:
            edges.append(self.first_band(slice(edges[-1], part.stop), entries).stop)
        return list(map(slice, edges, edges[1:]))

    def first_band(self, part: slice, entries: int) -> slice:
        most = self.ends[part.start] + min(entries, MOST_ENTRIES)
        stop = max(int(np.searchsorted(self.ends, most, "right")) - 1, part.start + 1)
        return slice(part.start, self.band_end(self.axis, part.start, min(stop, part.stop)))

    def read(self, box: Box, buffers: Buffers) -> Array:
        part, across = box[self.axis], box[1 - self.axis]
        out = buffers.get("band", box_shape((part, across)), self.dtype)
        entries = max(out.size // _DENSE_SHARE, self.least_entries)
        for band in self.bands(part, entries):
            rows = self.lines(band, buffers).matrix()
            if out.shape[1] < self.width:
                rows = rows[:, across]
            rows.toarray(out=out[shifted(band, part.start)])
        return out.T if self.axis else out

    def advise(self, box: Box) -> None:
        self.advise_lines(box[self.axis])

    def comfortable(self, axis: int) -> int:
        if axis != self.axis:
            return self.shape[axis]
        return math.ceil(self.least_entries * self.shape[axis] / max(self.entries, 1))
