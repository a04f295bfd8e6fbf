"""The arithmetic on values with gaps: their moments, and many small regressions on what is there.

Each regression has a symmetric matrix of its own. Those are *packed*: a row holds one matrix's
upper triangle, row after row.
"""

from dataclasses import dataclass
from importlib import import_module
from types import ModuleType
from typing import NamedTuple

import numpy as np

from streamsor.common.types import Array, DType, split
from streamsor.engine.kernels.linalg import epsilon
from streamsor.engine.kernels.products import multiply

KERNEL: ModuleType | None
try:
    KERNEL = import_module("streamsor.engine.kernels._gap_kernel")
except ImportError:  # installed without a C compiler
    KERNEL = None

_STRIP_ENTRIES = 2**16  # NumPy takes about so many at a time, which keeps its temporaries small
# Rounding can leave a Gram matrix indefinite. So its diagonal is raised by this many epsilons, and
# by no less than the second share. One step of refinement takes the bias out again.
_SLACK, _LEAST_SLACK = 32, 1e-10


def _strips(rows: int, entries_each: int) -> list[slice]:
    return split(0, rows, max(1, _STRIP_ENTRIES // entries_each))


def _is_plain(values: Array, dtype: DType) -> bool:
    """Whether the kernel can read the values where they lie."""
    return values.dtype == dtype and values.strides[1] == dtype.itemsize and values.flags.aligned


def _plain(values: Array) -> Array:
    """An array that came over the network may be unaligned."""
    return np.require(values, requirements=["C", "A"])


def add_moments(values: Array, moments: Array) -> None:
    """Add the values that are not NaN to the four rows of `moments`, which start as zeros.

    Those are each column's count, its first value, and its sum and squares about that value.
    """
    if KERNEL and any(_is_plain(values, np.dtype(real)) for real in "fd"):
        KERNEL.add_moments(values, moments)
        return
    count, first, total, squares = moments
    for rows in _strips(*values.shape):
        apart = values[rows].astype(float)
        present = apart == apart
        new = np.flatnonzero(count == 0)
        first[new] = apart[present[:, new].argmax(axis=0), new]
        apart = np.where(present, apart - first, 0)
        count += present.sum(axis=0)
        total += apart.sum(axis=0)
        squares += np.einsum("ij,ij->j", apart, apart)


def standardise(values: Array, table: Array, out: Array, present: Array) -> None:
    """Fill `out` with (x - table[0] - table[1]) * table[2], and mark the entries that count.

    One that is NaN, or whose table[2] is zero, does not count, and gives zero.
    """
    if KERNEL and _is_plain(values, out.dtype):
        KERNEL.standardise(values, _plain(table), out, present)
        return
    for rows in _strips(*values.shape):
        stored = np.ascontiguousarray(values[rows])
        np.logical_and(stored == stored, table[2] != 0, out=present[rows])
        out[rows] = np.where(present[rows], (stored - table[0] - table[1]) * table[2], 0)


def add_marked(marks: Array, table: Array, out: Array) -> None:
    """Add marks @ table to `out`, for a matrix of truths.

    The kernel looks up the sum for four marks at a time. Taking the unmarked rows from the sum of
    all would be quicker for few gaps, but it cancels where one row dwarfs the others.
    """
    if KERNEL:
        KERNEL.add_marked(_plain(table), marks, out)
        return
    for rows in split(0, len(marks), 512):
        for columns in _strips(len(table), 512):
            multiply(marks[rows, columns].astype(out.dtype), table[columns], out[rows], add=True)


def packed_size(size: int) -> int:
    return size * (size + 1) // 2


def outer(values: Array) -> Array:
    """Each row times itself, packed."""
    size = values.shape[1]
    squares, done = np.empty((len(values), packed_size(size)), values.dtype), 0
    for first in range(size):
        part = squares[:, done : (done := done + size - first)]
        np.multiply(values[:, first, None], values[:, first:], out=part)
    return squares


def add_marked_squares(marks: Array, values: Array, out: Array) -> None:
    """`add_marked` of outer(values), which is never formed whole."""
    for rows in _strips(len(values), max(1, out.shape[1] // 8)):
        add_marked(marks[:, rows], outer(values[rows]), out)


def unpacked(packed: Array, size: int) -> Array:
    """The whole matrices, in double precision."""
    places = np.zeros((size, size), int)
    places[np.triu_indices(size)] = np.arange(packed_size(size))
    return packed[..., np.maximum(places, places.T)].astype(float)


def turned(packed: Array, turn: Array) -> Array:
    """turn^T M turn, for each matrix M."""
    size, new_size = turn.shape
    out = np.empty((len(packed), packed_size(new_size)), packed.dtype)
    upper, lower = np.triu_indices(new_size)
    for rows in _strips(len(packed), size**2):
        out[rows] = (turn.T @ unpacked(packed[rows], size) @ turn)[:, upper, lower]
    return out


@dataclass(frozen=True, kw_only=True)
class Prior:
    """The penalty sum(damping * (z - centre)^2) on a regression's coefficients z."""

    damping: Array
    centre: Array
    lift: Array  # see `lifted`
    spread: float  # the noise's variance, if the uncertainty of z is to count in its square; or 0

    def lifted(self, values: Array) -> Array:
        """Coefficients without the shrinkage that even a regression with no gaps would have."""
        return (values + self.lift * (values - self.centre)).astype(values.dtype)


class Solved(NamedTuple):
    values: Array  # a row of coefficients z for each regression
    squares: Array  # z z^T, plus the prior's spread times the inverse of the system; packed
    # Summed over the regressions: their degrees of freedom, the squares that they explain, and the
    # squares that they explain once they are lifted.
    totals: Array


def solve(grams: Array, sums: Array, prior: Prior) -> Solved:
    """Solve the normal equations in each row of the two arrays, in double precision."""
    size = sums.shape[1]
    slack = max(_SLACK * epsilon(sums.dtype), _LEAST_SLACK)
    values, squares = np.empty(sums.shape, sums.dtype), np.empty(grams.shape, sums.dtype)
    totals = np.zeros(3)
    if KERNEL:
        rows = np.broadcast_arrays(prior.damping, prior.centre, prior.lift, prior.spread, slack)
        KERNEL.solve(
            _plain(sums), _plain(grams), np.array(rows, float), values, squares, totals[None]
        )
        return Solved(values=values, squares=squares, totals=totals)
    diagonal, (upper, lower) = np.arange(size), np.triu_indices(size)
    for part in _strips(len(sums), size**2):
        gram, right = unpacked(grams[part], size), sums[part].astype(float)
        loose = slack * gram[:, diagonal, diagonal]
        damping = prior.damping + loose
        # LAPACK chooses its pivots by size, so the unknowns are first brought to one size.
        unit = (gram[:, diagonal, diagonal] + damping) ** -0.5
        units = unit[:, :, None] * unit[:, None]
        system = (gram + damping[:, None] * np.eye(size)) * units
        pull = (unit * (right + damping * prior.centre))[:, :, None]
        both = np.linalg.solve(system, np.dstack([pull, np.broadcast_to(np.eye(size), gram.shape)]))
        found, inverse = both[:, :, 0] * unit, both[:, :, 1:] * units
        found += np.vecdot(inverse, (loose * (found - prior.centre))[:, None])
        totals[0] += np.sum(1 - inverse[:, diagonal, diagonal] * damping)
        for place, each in enumerate((found, prior.lifted(found)), 1):
            totals[place] += np.sum(each * (2 * right - np.vecdot(gram, each[:, None])))
        values[part] = found
        squares[part] = outer(found) + prior.spread * inverse[:, upper, lower]
    return Solved(values=values, squares=squares, totals=totals)
