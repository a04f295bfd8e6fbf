"""The interface of a block: some consecutive rows of the streamed matrix, and their products.

Passes touch the data only through this class. A new kind of block is one file with a subclass, and
a feed that delivers it. The subclass must implement `stored`, and is then already correct, because
the other methods fall back on dense strips. It overrides them wherever it knows a faster way, as
`dense.py` and `sparse.py` do.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from streamsor.common.types import Array, DType, precise, split
from streamsor.engine.blocks.adjustment import Adjustment
from streamsor.engine.blocks.gram import Gram
from streamsor.engine.kernels import linalg
from streamsor.engine.kernels.products import multiply
from streamsor.engine.side import Side
from streamsor.storage.buffers import Buffers

ALL = slice(None)
_UNCHANGED = Adjustment()
_ROUGH_ROWS = 256  # the most rows that go into a rough mean
_SUMMED_ENTRIES = 2**18  # so many are picked out at a time
_SEARCHED_ENTRIES = 2**20  # and so many are searched for missing values


@dataclass(frozen=True, kw_only=True)
class BlockForm:
    """How a pass wants its blocks cut and multiplied. The sizes come from its plan."""

    side: Side
    width: int  # the columns of the streamed matrix
    band: int  # the rows that one read fetches
    block: int  # the rows that are multiplied together
    strip: int  # the columns that are converted together
    dtype: DType  # the working precision
    may_round: bool = False  # whether a Gram matrix may be summed from entries of 16 bits
    # If the passes walk different runs, these are the rows at which any of them starts a band.
    cuts: Array | None = None


class Block(ABC):
    """The methods see the entries after the adjustment, unless they say "as read"."""

    def __init__(self, rows: slice, form: BlockForm, buffers: Buffers):
        self.rows = rows
        self.form = form
        self.buffers = buffers
        self.adjustment = _UNCHANGED
        self.blank: Array | None = None  # marks those of the user's rows here that count as zero
        self._only_strip: Array | None = None

    def __len__(self) -> int:
        return self.rows.stop - self.rows.start

    @abstractmethod
    def stored(self, rows: slice | Array = ALL, columns: slice | Array = ALL) -> Array:
        """Some of the values as read, dense, and indexed as NumPy would index them."""

    def adjust(self, adjustment: Adjustment, *, blank: Array | None = None) -> None:
        """Use this adjustment from now on. It covers just the user's columns in this block."""
        self.adjustment = adjustment
        self.blank = blank
        self._only_strip = None

    def times(self, right: Array, out: Array, *, measure: bool) -> float:
        """Fill `out` with block @ right. Return the block's norm if `measure`, and otherwise 0."""
        norm = 0.0
        for columns, strip in self.strips():
            multiply(strip, right[columns], out, add=columns.start > 0)
            if measure:
                norm = math.hypot(norm, linalg.norm(strip))
        return norm

    def add_projections(self, pairs: list[tuple[Array, Array]]) -> None:
        """For each (left, out), add block^T @ left to `out`."""
        if not pairs:
            return
        for columns, strip in self.strips():
            for left, out in pairs:
                multiply(strip.T, left, out[columns], add=True)

    def add_gram(self, gram: Gram, weights: Array | None, sums: Array) -> float:
        """Add block^H block to `gram`, and weights @ block to `sums`. Return the block's norm.

        If that is not finite, the call is repeated once the missing columns have been left out.
        """
        return self._add_gram_from(0, gram, weights, sums)

    def _add_gram_from(self, first: int, gram: Gram, weights: Array | None, sums: Array) -> float:
        rows = self.converted(slice(0, self.form.width))[first:]
        if math.isfinite(norm := gram.add_rows(rows)) and weights is not None:
            sums += multiply(rows.T, weights[first:, None])[:, 0]
        return norm

    def norm(self) -> float:
        """The Frobenius norm, which is NaN if any entry is not finite."""
        return math.hypot(*(linalg.norm(strip) for _, strip in self.strips()))

    def row_means(self) -> Array:
        """The mean of each row as read, in double precision. Blank entries are skipped."""
        stored = self.stored()
        if self.blank is not None:
            return stored.mean(axis=1, dtype=precise(self.form.dtype), where=~self.blank)
        if stored.dtype.kind in "iu" and stored.itemsize <= 2 and self.form.width <= 2**15:
            return stored.sum(axis=1, dtype=np.int32) / self.form.width  # exact, and far faster
        return stored.mean(axis=1, dtype=precise(self.form.dtype))

    def rough_means(self) -> Array:
        """About the mean of each column's finite values as read, from a few evenly spaced rows."""
        rows = self.stored(slice(None, None, math.ceil(len(self) / _ROUGH_ROWS)))
        rough = rows.mean(axis=0, dtype=precise(self.form.dtype))
        if (spoiled := np.flatnonzero(np.isnan(rough))).size:  # perhaps only by missing rows
            sums, counts = np.zeros(len(spoiled), rough.dtype), np.zeros(len(spoiled))
            for row in rows:
                sums += np.nan_to_num(values := row[spoiled], posinf=0, neginf=0)
                counts += np.isfinite(values)
            rough[spoiled] = sums / np.maximum(counts, 1)
        return rough

    def column_sums(self, columns: Array) -> Array:
        """The sums of some of the user's columns here, as read. Blank rows are skipped."""
        stored, sums = (
            self.form.side.orient(self.stored()),
            np.zeros(len(columns), precise(self.form.dtype)),
        )
        counted = True if self.blank is None else ~self.blank[:, None]
        for part in split(0, len(columns), max(1, _SUMMED_ENTRIES // len(stored))):
            sums[part] = stored[:, columns[part]].sum(0, sums.dtype, where=counted)
        return sums

    def misfits(self, long: Array, short: Array) -> Array:
        """For each of the user's rows here, its squared norm in block - long @ short."""
        side = self.form.side
        squares = np.zeros(side.order(len(self), self.form.width)[0])
        for columns, strip in self.strips():
            residual = long @ short[:, columns]
            residual -= strip
            rows = side.orient(residual)
            squares[side.order(ALL, columns)[0]] += np.vecdot(rows, rows).real
        return squares

    def empty_lines(self, skipped: Array) -> Array:
        """Marks the rows that are NaN as read, in every column but the `skipped` ones."""
        empty = np.ones(len(self), bool)
        for columns, values in self._as_read():
            empty &= (np.isnan(values) | skipped[columns]).all(axis=1)
        return empty

    def empty_places(self, skipped: Array) -> Array:
        """Marks the columns that are NaN as read, in every row but the `skipped` ones."""
        return np.concatenate(
            [(np.isnan(values) | skipped[:, None]).all(axis=0) for _, values in self._as_read()]
        )

    def first_not_finite(self, lines: Array, places: Array) -> tuple[int, int, complex] | None:
        """Such a value as read, after its row and column, outside the rows and columns marked."""
        for columns, values in self._as_read():
            if (bad := ~np.isfinite(values) & ~places[columns] & ~lines[:, None]).any():
                i, j = map(int, np.unravel_index(np.argmax(bad), bad.shape))
                return i, columns.start + j, values[i, j]
        return None

    def _as_read(self) -> Iterator[tuple[slice, Array]]:
        for columns in split(0, self.form.width, max(1, _SEARCHED_ENTRIES // len(self))):
            yield columns, self.stored(ALL, columns)

    def strips(self) -> Iterator[tuple[slice, Array]]:
        """Each strip's columns and its values in working precision, valid until the next strip."""
        width = self.form.width
        if self.form.strip < width:
            for columns in split(0, width, self.form.strip):
                yield columns, self.converted(columns)
            return
        if self._only_strip is None:  # a block of one strip is converted once for all its products
            self._only_strip = self.converted(slice(0, width))
        yield slice(0, width), self._only_strip

    def converted(self, columns: slice) -> Array:
        """One strip, adjusted and in working precision, in a buffer that the next one reuses."""
        stored, side = self.stored(ALL, columns), self.form.side
        # The strip keeps the order in which the values lie in memory, which is fastest to copy.
        if abs(stored.strides[0]) < abs(stored.strides[1]):
            strip = self.buffers.get("strip", stored.shape[::-1], self.form.dtype).T
        else:
            strip = self.buffers.get("strip", stored.shape, self.form.dtype)
        users_rows, users_columns = side.order(ALL, columns)
        self.adjustment[users_columns].apply(side.orient(stored), side.orient(strip))
        if self.blank is not None:
            side.orient(strip)[self.blank[users_rows]] = 0
        return strip
