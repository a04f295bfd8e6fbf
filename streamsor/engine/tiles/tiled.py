"""A tiled matrix in memory or in scratch, and the ways to read it."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from streamsor.common.types import Array, Box, DType, box_shape, overlap, shifted
from streamsor.engine.disk.filed import Filed
from streamsor.engine.tiles.tiling import Tiling
from streamsor.storage.buffers import Buffers, aligned
from streamsor.storage.faults import naming
from streamsor.storage.location import Location, read_ahead
from streamsor.storage.mapping import Window


class Tiled:
    """Tiles one after another. The first `held` are in memory, and the rest in one scratch file."""

    def __init__(self, tiling: Tiling, dtype: DType, folder: str | None, held: int = 0):
        self.tiling = tiling
        self.dtype = dtype
        self.folder = folder  # None if all the tiles are in memory
        self.held = held if folder else math.ceil(tiling.length / tiling.size)
        entries = min(self._start(self.held), math.prod(tiling.shape))
        self._memory = aligned(entries * dtype.itemsize).view(dtype)

    @property
    def memory_bytes(self) -> int:
        return self._memory.nbytes

    def free_memory(self) -> None:
        """Give up the tiles that are held, which must not be read again."""
        self._memory = self._memory[:0].copy()

    def _start(self, index: int) -> int:
        return index * self.tiling.size * self.tiling.width

    def _in_memory(self, index: int) -> Array:
        shape, start = box_shape(self.tiling.box(index)), self._start(index)
        return self._memory[start : start + math.prod(shape)].reshape(shape)

    def _filed(self, index: int) -> Filed:
        return Filed(
            path=os.path.join(self.folder or "", "tiles"),
            shape=box_shape(self.tiling.box(index)),
            dtype=self.dtype.str,
            offset=self._start(index - self.held) * self.dtype.itemsize,
        )

    def tile(self, index: int, buffers: Buffers, name: str) -> Array:
        """A whole tile. One from scratch is read into the buffer with this name."""
        if index < self.held:
            return self._in_memory(index)
        filed = self._filed(index)
        tile = filed.read(out=buffers.get(name, filed.shape, self.dtype))
        self._advise(self._filed(index + 1))
        return tile

    def bands(self, run: slice, buffers: Buffers) -> Iterator[tuple[slice, Array]]:
        """The streamed rows of any run and their values, a tile at a time."""
        tiling, window = self.tiling, Window()
        for index in range(run.start // tiling.size, math.ceil(run.stop / tiling.size)):
            own = tiling.side.order(*tiling.box(index))[0]
            tile = self._mapped(index, window) if index >= self.held else None
            if tile is None:
                tile = self.tile(index, buffers, "band")
            rows = overlap(own, run)
            yield rows, tiling.side.orient(tile)[shifted(rows, own.start)]
            with naming("the scratch copy"):
                window.check()

    def _mapped(self, index: int, window: Window) -> Array | None:
        filed = self._filed(index)
        nbytes = math.prod(filed.shape) * self.dtype.itemsize
        memory = window.look(Location(filed.path), filed.offset, nbytes)
        return None if memory is None else memory.view(self.dtype).reshape(filed.shape)

    def _advise(self, following: Filed) -> None:
        """Have the next tile fetched during this one's arithmetic."""
        with suppress(OSError):  # there may be no next tile, or another task may have moved it
            nbytes = math.prod(following.shape) * self.dtype.itemsize
            read_ahead(Location(following.path), [(following.offset, max(nbytes, 1))])

    def read(self, box: Box) -> Array:
        out = np.empty(box_shape(box), self.dtype)
        for index, inside, where in self.tiling.meeting(box):
            if index < self.held:
                out[where] = self._in_memory(index)[inside]
            else:
                out[where] = self._filed(index).read(inside[0])[:, inside[1]]
        return out

    def pick(self, entries: list[Array]) -> Array:
        """The values at flat indices into each tile, as `Tiling.locate` gives them."""
        return np.concatenate(
            [
                self._filed(index).pick(places)
                if index >= self.held
                else self._in_memory(index).reshape(-1)[places]
                for index, places in enumerate(entries)
            ]
        )
