"""Refuses the arrays of a sparse matrix if they are damaged, before compiled code sees them."""

from dataclasses import dataclass, replace

import numpy as np
import psutil

from streamsor.common.errors import InputError
from streamsor.common.text import format_shape, format_size
from streamsor.common.types import Array, DType, Shape
from streamsor.sources.sparse.lines import INDEX, Lines

LONGEST_SIDE = int(np.iinfo(INDEX).max)
_LINE_BYTES = 32  # `indptr` as it is stored, in 64 bits, and as lengths
_REMEDY = "Write it again, or restore it from a good copy."


@dataclass(frozen=True, kw_only=True)
class Names:
    """What a format calls the three arrays."""

    data: str = "data"
    indices: str = "indices"
    indptr: str = "indptr"


@dataclass(frozen=True, kw_only=True)
class Checks:
    subject: str  # the matrix, as messages name it
    shape: Shape
    axis: int
    names: Names

    def damaged(self, words: str) -> InputError:
        return InputError(f"the sparse matrix {self.subject} is damaged: {words}. {_REMEDY}")

    def check_shape(self) -> None:
        if len(self.shape) != 2 or min(self.shape) < 0:
            raise self.damaged(f"its shape is given as {list(self.shape)}")
        if 0 in self.shape:
            raise InputError(
                f"{self.subject} is empty ({format_shape(self.shape)}); choose one that holds data"
            )
        if max(self.shape) > LONGEST_SIDE:
            raise InputError(
                f"{self.subject} declares a shape of {format_shape(self.shape)}, past the limit of "
                f"{LONGEST_SIDE} on a side of a sparse matrix. Check the program that wrote it."
            )

    def check_room(self) -> None:
        """A few bytes of a file can declare more lines than there is memory to list."""
        lines = self.shape[self.axis]
        if lines * _LINE_BYTES > psutil.virtual_memory().total:
            raise InputError(
                f"{self.subject} declares {lines} {self._line}s, and a list of them would take "
                f"{format_size(lines * _LINE_BYTES)}, more than this machine's memory. Check the "
                "program that wrote it, or split it into several files."
            )

    def check_array(self, name: str, shape: Shape, dtype: DType, *, whole: bool) -> None:
        if len(shape) != 1:
            raise self.damaged(f"'{name}' has {len(shape)} axes, and not one")
        # An empty array has whatever type its writer takes by default.
        if shape[0] and dtype.kind not in ("iu" if whole else "biufc"):
            raise self.damaged(f"'{name}' holds {dtype.name}, and not {'whole ' * whole}numbers")

    def check_line_count(self, length: int) -> None:
        if length != (lines := self.shape[self.axis]) + 1:
            raise self.damaged(
                f"'{self.names.indptr}' has {length} values, but its {lines} {self._line}s need "
                f"{lines + 1}"
            )

    def checked_ends(self, indptr: Array, data: int, indices: int, *, spare: bool) -> Array:
        """`indptr` as 64-bit integers. With `spare`, the other two may be longer than it says."""
        names = self.names
        if indptr[0] != 0:
            raise self.damaged(f"'{names.indptr}' starts at {indptr[0]}, and not at 0")
        if (falls := indptr[1:] < indptr[:-1]).any():
            line = int(np.argmax(falls))
            overflowed = indptr.itemsize == 4 and max(data, indices) > LONGEST_SIDE
            raise self.damaged(
                f"'{names.indptr}' falls from {indptr[line]} to {indptr[line + 1]} at {self._line} "
                f"{line}" + ", as its 32 bits cannot count so many entries" * overflowed
            )
        if data != indices:
            raise self.damaged(
                f"'{names.data}' has {data} values, but '{names.indices}' has {indices}"
            )
        if (last := int(indptr[-1])) > data or (last < data and not spare):
            raise self.damaged(
                f"'{names.indptr}' ends at {last}, but '{names.data}' has {data} values"
            )
        ends = indptr.astype(np.int64)
        if (longest := int(np.diff(ends).max())) > LONGEST_SIDE:
            raise self.damaged(f"'{names.indptr}' gives one {self._line} {longest} entries")
        return ends

    def check_indices(self, indices: Array, ends: Array, first: int) -> None:
        """`ends` are those of these indices, whose first line has the number `first`."""
        width = self.shape[1 - self.axis]
        # Taken as unsigned, a negative index is too large, unless its type is a narrow one.
        unsigned = indices.view(f"u{indices.itemsize}")
        limit = min(width, int(np.iinfo(indices.dtype).max) + 1)
        if int(unsigned.max(initial=0)) < limit:
            return
        entry = int(np.argmax(unsigned >= limit))
        line = first + int(np.searchsorted(ends, entry, "right")) - 1
        raise self.damaged(
            f"'{self.names.indices}' holds {indices[entry]} in {self._line} {line}, which is out "
            f"of range for its {width} {'row' if self.axis else 'column'}s"
        )

    def check_written(self, lines: Lines) -> None:
        """Zarr omits a chunk of zeros, but no writer gives one line several of index 0."""
        if not is_ordered(lines, np.logical_or):
            raise self.damaged(f"a chunk of '{self.names.indices}' is missing")

    def in_order(self, lines: Lines, first: int) -> Lines:
        """The lines with their indices sorted, and their repeated entries added up."""
        if is_ordered(lines):
            return lines
        if is_ordered(lines, np.less):  # as some releases of Cell Ranger write them
            mirrors = lines.ends[:-1].astype(np.intp) + lines.ends[1:] - 1
            order = lines.spread(mirrors, by_line=True)
            order -= np.arange(len(order))
            return replace(lines, data=lines.data.take(order), indices=lines.indices.take(order))
        if lines.width <= 4 * len(lines.data):  # transposing twice then sorts in linear time
            lines = lines.turned().turned()
            if is_ordered(lines):
                return lines
        stored = lines.data.dtype
        wide = {"i": np.int64, "u": np.uint64}.get(stored.kind, stored)
        matrix = replace(lines, data=lines.data.astype(wide)).matrix().copy()
        matrix.sum_duplicates()
        summed = Lines.of(matrix)
        narrow = summed.astype(stored)
        if stored.kind in "iu" and (lost := narrow.data != summed.data).any():
            line, index = summed.place(entry := int(np.argmax(lost)))
            row, column = (index, first + line) if self.axis else (first + line, index)
            raise InputError(
                f"the repeated entries at row {row}, column {column} of {self.subject} add up to "
                f"{summed.data[entry]}, which {stored.name} cannot hold. Store it in a wider type."
            )
        return narrow

    @property
    def _line(self) -> str:
        return "column" if self.axis else "row"


def is_ordered(lines: Lines, compare: np.ufunc = np.greater) -> bool:
    """Whether each index compares so with the one before it in its line."""
    indices, starts = lines.indices, lines.ends[1:-1]
    ordered = compare(indices[1:], indices[:-1])
    ordered[starts[(starts > 0) & (starts < len(indices))] - 1] = True
    return bool(ordered.all())
