"""Dense matrices for iterative work, cut along their long axis into tiles.

A tile is a C-ordered rectangle of the matrix as the user sees it, so neither filling tiles
from frames nor reading frames back transposes anything.
"""

import math
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace

import numpy as np

from streamsor.common.errors import StorageError
from streamsor.common.types import Array, Box, DType, box_shape, overlap, shifted, split
from streamsor.engine.blocks.dense import Block
from streamsor.engine.columns.survey import Survey
from streamsor.engine.runtime.job import Job
from streamsor.engine.runtime.scratch import Filed, sync, write_file, writing
from streamsor.storage.buffers import Buffers, aligned
from streamsor.storage.location import Location, read_ahead


@dataclass(frozen=True)
class Tiling:
    shape: tuple[int, int]
    transposed: bool  # tiles are ranges of columns
    step: int

    def box(self, index: int) -> Box:
        length, width = self.shape[:: -1 if self.transposed else 1]
        long = slice(index * self.step, min((index + 1) * self.step, length))
        return (slice(0, width), long) if self.transposed else (long, slice(0, width))

    def meeting(self, box: Box) -> Iterator[tuple[int, Box, Box]]:
        """Each tile that meets `box`, with the common part in its terms and in the box's."""
        long = box[self.transposed]
        for index in range(long.start // self.step, math.ceil(long.stop / self.step)):
            tile = self.box(index)
            common = list(map(overlap, tile, box))
            inside, where = (
                tuple(shifted(part, own.start) for part, own in zip(common, origin, strict=True))
                for origin in (tile, box)
            )
            yield index, inside, where

    def locate(self, rows: Array, columns: Array) -> tuple[list[Array], Array]:
        """These entries as flat indices into each tile, and the order that this puts them in."""
        tiles = (columns if self.transposed else rows) // self.step
        order = np.lexsort((columns, rows, tiles))
        count = math.ceil(self.shape[self.transposed] / self.step)
        groups = np.split(order, np.searchsorted(tiles[order], np.arange(1, count)))
        entries = []
        for index, group in enumerate(groups):
            box = self.box(index)
            inside = rows[group] - box[0].start, columns[group] - box[1].start
            entries.append(np.ravel_multi_index(inside, box_shape(box)))
        return entries, order

    def walk(self, run: slice) -> Iterator[tuple[int, slice]]:
        for rows in split(run.start, run.stop, self.step):
            yield rows.start // self.step, rows


class Tiled:
    """Tiles one after another, in memory or in a single scratch file."""

    def __init__(self, tiling: Tiling, dtype: DType, folder: str | None):
        self.tiling, self.dtype, self.folder = tiling, dtype, folder
        nbytes = math.prod(tiling.shape) * dtype.itemsize
        self._memory = None if folder else aligned(nbytes).view(dtype)

    def _start(self, index: int) -> int:
        return index * self.tiling.step * self.tiling.shape[not self.tiling.transposed]

    def _in_memory(self, index: int) -> Array:
        assert self._memory is not None
        shape, start = box_shape(self.tiling.box(index)), self._start(index)
        return self._memory[start : start + math.prod(shape)].reshape(shape)

    def _filed(self, index: int) -> Filed:
        path, shape = os.path.join(self.folder or "", "tiles"), box_shape(self.tiling.box(index))
        return Filed(path, shape, self.dtype.str, self._start(index) * self.dtype.itemsize)

    def tile(self, index: int, buffers: Buffers, name: str) -> Array:
        if self.folder is None:
            return self._in_memory(index)
        filed = self._filed(index)
        tile = filed.read(out=buffers.get(name, filed.shape, self.dtype))
        self._advise(self._filed(index + 1))
        return tile

    def _advise(self, following: Filed) -> None:
        """Have the next tile fetched during this one's arithmetic."""
        with suppress(OSError):  # it may be past the end, or another task's and already gone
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


class Copy(Tiled):
    """Written once. Writing a part again writes the same values, so a retry is safe."""

    def __init__(self, job: Job, tiling: Tiling, dtype: DType, *, in_memory: bool):
        nbytes = math.prod(tiling.shape) * dtype.itemsize
        super().__init__(tiling, dtype, None if in_memory else job.folder("copy", nbytes))
        self._durable = job.journal is not None
        if self.folder:
            with writing(path := self._filed(0).path), open(path, "ab"):
                pass

    def write(self, box: Box, values: Array) -> None:
        if self.folder is None:
            for index, inside, where in self.tiling.meeting(box):
                self._in_memory(index)[inside] = values[where]
            return
        with writing(path := self._filed(0).path), open(path, "r+b") as file:
            for index, inside, where in self.tiling.meeting(box):
                self._filed(index).write(file, inside, values[where])

    def sync(self) -> None:
        if self.folder and self._durable:
            with writing(path := self._filed(0).path), open(path, "r+b") as file:
                sync(file)

    def fill(self, block: Block, survey: Survey) -> None:
        """A visitor that stores the block, with zeros for missing columns, and notes its peak."""
        raw, across = block.raw, slice(0, block.raw.shape[1])
        # Integers are never missing, and are kept as they are.
        for cut, values in block.tiles() if raw.dtype.kind == "f" else [(across, raw)]:
            survey.peak = max(survey.peak, float(values.max()), -float(values.min()))
            if block.transposed:
                self.write((cut, block.rows), values.T)
            else:
                self.write((block.rows, cut), values)


class State(Tiled):
    """Rewritten at every step. Each tile knows the step that it has reached.

    On disk a tile's next version is a new file, complete before the old one goes. So there is
    one dense copy, and a task that is killed, or runs twice, finds each tile whole.
    """

    def __init__(self, job: Job, tiling: Tiling, dtype: DType, *, in_memory: bool):
        nbytes = math.prod(tiling.shape) * dtype.itemsize
        super().__init__(tiling, dtype, None if in_memory else job.folder("state", nbytes))
        self._durable = job.journal is not None
        self._reached: dict[int, int] = {}
        self.step = 0  # the one that `read` shows

    def _filed(self, index: int, step: int | None = None) -> Filed:
        name = f"{index}-{self.step if step is None else step}"
        return replace(super()._filed(index), path=os.path.join(self.folder or "", name), offset=0)

    @contextmanager
    def advance(self, index: int, step: int, buffers: Buffers) -> Iterator[tuple[Array, bool]]:
        """The tile, and whether it is still to be changed in place from step - 1 to `step`."""
        if self.folder is None:
            yield self._in_memory(index), self._reached.get(index) != step
            self._reached[index] = step
            return
        new, old = self._filed(index, step), self._filed(index, step - 1)
        tile = buffers.get("state", new.shape, self.dtype)
        pending = not os.path.exists(new.path)
        if pending and step > 1:
            try:
                old.read(out=tile)
                self._advise(self._filed(index + 1, step - 1))
            except StorageError:  # a twin of this task may have just got there first
                pending = False
        yield (tile if pending else new.read(out=tile)), pending
        if pending:
            write_file(draft := f"{new.path}.{uuid.uuid4().hex}", tile, durable=self._durable)
            with writing(new.path):
                os.replace(draft, new.path)
        with suppress(FileNotFoundError):
            os.unlink(old.path)
