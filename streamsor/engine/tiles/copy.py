"""The copy of the matrix that one pass over the source fills, and that later sweeps read."""

import math
from collections.abc import Iterable

from streamsor.common.types import Array, Box, DType
from streamsor.engine.blocks.block import Block
from streamsor.engine.columns.survey import Survey
from streamsor.engine.disk.writing import sync, writing
from streamsor.engine.passes.plan import Demand
from streamsor.engine.runtime.job import Job
from streamsor.engine.tiles.tiled import Tiled
from streamsor.engine.tiles.tiling import Tiling

_FILLING_BLOCK_BYTES = 32 * 2**20  # blocks this large make few, long writes into each tile


def filling_demand(dtype: DType) -> Demand:
    """What a pass needs that only fills a copy, in the working precision `dtype`."""
    return Demand(vectors=1, itemsize=dtype.itemsize, block_bytes=_FILLING_BLOCK_BYTES)


class Copy(Tiled):
    """It is written once. A repeated task writes the same values again, which is harmless."""

    def __init__(
        self, job: Job, tiling: Tiling, dtype: DType, *, memory: int, name: str | None = None
    ):
        """As many tiles as fit `memory` are held there. The rest go to a folder of this name."""
        nbytes, folder, held = math.prod(tiling.shape) * dtype.itemsize, None, 0
        if memory < nbytes:
            folder = job.folder(name or "copy", nbytes - memory, numbered=name is None)
            held = memory // (tiling.size * tiling.width * dtype.itemsize)
        super().__init__(tiling, dtype, folder, held)
        self._durable = job.checkpoint is not None
        if self.folder:
            with writing(path := self._filed(0).path), open(path, "ab"):
                pass

    def write(self, box: Box, values: Array) -> None:
        filed = []
        for index, inside, where in self.tiling.meeting(box):
            if index < self.held:
                self._in_memory(index)[inside] = values[where]
            else:
                filed.append((self._filed(index), inside, values[where]))
        if not filed:
            return
        with writing(path := self._filed(0).path), open(path, "r+b") as file:
            for tile, inside, part in filed:
                tile.write(file, inside, part)

    def sync(self) -> None:
        """Get the copy onto the disk, before a checkpoint records that it is there."""
        if self.folder and self._durable:
            with writing(path := self._filed(0).path), open(path, "r+b") as file:
                sync(file)

    def fill(self, block: Block, survey: Survey) -> None:
        """A scan's visitor that stores the block, with zero for missing, and notes its peak."""
        strips: Iterable[tuple[slice, Array]] = block.strips()
        if block.stored(slice(0, 1), slice(0, 1)).dtype.kind != "f" and not block.adjustment:
            # Integers are never missing, so without a mask they need no conversion.
            strips = [(slice(0, block.form.width), block.stored())]
        side = block.form.side
        for columns, values in strips:
            survey.peak = max(survey.peak, float(values.max()), -float(values.min()))
            self.write(side.order(block.rows, columns), side.orient(values))


def lasting_copy(job: Job, tiling: Tiling, dtype: DType) -> Copy:
    """One that outlives the job: in memory if it fits twice over, and otherwise in scratch."""
    nbytes = math.prod(tiling.shape) * dtype.itemsize
    copy = Copy(job, tiling, dtype, memory=nbytes if job.fits(2 * nbytes) else 0)
    job.hold(copy, nbytes, copy.folder)
    if copy.folder:
        job.retained.add(copy.folder)
    return copy
