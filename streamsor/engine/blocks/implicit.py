"""A sparse block's adjustment, in a form that fills in none of its zeros.

Subtracting a shift from each column is subtracting a matrix of rank one, which the products can do
on the side. That cancels digits where a shift is far larger than its column's spread. But such a
column has hardly any zeros, so there the shift is subtracted from the entries themselves.
"""

from dataclasses import dataclass, replace

import numpy as np

from streamsor.common.types import Array, DType, precise
from streamsor.engine.blocks.adjustment import Adjustment
from streamsor.engine.kernels import sparse
from streamsor.engine.side import Side
from streamsor.sources.sparse.lines import Lines

_SAMPLED_ROWS = 8
# Shifts would cancel too much if they are this many times the entries' distance from them: in one
# column, or over the whole block.
_MOST_IN_COLUMN = 64
_MOST_IN_BLOCK = 2


@dataclass(frozen=True, kw_only=True)
class Implicit:
    """The block is diag(line_gains) S diag(gains) - outer(*shifts), where S is its `lines`."""

    lines: Lines  # in working precision
    line_gains: Array | None
    gains: Array | None
    shifts: tuple[Array, Array] | None  # one value for each line, and one for each index

    def multiplied_out(self) -> "Implicit":
        """The same block, with the gains taken into the entries."""
        lines = self.lines
        for gains, by_line in ((self.line_gains, True), (self.gains, False)):
            if gains is not None:
                lines = replace(lines, data=lines.data * lines.spread(gains, by_line=by_line))
        return Implicit(lines=lines, line_gains=None, gains=None, shifts=self.shifts)


def implicit(
    lines: Lines, adjustment: Adjustment, blank: Array | None, side: Side, dtype: DType
) -> Implicit:
    """`lines` hold no entry of a row that `blank` marks."""
    by_line = side is Side.COLUMNS  # whether the user's columns are the lines
    rows, columns = side.order(len(lines), lines.width)
    gain, missing = adjustment.gain, adjustment.missing
    if missing is not None:
        gain = np.where(missing, 0, 1 if gain is None else gain)
        if not np.isfinite(lines.data.astype(dtype, copy=False)).all():
            lines = lines.only(~lines.spread(missing, by_line=by_line))
    shifts = None
    if adjustment.shift is not None:
        shift = adjustment.shift.astype(precise(dtype))
        shift += 0 if adjustment.rest is None else adjustment.rest
        if missing is not None:
            shift[missing] = 0
        used = np.arange(rows) if blank is None else np.flatnonzero(~blank)
        if len(used) and _cancels(lines, used, shift, gain, by_line=by_line):
            counts = lines.lengths if by_line else np.bincount(lines.indices, minlength=columns)
            full = (2 * counts > len(used)) & (shift != 0)
            lines = _shifted(lines, full, adjustment, blank, side, dtype)
            shift[full] = 0
        present = np.ones(rows, dtype) if blank is None else (~blank).astype(dtype)
        shifts = side.order(present, (shift if gain is None else shift * gain).astype(dtype))
    line_gains, gains = side.order(None, None if gain is None else gain.astype(dtype))
    return Implicit(lines=lines.astype(dtype), line_gains=line_gains, gains=gains, shifts=shifts)


def _cancels(lines: Lines, used: Array, shift: Array, gain: Array | None, *, by_line: bool) -> bool:
    """Whether the shifts are too large beside the entries, in the `used` rows or in a sample."""
    if by_line:
        rows, numbers = len(used), np.flatnonzero(2 * lines.lengths > len(used))
        sample, own = lines.picked(numbers), shift[numbers]
    else:
        numbers = used[max(0, len(used) - _SAMPLED_ROWS) // 2 :][:_SAMPLED_ROWS]
        sample = lines = lines[numbers[0] : numbers[-1] + 1]  # any blank rows among them are empty
        rows, own = len(numbers), shift
    # Moments about the shift, and relative to it, can neither cancel nor overflow.
    relative = sample.data / sample.spread(own, by_line=by_line) - 1
    counts, mean, spread = sparse.moments(replace(sample, data=relative), by_line=by_line)
    full = np.flatnonzero((2 * counts > rows) & (own != 0))
    counts = counts[full]
    apart = spread[full] + counts * np.abs(mean[full]) ** 2
    if (apart * _MOST_IN_COLUMN**2 < counts).any():
        return True
    # The shifts can dominate the block only if one of them dominates its column.
    dominant = (apart + rows - counts) * _MOST_IN_BLOCK**2 < rows
    return bool(dominant.any()) and _dominate(lines, shift, gain, rows, by_line=by_line)


def _dominate(lines: Lines, shift: Array, gain: Array | None, rows: int, *, by_line: bool) -> bool:
    """Whether the shifts' matrix is much larger than what is left once it is subtracted."""
    data, weighted = lines.data, shift
    if gain is not None:
        data, weighted = data * lines.spread(gain, by_line=by_line), shift * gain
    unit = np.abs(weighted).max() or 1
    data, weighted = data / unit, weighted / unit
    whole = rows * np.vdot(weighted, weighted).real
    left = whole + np.vdot(data, data - 2 * lines.spread(weighted, by_line=by_line)).real
    return bool(whole > _MOST_IN_BLOCK**2 * left)


def _shifted(
    lines: Lines, full: Array, adjustment: Adjustment, blank: Array | None, side: Side, dtype: DType
) -> Lines:
    """The lines with the shift taken from every entry of the `full` columns, zeros included."""
    from scipy.sparse import csr_array

    numbers = np.flatnonzero(full)
    matrix, by_line = lines.matrix(), side is Side.COLUMNS
    stored = (matrix[numbers].T if by_line else matrix[:, numbers]).toarray()
    values = np.empty(stored.shape, dtype)
    replace(adjustment, gain=None, missing=None)[numbers].apply(stored, values)
    if blank is not None:
        values[blank] = 0
    part = csr_array(values)
    part = csr_array((part.data, numbers[part.indices], part.indptr), (len(values), len(full)))
    others = lines.only(~lines.spread(full, by_line=by_line)).astype(dtype)
    return Lines.of(others.matrix() + (part.T.tocsr() if by_line else part))
