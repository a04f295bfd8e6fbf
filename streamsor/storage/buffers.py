"""Memory that reads reuse."""

import math
from collections.abc import Sequence

import numpy as np

from streamsor.common.types import Array, DType
from streamsor.storage.mapping import Window

_PAGE, _CACHE_LINE = 4096, 64


def aligned(nbytes: int) -> Array:
    """Bytes that start on a page. Vector loads that straddle cache lines run at half speed."""
    memory = np.empty(nbytes + _PAGE, np.uint8)
    return memory[-memory.ctypes.data % _PAGE :][:nbytes]


class Buffers:
    """One worker's reusable memory. Fresh pages cost a fault each, so nothing is given back."""

    def __init__(self, *, for_products: bool = False) -> None:
        self.for_products = for_products  # so a band may have gaps, if that suits the cache
        self._memory: dict[str, Array] = {}
        self.unwritten = 0  # chunks that were read as their fill value
        self.window: Window | None = None  # set by a reader that can take mapped pages

    def get(self, name: str, shape: Sequence[int], dtype: DType | type | str) -> Array:
        """An uninitialised C-ordered array that is valid until `name` is asked for again."""
        dtype = np.dtype(dtype)
        nbytes = math.prod(shape) * dtype.itemsize
        if name not in self._memory or self._memory[name].size < nbytes:
            self._memory.pop(name, None)
            self._memory[name] = aligned(nbytes)
        return self._memory[name][:nbytes].view(dtype).reshape(shape)

    def staggered(self, name: str, shape: Sequence[int], dtype: DType) -> Array:
        """Like `get`, but with a gap after each entry of axis 0 if they would share cache sets."""
        size = math.prod(shape[1:])
        gap = 0 if size * dtype.itemsize % _PAGE else _CACHE_LINE // dtype.itemsize
        return self.get(name, (shape[0], size + gap), dtype)[:, :size].reshape(shape)
