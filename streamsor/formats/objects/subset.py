"""Some rows and columns of a stored matrix, in any order, as a view of a backed AnnData has."""

import hashlib
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from streamsor.common.types import Array, Box, box_shape
from streamsor.sources.source import Source, Traits
from streamsor.sources.sparse.lines import INDEX, Lines
from streamsor.sources.sparse.source import SparseSource
from streamsor.storage.buffers import Buffers
from streamsor.storage.faults import naming

_READ_BYTES = 2**21  # of the stored matrix at a time, unless its chunks are larger

Numbers = tuple[Array, Array]  # of the rows and of the columns


def subset(inner: Source, numbers: Numbers) -> Source:
    if all(map(_is_all, numbers, inner.shape)):
        return inner
    return _Sparse(inner, numbers) if isinstance(inner, SparseSource) else _Dense(inner, numbers)


def _is_all(numbers: Array, length: int) -> bool:
    return len(numbers) == length and np.array_equal(numbers, np.arange(length))


def _traits(inner: Source, numbers: Numbers, read_bytes: float) -> Traits:
    """A result must not name the file as its source, since the file's matrix is another."""
    return replace(
        inner.traits,
        format="array",
        dataset=None,
        overhead=inner.traits.overhead + math.ceil(read_bytes),
        resident=inner.traits.resident + 2 * sum(each.nbytes for each in numbers),
    )


def _digest(numbers: Numbers) -> str:
    return " ".join(hashlib.sha256(each.tobytes()).hexdigest()[:16] for each in numbers)


def _stamp(inner: Source, digest: str) -> str | None:
    return None if (stamp := inner.stamp()) is None else f"{stamp} {digest}"


def _groups(numbers: Array, keys: Array) -> Iterator[tuple[Array, slice]]:
    """For each key, the places in `numbers` that have it, and the span of the numbers there."""
    order = np.argsort(keys, kind="stable")
    for places in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1):
        yield places, _span(numbers[places])


def _span(numbers: Array) -> slice:
    return slice(int(numbers.min()), int(numbers.max()) + 1)


class _Dense(Source):
    def __init__(self, inner: Source, numbers: Numbers):
        self._inner, self._numbers, self._digest = inner, numbers, _digest(numbers)
        row_bytes = inner.shape[1] * inner.dtype.itemsize
        self._step = inner.grain[0] * max(1, _READ_BYTES // (row_bytes * inner.grain[0]))
        traits = _traits(inner, numbers, (2 + inner.traits.copies) * self._step * row_bytes)
        traits.copies, traits.rows_only, traits.c_order = 1.0, True, True
        shape = tuple(map(len, numbers))
        super().__init__(inner.name, shape, inner.dtype, (1, shape[1]), traits)

    def read(self, box: Box, buffers: Buffers) -> Array:
        rows, columns = (each[part] for each, part in zip(self._numbers, box, strict=True))
        out, across = buffers.get("band", box_shape(box), self.dtype), _span(columns)
        for places, span in _groups(rows, rows // self._step):
            with buffers.apart("whole", mapped=False) as own, naming(self.name):
                values = self._inner.read((span, across), own)
            out[places] = values[np.ix_(rows[places] - span.start, columns - across.start)]
        return out

    def comfortable(self, axis: int) -> int:
        share = self.shape[0] / self._inner.shape[0]
        return self.shape[1] if axis else math.ceil(share * 4 * self._inner.grain[0])

    def stamp(self) -> str | None:
        return _stamp(self._inner, self._digest)

    def release(self) -> None:
        self._inner.release()


class _Sparse(SparseSource):
    def __init__(self, inner: SparseSource, numbers: Numbers):
        self._inner, self._digest = inner, _digest(numbers)
        self._along, across = numbers[inner.axis], numbers[1 - inner.axis]
        self._across = None if _is_all(across, inner.width) else across
        entry_bytes = inner.dtype.itemsize + INDEX.itemsize
        self._step = max(inner.least_entries, _READ_BYTES // entry_bytes)
        lengths = np.diff(inner.ends)
        # An index that is taken twice has its entries twice, and `ends` must not understate.
        repeats = int(np.bincount(across).max())
        read_bytes = inner.entry_bytes + (1 + repeats) * entry_bytes
        super().__init__(
            inner.name,
            tuple(map(len, numbers)),
            inner.dtype,
            _traits(inner, numbers, read_bytes * min(self._step + lengths.max(), inner.entries)),
            axis=inner.axis,
            ends=np.concatenate([[0], repeats * lengths[self._along].cumsum()]),
        )
        self.least_entries = math.ceil(inner.least_entries * self.entries / max(inner.entries, 1))
        self.least_entries = max(self.least_entries, 1)
        self.set_entry_bytes(3 * entry_bytes)

    def lines(self, part: slice, buffers: Buffers) -> Lines:
        numbers, pieces, order = self._along[part], [], []
        for places, span in _groups(numbers, self._inner.ends[numbers] // self._step):
            with naming(self.name):
                picked = self._inner.lines(span, buffers).picked(numbers[places] - span.start)
            if self._across is not None:
                picked = Lines.of(picked.matrix()[:, self._across])
            pieces.append(picked)
            order.append(places)
        lines, places = Lines.stacked(pieces), np.concatenate(order)
        return lines if _is_all(places, len(places)) else lines.picked(np.argsort(places))

    def stamp(self) -> str | None:
        return _stamp(self._inner, self._digest)

    def release(self) -> None:
        self._inner.release()
