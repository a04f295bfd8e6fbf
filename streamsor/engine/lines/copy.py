"""The copy as a source. It lies in tiles of whole lines, each in memory or in scratch."""

import bisect
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from streamsor.common.errors import StorageError
from streamsor.common.types import Array, DType, Shape, overlap, shifted
from streamsor.engine.disk.filed import Filed, Shelf, Shelved
from streamsor.engine.disk.records import recorded
from streamsor.sources.source import Traits
from streamsor.sources.sparse.lines import INDEX, Lines
from streamsor.sources.sparse.source import SparseSource
from streamsor.storage.buffers import Buffers

_WORTH_A_BAND = 2**17  # a band that has this many entries in one tile ends with that tile


@recorded
@dataclass(frozen=True, kw_only=True)
class SparseTile:
    data: Shelved
    indices: Shelved
    lengths: Array  # of its lines


class Room:
    """One task's share of the memory for a copy. What exceeds that goes on the shelf."""

    def __init__(self, nbytes: float, shelf: Shelf):
        self._left = nbytes
        self._shelf = shelf

    def put(self, *arrays: Array) -> list[Shelved]:
        """The arrays must not lie in a buffer that will be reused."""
        if (nbytes := sum(array.nbytes for array in arrays)) > self._left:
            return list(map(self._shelf.put, arrays))
        self._left -= nbytes
        return list(arrays)

    def tile(self, lines: Lines) -> SparseTile:
        data, indices = self.put(lines.data, lines.indices)
        return SparseTile(data=data, indices=indices, lengths=lines.lengths)


def copy_traits(resident: int) -> Traits:
    return Traits(format="scratch", resident=resident)


class SparseCopy(SparseSource):
    def __init__(self, name: str, shape: Shape, dtype: DType, axis: int, tiles: list[SparseTile]):
        ends = np.concatenate([[0], *(tile.lengths for tile in tiles)]).cumsum()
        self._starts = [0, *accumulate(len(tile.lengths) for tile in tiles)]
        self._tiles = [(tile.data, tile.indices) for tile in tiles]
        arrays = [each for tile in self._tiles for each in tile if isinstance(each, np.ndarray)]
        self.held = sum(array.nbytes for array in arrays)
        traits = copy_traits(self.held + ends.nbytes)
        super().__init__(name, shape, dtype, traits, axis=axis, ends=ends)
        self.set_entry_bytes(dtype.itemsize + INDEX.itemsize)

    def lines(self, part: slice, buffers: Buffers) -> Lines:
        first, last = (
            bisect.bisect(self._starts, line) - 1 for line in (part.start, part.stop - 1)
        )
        entries = slice(int(self.ends[part.start]), int(self.ends[part.stop]))
        ends = (self.ends[part.start : part.stop + 1] - entries.start).astype(INDEX)
        data, indices = self._tiles[first]
        if first == last and isinstance(data, np.ndarray) and isinstance(indices, np.ndarray):
            own = shifted(entries, int(self.ends[self._starts[first]]))
            return Lines(data=data[own], indices=indices[own], ends=ends, width=self.width)
        data = buffers.get("data", ends[-1:].tolist(), self.dtype)
        indices = buffers.get("indices", data.shape, INDEX)
        for index in range(first, last + 1):
            tile = slice(*self.ends[self._starts[index : index + 2]].tolist())
            shared = overlap(tile, entries)
            for stored, out in zip(self._tiles[index], (data, indices), strict=True):
                fill(out[shifted(shared, entries.start)], stored, shifted(shared, tile.start))
        check_range(indices, self.width)
        return Lines(data=data, indices=indices, ends=ends, width=self.width)

    def band_end(self, axis: int, start: int, stop: int) -> int:
        following = self._starts[bisect.bisect(self._starts, start)]
        worthwhile = self.ends[following] - self.ends[start] >= _WORTH_A_BAND
        return min(following, stop) if worthwhile else stop

    def free_memory(self) -> None:
        """Give up the tiles, which must not be read again."""
        self._tiles = []


def fill(out: Array, stored: Shelved, part: slice) -> None:
    if isinstance(stored, Filed):
        stored.read(part, out=out)
    else:
        out[...] = stored[part]


def check_range(indices: Array, width: int) -> None:
    """What comes back from scratch is checked again, since compiled code relies on it."""
    if indices.view(np.uint32).max(initial=0) >= width:
        raise StorageError("the copy in scratch is damaged; a damaged checkpoint must be deleted")
