"""A block of sparse lines. Its products and its statistics touch only the stored entries."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from streamsor.common.types import Array, DType, precise, split
from streamsor.engine.blocks.adjustment import Adjustment
from streamsor.engine.blocks.block import ALL, Block, BlockForm
from streamsor.engine.blocks.gram import Gram
from streamsor.engine.blocks.implicit import Implicit, implicit
from streamsor.engine.kernels import linalg, sparse
from streamsor.engine.kernels.linalg import adjoint
from streamsor.engine.kernels.products import multiply
from streamsor.engine.kernels.sparse import Moments
from streamsor.engine.side import Side
from streamsor.sources.sparse.lines import Lines
from streamsor.storage.buffers import Buffers

_LEAST_SQUARED = 1e-140  # the squares of smaller values may have lost digits to underflow
# A misfit below this share of the terms that it is the difference of has too few digits left.
_CANCELLED = 1e-5


class SparseBlock(Block):
    """Dense strips are left for values of extreme size, and for rows that are fitted closely."""

    def __init__(self, lines: Lines, rows: slice, form: BlockForm, buffers: Buffers):
        super().__init__(rows, form, buffers)
        self.lines = lines
        self._by_line = form.side is Side.COLUMNS  # whether the user's columns are the lines
        # These are made when they are first needed, and dropped by `adjust` if it changes them.
        self._known_present: Lines | None = None
        self._known_moments: Moments | None = None
        self._known_implicit: Implicit | None = None
        self._known_in_double: Implicit | None = None

    def stored(self, rows: slice | Array = ALL, columns: slice | Array = ALL) -> Array:
        lines = rows if isinstance(rows, slice) else rows.ravel()
        return self.lines.matrix()[lines][:, columns].toarray()

    def adjust(self, adjustment: Adjustment, *, blank: Array | None = None) -> None:
        if blank is not self.blank:
            self._known_present = self._known_moments = None
        super().adjust(adjustment, blank=blank)
        self._known_implicit = self._known_in_double = None

    def times(self, right: Array, out: Array, *, measure: bool) -> float:
        self._times(self._implicit, right, out)
        return self.norm() if measure else 0.0

    def add_projections(self, pairs: list[tuple[Array, Array]]) -> None:
        for left, out in pairs:
            if left.shape[1] == 1:  # such as for the column sums, whose terms do not cancel
                out += self._projected(left)
            else:
                self._add_projection(self._implicit, left, out)

    def add_gram(self, gram: Gram, weights: Array | None, sums: Array) -> float:
        if not 0 < (norm := self.norm()) < math.inf:
            return norm
        gram.admit(norm)
        block, pair = self._in_double, None
        lines = (
            block.lines
            if gram.unit == 1
            else replace(block.lines, data=block.lines.data / gram.unit)
        )
        if block.shifts:
            down, across = block.shifts[0], block.shifts[1]
            size = linalg.norm(down) or 1
            down, across = down / size, across * (size / gram.unit)
            pair = across, lines.matrix().T @ down.conj() - np.vdot(down, down) / 2 * across
        sparse.add_gram(lines, gram.squares, pair, self.buffers)
        if weights is not None:
            sums += self._projected(weights[:, None])[:, 0]
        return norm

    def norm(self) -> float:
        adjustment, data = self.adjustment, self._present.data
        if not adjustment and data.dtype == self.form.dtype:
            return linalg.norm(data)
        count, mean, spread = self._moments
        apart = mean if adjustment.shift is None else mean - adjustment.shift
        apart = apart if adjustment.rest is None else apart - adjustment.rest
        sizes = adjustment.weighted(np.hypot(np.sqrt(spread), np.abs(apart) * np.sqrt(count)))
        norm = linalg.norm(sizes)
        if self.form.dtype != precise(self.form.dtype) or _LEAST_SQUARED < norm < math.inf:
            return norm
        counted = self._implicit.lines.data
        return super().norm() if counted.any() and np.isfinite(counted).all() else norm

    def row_means(self) -> Array:
        return self._moments.mean.copy()

    def rough_means(self) -> Array:
        if np.isfinite(means := self._moments.mean).all():
            return means
        lines = self.lines
        finite = np.isfinite(lines.data)
        counts = len(lines) - lines.sums(~finite, by_line=False)
        return lines.sums(np.where(finite, lines.data, 0), by_line=False) / np.maximum(counts, 1)

    def column_sums(self, columns: Array) -> Array:
        return (self._moments.mean * self._moments.counts)[columns]

    def column_moments(self) -> tuple[Array, Array]:
        """The mean of each of the user's columns here, and its sum of squares about that."""
        _, mean, spread = self._moments
        if (missing := self.adjustment.missing) is None:
            return mean, spread
        return np.where(missing, 0, mean), np.where(missing, 0, spread)

    def misfits(self, long: Array, short: Array) -> Array:
        block, by_row = self._in_double, not self._by_line
        lines = block.lines
        squares = np.abs(lines.data) ** 2
        whole: Array | float = 0.0
        if block.shifts:
            rows, columns = self.form.side.order(*block.shifts)
            shift = lines.spread(columns, by_line=self._by_line)
            squares -= 2 * (lines.data * shift.conj()).real
            whole = rows.real * np.vdot(columns, columns).real
        own = lines.sums(squares, by_line=by_row) + whole
        # Each of the user's rows is fitted by its row of `scores`, times `vectors`.
        scores, vectors = (long, short) if by_row else (short.T, long.T)
        seen = np.zeros(scores.shape, lines.data.dtype)
        if by_row:
            self._times(block, adjoint(vectors), seen)
        else:
            self._add_projection(block, adjoint(vectors), seen)
        fitted = np.vecdot(scores, scores @ (vectors @ adjoint(vectors))).real
        misfits = own - 2 * np.vecdot(scores, seen).real + fitted
        terms = own + fitted + whole
        if not np.isfinite(terms).all() or (terms.max() <= _LEAST_SQUARED**2 and lines.data.any()):
            return super().misfits(long, short)
        if len(close := np.flatnonzero(misfits < _CANCELLED * terms)):
            for rows, values in self._dense_rows(close):
                values -= scores[rows] @ vectors
                misfits[rows] = np.vecdot(values, values).real
        return misfits

    def _dense_rows(self, numbers: Array) -> Iterator[tuple[Array, Array]]:
        """These of the user's rows in double precision, a few at a time, with their numbers."""
        block, side = self._in_double, self.form.side
        matrix = (block.lines.turned() if self._by_line else block.lines).matrix()
        step = max(1, len(self) * self.form.strip // (4 * matrix.shape[1]))
        for part in split(0, len(numbers), step):
            values = matrix[numbers[part]].toarray()
            if block.shifts:
                rows, columns = side.order(*block.shifts)
                values -= np.outer(rows[numbers[part]], columns)
            yield numbers[part], values

    def empty_lines(self, skipped: Array) -> Array:
        gaps = np.isnan(self.lines.data) & ~self.lines.spread(skipped, by_line=False)
        return np.equal(self.lines.sums(gaps, by_line=True), np.count_nonzero(~skipped))

    def empty_places(self, skipped: Array) -> Array:
        gaps = np.isnan(self.lines.data) & ~self.lines.spread(skipped, by_line=True)
        return np.equal(self.lines.sums(gaps, by_line=False), np.count_nonzero(~skipped))

    def first_not_finite(self, lines: Array, places: Array) -> tuple[int, int, complex] | None:
        own = self.lines
        bad = ~np.isfinite(own.data) & ~own.spread(lines, by_line=True)
        if not (bad := bad & ~own.spread(places, by_line=False)).any():
            return None
        return *own.place(entry := int(np.argmax(bad))), own.data[entry]

    def _times(self, block: Implicit, right: Array, out: Array) -> None:
        down, across = block.shifts or (None, None)
        row = sparse.times(block.lines, right, out, self.buffers, gains=block.gains, weights=across)
        if block.line_gains is not None:
            out *= block.line_gains[:, None]
        if down is not None:
            plain = not self._by_line and self.blank is None
            out -= row.astype(out.dtype) if plain else np.outer(down, row.astype(out.dtype))

    def _add_projection(self, block: Implicit, left: Array, out: Array) -> None:
        down, across = block.shifts or (None, None)
        row = np.zeros(left.shape[1], precise(out.dtype))
        if down is not None:
            row += multiply(left.T, down[:, None])[:, 0]
        if block.line_gains is not None:
            left = left * block.line_gains[:, None]
        sparse.add_transposed(
            block.lines, left, out, self.buffers, gains=block.gains, weights=across, row=row
        )

    def _projected(self, column: Array) -> Array:
        """block^T @ column, in double precision."""
        block = self._in_double
        total = block.lines.matrix().T @ column.astype(block.lines.data.dtype)
        if block.shifts:
            total -= np.outer(block.shifts[1], block.shifts[0] @ column)
        return total

    @property
    def _implicit(self) -> Implicit:
        if self._known_implicit is None:
            self._known_implicit = self._adjusted(self.form.dtype)
        return self._known_implicit

    @property
    def _in_double(self) -> Implicit:
        if self._known_in_double is None:
            self._known_in_double = self._adjusted(precise(self.form.dtype)).multiplied_out()
        return self._known_in_double

    def _adjusted(self, dtype: DType) -> Implicit:
        return implicit(self._present, self.adjustment, self.blank, self.form.side, dtype)

    @property
    def _present(self) -> Lines:
        """The lines without the entries of blank rows, as floats that have lost no digit."""
        if self._known_present is None:
            lines = self.lines
            if self.blank is not None:
                lines = lines.only(~lines.spread(self.blank, by_line=not self._by_line))
            stored, dtype = lines.data.dtype, self.form.dtype
            if stored.char not in "fdFD":
                lines = lines.astype(dtype if np.can_cast(stored, dtype) else precise(dtype))
            self._known_present = lines
        return self._known_present

    @property
    def _moments(self) -> Moments:
        """Those of the user's columns as they were read, with the zeros that are not stored."""
        if self._known_moments is None:
            count, mean, spread = sparse.moments(self._present, by_line=self._by_line)
            rows = self.form.side.order(len(self), self.form.width)[0]
            rows -= 0 if self.blank is None else int(self.blank.sum())
            share = count / max(rows, 1)
            spread += (np.abs(mean) * np.sqrt(count * (1 - share))) ** 2
            self._known_moments = Moments(counts=np.array(rows), mean=mean * share, spread=spread)
        return self._known_moments
