"""A dense matrix that each iteration rewrites in place, in a way that survives a kill."""

import math
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

from streamsor.common.errors import StorageError
from streamsor.common.types import Array, DType
from streamsor.engine.disk.filed import Filed, write_file
from streamsor.engine.disk.writing import writing
from streamsor.engine.runtime.job import Job
from streamsor.engine.tiles.tiled import Tiled
from streamsor.engine.tiles.tiling import Tiling
from streamsor.storage.buffers import Buffers


class State(Tiled):
    """Each tile knows the iteration that it has reached.

    On disk a tile's next version is a new file, complete before the old one goes. So there is
    one dense copy, and a task that is killed, or runs twice, finds each tile whole.
    """

    def __init__(self, job: Job, tiling: Tiling, dtype: DType, *, in_memory: bool):
        nbytes = math.prod(tiling.shape) * dtype.itemsize
        super().__init__(tiling, dtype, None if in_memory else job.folder("state", nbytes))
        self._durable = job.checkpoint is not None
        self._reached: dict[int, int] = {}
        self.iteration = 0  # the one whose tiles `read` shows

    def _filed(self, index: int, iteration: int | None = None) -> Filed:
        name = f"{index}-{self.iteration if iteration is None else iteration}"
        return replace(super()._filed(index), path=os.path.join(self.folder or "", name), offset=0)

    @contextmanager
    def advance(self, index: int, iteration: int, buffers: Buffers) -> Iterator[tuple[Array, bool]]:
        """Give the tile, and whether it still has to be brought up to `iteration`.

        If so, the caller changes it in place, and it is stored when the `with` block ends.
        """
        if self.folder is None:
            yield self._in_memory(index), self._reached.get(index) != iteration
            self._reached[index] = iteration
            return
        new, old = self._filed(index, iteration), self._filed(index, iteration - 1)
        tile = buffers.get("state", new.shape, self.dtype)
        pending = not os.path.exists(new.path)
        if pending and iteration > 1:
            try:
                old.read(out=tile)
                self._advise(self._filed(index + 1, iteration - 1))
            except StorageError:  # a repeat of this task may just have advanced the tile
                pending = False
        yield (tile if pending else new.read(out=tile)), pending
        if pending:
            write_file(draft := f"{new.path}.{uuid.uuid4().hex}", tile, durable=self._durable)
            with writing(new.path):
                os.replace(draft, new.path)
        with suppress(FileNotFoundError):
            os.unlink(old.path)
