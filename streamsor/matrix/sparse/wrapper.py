"""A sparse source that is made from another source, and the simplest such: the transpose."""

from dataclasses import replace

from streamsor.common.types import Array, DType, Shape
from streamsor.sources.source import Source
from streamsor.sources.sparse.lines import Lines
from streamsor.sources.sparse.source import SparseSource
from streamsor.storage.buffers import Buffers


class SparseWrapper(SparseSource):
    """It starts with a copy of the other's traits, and with the cost of its reads."""

    def __init__(
        self,
        inner: Source,
        *,
        axis: int,
        ends: Array,
        shape: Shape | None = None,
        dtype: DType | None = None,
    ):
        traits = replace(inner.traits, c_order=axis == 0, rows_only=False)
        dtype = inner.dtype if dtype is None else dtype
        super().__init__(inner.name, shape or inner.shape, dtype, traits, axis=axis, ends=ends)
        self._behind = inner
        if isinstance(inner, SparseSource):
            self.least_entries = inner.least_entries
            self.set_entry_bytes(inner.entry_bytes)

    def stamp(self) -> str | None:
        return self._behind.stamp()

    def changed_part(self) -> str:
        return self._behind.changed_part()

    def release(self) -> None:
        self._behind.release()


class Transposed(SparseWrapper):
    """The same lines, taken for columns if they were rows, and the other way round."""

    def __init__(self, inner: SparseSource):
        super().__init__(inner, axis=1 - inner.axis, ends=inner.ends, shape=inner.shape[::-1])
        self._inner = inner

    def lines(self, part: slice, buffers: Buffers) -> Lines:
        return self._inner.lines(part, buffers)

    def advise_lines(self, part: slice) -> None:
        self._inner.advise_lines(part)

    def band_end(self, axis: int, start: int, stop: int) -> int:
        return self._inner.band_end(1 - axis, start, stop)
