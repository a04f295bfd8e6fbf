"""Several matrices end to end, of which at least one is sparse. The whole is then sparse too."""

import threading
from collections.abc import Sequence
from typing import Any

import numpy as np

from streamsor.common.errors import InputError
from streamsor.common.types import along
from streamsor.matrix.frames.joined import Joined
from streamsor.sources.source import Source
from streamsor.sources.sparse.lines import INDEX, Lines
from streamsor.sources.sparse.source import MOST_ENTRIES, SparseSource
from streamsor.sources.sparse.wrapper import SparseWrapper
from streamsor.storage.buffers import Buffers

_WORTH_A_BAND = 2**17  # a band that has this many entries in one member ends with that member


def joined_sources(name: str, members: Sequence[Source]) -> Source:
    """The members have their frames along axis 0, and frames of one shape."""
    sparse = [member for member in members if isinstance(member, SparseSource)]
    if not sparse:
        return Joined(name, members)
    # The whole is read along the lines of the majority, and a dense member counts as having rows.
    by_columns = sum(member.entries for member in sparse if member.axis)
    dense = sum(m.shape[0] * m.shape[1] for m in members if not isinstance(m, SparseSource))
    axis = int(not dense and 2 * by_columns > sum(member.entries for member in sparse))
    return _SparseJoined(name, [_along(member, axis) for member in members], axis)


def _along(member: Source, axis: int) -> SparseSource:
    if not isinstance(member, SparseSource):
        return _Sparsified(member)
    return member if member.axis == axis else _Crossed(member)


class _SparseJoined(SparseWrapper):
    def __init__(self, name: str, members: list[SparseSource], axis: int):
        # Closing these would have them read again from their start. By columns, every read visits
        # every member.
        kept_open = [each for each in members if each.loaded or (axis and each.traits.sequential)]
        self._joined = Joined(name, members, kept_open)
        if axis:
            ends = np.sum([member.ends for member in members], axis=0)
        else:
            ends = np.concatenate([[0], *(np.diff(member.ends) for member in members)]).cumsum()
        super().__init__(self._joined, axis=axis, ends=ends)
        self.traits.resident += ends.nbytes
        self.loaded = bool(kept_open)
        least = [member.least_entries for member in members]
        self.least_entries = sum(least) if axis else max(least)
        reading = max(member.entry_bytes for member in members)
        self.set_entry_bytes(reading + 2 * (self.dtype.itemsize + INDEX.itemsize))

    def lines(self, part: slice, buffers: Buffers) -> Lines:
        meeting, pieces = self._meeting(part), []
        for member, own in meeting:
            with self._joined.using(member):
                lines = member.lines(own, buffers).astype(self.dtype)
            pieces.append(lines.copy() if meeting[1:] else lines)  # the next read reuses buffers
        return Lines.side_by_side(pieces) if self.axis else Lines.stacked(pieces)

    def _meeting(self, part: slice) -> list[tuple[Any, slice]]:
        if self.axis:
            return [(member, part) for member in self._joined.members]
        return list(self._joined.meeting(part))

    def advise_lines(self, part: slice) -> None:
        for member, own in self._meeting(part):
            member.advise_lines(own)

    def band_end(self, axis: int, start: int, stop: int) -> int:
        if axis or self.axis:
            return stop
        _, own = next(self._joined.meeting(slice(start, stop)))
        following = start + own.stop - own.start
        return following if self.ends[following] - self.ends[start] >= _WORTH_A_BAND else stop


class _Sparsified(SparseWrapper):
    """The rows of a dense matrix, without their zeros."""

    def __init__(self, inner: Source):
        rows, width = inner.shape
        dtype = np.dtype(np.float32) if inner.dtype == np.float16 else inner.dtype
        super().__init__(inner, axis=0, ends=np.arange(rows + 1) * width, dtype=dtype)
        self._inner = inner
        self.least_entries = inner.comfortable(0) * width
        self.traits.portable &= inner.dask_array() is None
        self.traits.overhead += int(inner.grain[0] * width * dtype.itemsize)
        # SciPy lists the row and the column of each entry on the way.
        self.set_entry_bytes((inner.traits.copies + 3) * dtype.itemsize + 28)

    def lines(self, part: slice, buffers: Buffers) -> Lines:
        values = self._inner.read(along(self.shape, 0, part), buffers)
        return Lines.of(np.asarray(values, self.dtype))


class _Crossed(SparseWrapper):
    """A matrix that is stored the other way. It is read whole, and held while a call lasts."""

    def __init__(self, inner: SparseSource):
        if inner.entries > MOST_ENTRIES:
            kinds = ("CSC", "CSR") if inner.axis else ("CSR", "CSC")
            raise InputError(
                f"{inner.name} is stored as {kinds[0]}, unlike the other parts, and is too large "
                f"to be turned in memory. Store it as {kinds[1]}."
            )
        ends = np.linspace(0, inner.entries, inner.width + 1).astype(np.int64)
        super().__init__(inner, axis=1 - inner.axis, ends=ends)
        self._inner = inner
        self._whole: Lines | None = None
        self._lock = threading.Lock()
        self.least_entries, self.loaded = 1, True
        self.traits.resident += inner.nbytes + int(inner.entries * inner.entry_bytes)
        self.traits.sequential = False

    def __reduce__(self) -> tuple[Any, ...]:
        return _Crossed, (self._inner,)

    def lines(self, part: slice, buffers: Buffers) -> Lines:
        with self._lock:
            if self._whole is None:
                everything = slice(0, self.width)
                self._whole = self._inner.lines(everything, Buffers()).turned()
            return self._whole[part]

    def release(self) -> None:
        with self._lock:
            self._whole = None
        super().release()
