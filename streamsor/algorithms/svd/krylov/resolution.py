"""Whether the working precision can tell the singular values that are asked for.

Rounding blurs every value by a fraction of the largest one. A value that vanishes in the blur may
be a true zero, or it may be ordinary data beside a huge column, row or offset. The two are told
apart by bringing all rows and columns to one size: data of truly low rank keep their rank then,
and the others do not.
"""

import math
from typing import Any

import numpy as np

from streamsor.common.types import Array, DType, precise, split
from streamsor.engine.kernels import linalg
from streamsor.engine.kernels.linalg import adjoint
from streamsor.engine.passes.stream import Stream

# A "rounding" is the largest singular value times the working precision's epsilon.
ZERO = 16  # roundings; a value below this cannot be told from zero
_BLUR = 0.25  # roundings; this is how far rounding moves the other values
_FINEST = 8  # no relative tolerance below this many epsilons can be met
# The sums along a side longer than the first number are long too, and lose as many as the second.
_LONG, _FINEST_IF_LONG = 4096, 32
# The entries of a matrix of low rank may be off by this many epsilons of their stored type, and
# the SVD of a sample by this many of a double.
_STORED_EPSILONS = 2
_DOUBLE_EPSILONS = 1000
_HALF_A_COUNT = 0.5
_SPARE_ROWS = 48


def sample_size(vectors: int) -> int:
    """How many rows and columns to keep from the first pass, so as to exceed any rank in doubt."""
    return vectors + _SPARE_ROWS


def finest_tolerance(a: Stream, values: Array) -> float:
    """How accurate rounding lets the last of these values be, relatively."""
    finest = _FINEST_IF_LONG if max(a.shape) > _LONG else _FINEST
    return linalg.epsilon(a.dtype) * max(finest, _BLUR * float(values[0] / values[-1]))


class Resolution:
    """This is made from a first pass, which found Q^H A = `projected`.

    `triangle` is singular if that pass found fewer directions than it had vectors.
    """

    def __init__(self, a: Stream, triangle: Array, projected: Array):
        self._a = a
        self._epsilon = linalg.epsilon(a.dtype)
        values = np.linalg.svdvals(triangle.astype(precise(a.dtype)))
        # `projected` is about to be overwritten, so its rank is found now if it may be needed.
        deficient = values[-1] <= ZERO**2 * self._epsilon * values[0]
        self._column_rank = _rank_of_columns(projected) if deficient else len(projected)

    def holds(self, values: Array, tol: float) -> bool:
        """Whether each of `values`, the leading ones, is good to `tol` or is truly zero."""
        if values[0] == 0:
            return True
        blur = ZERO * self._epsilon * float(values[0])
        rank = int(np.count_nonzero(values > blur))
        finest = finest_tolerance(self._a, values[:rank])
        return finest <= tol and (rank == len(values) or self._has_rank(rank, blur))

    def _has_rank(self, rank: int, blur: float) -> bool:
        """Whether the data have no more than this rank, but for the rounding of their entries."""
        columns = self._a.columns
        if rank >= columns.most_rank:
            return True
        # Integers are exact, so an entry that differs by a single count is data. If the blur is
        # large enough to hide one, no sample can rule that out.
        stored = columns.questions.stored
        if stored.kind in "biu" and np.finfo(self._a.dtype).bits < 64 and blur > _HALF_A_COUNT:
            return False
        # A pass that a checkpoint of format version 1 supplies has no sample.
        if self._column_rank > rank or columns.sample is None:
            return self._column_rank <= rank
        return _rank_of_sample(columns.sample, stored, centred=columns.mean is not None) <= rank


def _rank_of_columns(projected: Array) -> int:
    """The rank of Q^H A once all its columns have one size.

    Each column's rounding is relative to that column, so a huge one does not blur the others.
    """
    double = precise(projected.dtype)
    triangle: Any = np.empty((0, len(projected)), double)
    for strip in split(0, projected.shape[1], 4096):
        part = _unit_rows(adjoint(projected[:, strip]).astype(double))
        triangle = np.linalg.qr(np.vstack([triangle, part]), mode="r")
    values = np.linalg.svdvals(triangle)
    return int(np.count_nonzero(values > ZERO * linalg.epsilon(projected.dtype) * values[0]))


def _unit_rows(matrix: Array) -> Array:
    largest = np.abs(matrix).max(axis=1, keepdims=True)
    return matrix / np.where(largest > 0, largest, 1)


def _rank_of_sample(sample: Array, stored: DType, *, centred: bool) -> int:
    """The rank in double precision, once all rows and columns have one size."""
    sample = np.nan_to_num(sample.astype(precise(sample.dtype)))
    sizes = np.abs(sample)
    values = sample - sample.mean(axis=0) if centred else sample
    for axis in (0, 1, 0, 1):
        usual = sizes.mean(axis=axis, keepdims=True)
        usual[usual == 0] = 1
        sizes, values = sizes / usual, values / usual
    spectrum = np.linalg.svdvals(values)
    # Rounding errors are independent, so their norm is about that of one row and one column.
    rounded = linalg.epsilon(stored) if stored.kind in "fc" else 0.0
    spread = math.sqrt(np.sum(sizes**2, axis=0).max()) + math.sqrt(np.sum(sizes**2, axis=1).max())
    floor = _STORED_EPSILONS * rounded * spread / 2
    floor += _DOUBLE_EPSILONS * linalg.epsilon(values.dtype) * max(spectrum[0], linalg.norm(sizes))
    return int(np.count_nonzero(spectrum > floor))
