"""Memory that reads reuse."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from streamsor.common.types import Array, DType
from streamsor.storage.mapping import Window

_PAGE = 4096
_CACHE_LINE = 64


def aligned(nbytes: int) -> Array:
    """Bytes that start on a page, since vector loads across two cache lines run at half speed."""
    memory = np.empty(nbytes + _PAGE, np.uint8)
    return memory[-memory.ctypes.data % _PAGE :][:nbytes]


def stagger(size: int, dtype: DType) -> int:
    """The entries by which to change a line of this size, so that lines do not share cache sets."""
    return 0 if size * dtype.itemsize % _PAGE else _CACHE_LINE // dtype.itemsize


class Buffers:
    """One worker's memory for reads. It is kept between reads, as each fresh page costs a fault."""

    def __init__(self, *, for_products: bool = False) -> None:
        # Bands that go straight to the product kernels may have gaps between rows (`staggered`).
        self.for_products = for_products
        self._memory: dict[str, Array] = {}
        self._offered: Array | None = None
        self._apart: dict[str, Buffers] = {}
        self.unwritten = 0  # how many chunks reads have replaced by their fill value
        # The caller of a read sets this if it accepts mapped pages in place of a copy.
        self.window: Window | None = None
        self.threads: int = 1  # how many threads one read may use

    def get(self, name: str, shape: Sequence[int], dtype: DType | type | str) -> Array:
        """An uninitialised C-ordered array that is valid until `name` is asked for again."""
        dtype = np.dtype(dtype)
        nbytes = math.prod(shape) * dtype.itemsize
        if name == "band" and self._offered is not None and self._offered.size == nbytes:
            return self._offered.view(dtype).reshape(shape)
        if name not in self._memory or self._memory[name].size < nbytes:
            self._memory.pop(name, None)  # first, so that the two are never held together
            self._memory[name] = aligned(nbytes)
        return self._memory[name][:nbytes].view(dtype).reshape(shape)

    @contextmanager
    def reading_into(self, target: Array) -> Iterator[None]:
        """Offer the contiguous `target` as the buffer "band", so that a read may land right there.

        A reader that needs another size gets its usual buffer.
        """
        before = self._offered, self.window
        self._offered, self.window = target.reshape(-1).view(np.uint8), None
        try:
            yield
        finally:
            self._offered, self.window = before

    @contextmanager
    def apart(self, name: str, *, mapped: bool) -> Iterator["Buffers"]:
        """Buffers of their own, for one of several arrays whose reads must last together."""
        own = self._apart.setdefault(name, Buffers())
        own.window, own.threads, own.unwritten = self.window if mapped else None, self.threads, 0
        try:
            yield own
        finally:
            own.window = None
            self.unwritten += own.unwritten

    def staggered(self, name: str, shape: Sequence[int], dtype: DType) -> Array:
        """Like `get`, but with a gap after each entry of axis 0 if its size is whole pages."""
        if self._offered is not None:
            return self.get(name, shape, dtype)
        size = math.prod(shape[1:])
        lines = self.get(name, (shape[0], size + stagger(size, dtype)), dtype)
        return lines[:, :size].reshape(shape)
