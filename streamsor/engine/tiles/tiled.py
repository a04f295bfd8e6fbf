"""A tiled matrix in memory or in scratch, and the ways to read it."""

import math
import os
from contextlib import suppress

import numpy as np

from streamsor.common.types import Array, Box, DType, box_shape
from streamsor.engine.disk.filed import Filed
from streamsor.engine.tiles.tiling import Tiling
from streamsor.storage.buffers import Buffers, aligned
from streamsor.storage.location import Location, read_ahead


class Tiled:
    """Tiles one after another, in memory or in a single scratch file."""

    def __init__(self, tiling: Tiling, dtype: DType, folder: str | None):
        self.tiling = tiling
        self.dtype = dtype
        self.folder = folder  # None if the tiles are in memory
        nbytes = math.prod(tiling.shape) * dtype.itemsize
        self._memory = None if folder else aligned(nbytes).view(dtype)

    def _start(self, index: int) -> int:
        return index * self.tiling.size * self.tiling.width

    def _in_memory(self, index: int) -> Array:
        assert self._memory is not None
        shape, start = box_shape(self.tiling.box(index)), self._start(index)
        return self._memory[start : start + math.prod(shape)].reshape(shape)

    def _filed(self, index: int) -> Filed:
        return Filed(
            path=os.path.join(self.folder or "", "tiles"),
            shape=box_shape(self.tiling.box(index)),
            dtype=self.dtype.str,
            offset=self._start(index) * self.dtype.itemsize,
        )

    def tile(self, index: int, buffers: Buffers, name: str) -> Array:
        """A whole tile. One from scratch is read into the buffer with this name."""
        if self.folder is None:
            return self._in_memory(index)
        filed = self._filed(index)
        tile = filed.read(out=buffers.get(name, filed.shape, self.dtype))
        self._advise(self._filed(index + 1))
        return tile

    def _advise(self, following: Filed) -> None:
        """Have the next tile fetched during this one's arithmetic."""
        with suppress(OSError):  # there may be no next tile, or another task may have moved it
            nbytes = math.prod(following.shape) * self.dtype.itemsize
            read_ahead(Location(following.path), [(following.offset, max(nbytes, 1))])

    def read(self, box: Box) -> Array:
        out = np.empty(box_shape(box), self.dtype)
        for index, inside, where in self.tiling.meeting(box):
            if self.folder is None:
                out[where] = self._in_memory(index)[inside]
            else:
                out[where] = self._filed(index).read(inside[0])[:, inside[1]]
        return out

    def pick(self, entries: list[Array]) -> Array:
        """The values at flat indices into each tile, as `Tiling.locate` gives them."""
        return np.concatenate(
            [
                self._filed(index).pick(places)
                if self.folder
                else self._in_memory(index).reshape(-1)[places]
                for index, places in enumerate(entries)
            ]
        )
