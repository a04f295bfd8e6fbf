"""A sparse source that is made from another source, and the two simplest such."""

from dataclasses import replace

from streamsor.common.types import Array, DType, Shape
from streamsor.sources.source import Source
from streamsor.sources.sparse.lines import Lines, places_of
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
            self.least_entries, self.loaded = inner.least_entries, inner.loaded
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


class Narrowed(SparseWrapper):
    """Only the indices that have these rising numbers. The others' entries are read and dropped."""

    def __init__(self, inner: SparseSource, numbers: Array):
        lines = inner.shape[inner.axis]
        shape = (len(numbers), lines) if inner.axis else (lines, len(numbers))
        super().__init__(inner, axis=inner.axis, ends=inner.ends, shape=shape)
        self._inner = inner
        self._places = places_of(numbers, inner.width)
        self.traits.resident += self._places.nbytes
        self.set_entry_bytes(inner.entry_bytes + self.dtype.itemsize + Lines.NARROWING_BYTES)

    def lines(self, part: slice, buffers: Buffers) -> Lines:
        return self._inner.lines(part, buffers).narrowed(self._places, self.width)

    def advise_lines(self, part: slice) -> None:
        self._inner.advise_lines(part)
