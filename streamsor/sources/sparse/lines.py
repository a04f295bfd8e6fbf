"""Some consecutive lines of a sparse matrix: rows if it is stored as CSR, and columns if as CSC."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from streamsor.common.types import Array, DType, split

INDEX = np.dtype(np.int32)
_STRIP_ENTRIES = 2**16


@dataclass(frozen=True, kw_only=True, eq=False)
class Lines:
    """Line i has the values data[ends[i] : ends[i + 1]], at the places that `indices` gives.

    Compiled code relies on the rest. The arrays are contiguous and in the machine's byte order,
    `ends` runs from 0 to their length without falling, and every index is below `width`. Within a
    line the indices rise, so none is repeated. Nobody writes to the arrays.
    """

    NARROWING_BYTES: ClassVar[int] = 25  # what `narrowed` needs for each entry, beside its value

    data: Array
    indices: Array  # of the type INDEX, like `ends`
    ends: Array
    width: int

    @classmethod
    def of(cls, matrix: Any) -> "Lines":
        """The rows of a dense array, or of a SciPy matrix that has no repeated entries."""
        from scipy.sparse import csr_array

        rows = csr_array(matrix)
        if not rows.has_sorted_indices:  # as after columns were picked in another order
            rows = rows.sorted_indices()
        return cls(
            data=np.ascontiguousarray(rows.data),
            indices=rows.indices.astype(INDEX, copy=False),
            ends=rows.indptr.astype(INDEX, copy=False),
            width=rows.shape[1],
        )

    @classmethod
    def stacked(cls, parts: Sequence["Lines"]) -> "Lines":
        """The lines of each part in turn."""
        if len(parts) == 1:
            return parts[0]
        lengths = np.concatenate([[0], *(part.lengths for part in parts)])
        return cls(
            data=np.concatenate([part.data for part in parts]),
            indices=np.concatenate([part.indices for part in parts]),
            ends=lengths.cumsum().astype(INDEX),
            width=parts[0].width,
        )

    @classmethod
    def side_by_side(cls, parts: Sequence["Lines"]) -> "Lines":
        """Each line of the first part, continued by the same line of each of the others."""
        from scipy.sparse import hstack

        return cls.of(hstack([part.matrix() for part in parts], format="csr"))

    def __len__(self) -> int:
        return len(self.ends) - 1

    def __getitem__(self, part: slice) -> "Lines":
        """Consecutive lines, as a view."""
        ends = self.ends[part.start : part.stop + 1]
        entries = slice(ends[0], ends[-1])
        return replace(
            self, data=self.data[entries], indices=self.indices[entries], ends=ends - ends[0]
        )

    @property
    def lengths(self) -> Array:
        return np.diff(self.ends)

    @property
    def nbytes(self) -> int:
        """Those of the entries, which is what counts as read."""
        return self.data.nbytes + self.indices.nbytes

    def strips(self, entries: int) -> list[slice]:
        """All the lines, in groups of about so many entries."""
        marks = np.arange(entries, len(self.data), entries, dtype=INDEX)
        edges = sorted({0, *np.searchsorted(self.ends, marks).tolist(), len(self)})
        return list(map(slice, edges, edges[1:]))

    def matrix(self) -> Any:
        """A SciPy CSR array on the same memory. SciPy's constructor would copy views."""
        from scipy.sparse import csr_array

        matrix = csr_array((len(self), self.width), dtype=self.data.dtype)
        matrix.data, matrix.indices, matrix.indptr = self.data, self.indices, self.ends
        return matrix

    def copy(self) -> "Lines":
        return replace(self, data=self.data.copy(), indices=self.indices.copy())

    def astype(self, dtype: DType) -> "Lines":
        return self if self.data.dtype == dtype else replace(self, data=self.data.astype(dtype))

    def place(self, entry: int) -> tuple[int, int]:
        """The line of a stored entry, and its index in that line."""
        return int(np.searchsorted(self.ends, entry, "right")) - 1, int(self.indices[entry])

    def spread(self, values: Array, *, by_line: bool) -> Array:
        """A value for each entry, from one for each line or else for each index."""
        return np.repeat(values, self.lengths) if by_line else values.take(self.indices)

    def sums(self, values: Array, *, by_line: bool) -> Array:
        """The reverse of `spread`: the entries' values added up in double precision."""
        if values.dtype.kind == "c":
            real, imaginary = (self.sums(v, by_line=by_line) for v in (values.real, values.imag))
            return real + 1j * imaginary
        if not by_line:
            return np.bincount(self.indices, values, self.width).astype(float, copy=False)
        sums, filled = np.zeros(len(self)), self.lengths > 0
        sums[filled] = np.add.reduceat(values.astype(float, copy=False), self.ends[:-1][filled])
        return sums

    def only(self, kept: Array) -> "Lines":
        """The same lines with just the entries that `kept` marks."""
        entries = np.flatnonzero(kept)
        return replace(
            self,
            data=self.data.take(entries),
            indices=self.indices.take(entries),
            ends=np.searchsorted(entries, self.ends).astype(INDEX),
        )

    def picked(self, numbers: Array) -> "Lines":
        """Just the lines that have these numbers."""
        return Lines.of(self.matrix()[numbers])

    def narrowed(self, places: Array, width: int) -> "Lines":
        """Index i becomes places[i], and its entries are dropped if that is negative."""
        wanted, kept = places >= 0, np.empty(len(self.indices), bool)
        for strip in split(0, len(kept), _STRIP_ENTRIES):  # NumPy widens the indices first
            wanted.take(self.indices[strip], out=kept[strip], mode="clip")
        lines = self.only(kept)
        return replace(lines, indices=places.take(lines.indices), width=width)

    def turned(self) -> "Lines":
        """The lines of the transpose. Their indices are in order even if ours are not."""
        return Lines.of(self.matrix().T.tocsr())


def places_of(numbers: Array, width: int) -> Array:
    """What `Lines.narrowed` needs in order to keep just these indices, out of so many."""
    places = np.full(width, -1, INDEX)
    places[numbers] = np.arange(len(numbers))
    return places
