"""Whether the working precision can tell the singular values that are asked for.

Rounding blurs every value by a fraction of the largest one. A value that vanishes in the blur may
be a true zero, or it may be ordinary data beside a huge column, row or offset. The two are told
apart by bringing all rows and columns to one size: data of truly low rank keep their rank then,
and the others do not.
"""

import math
from typing import Any

import numpy as np

from streamsor.common.types import Array, DType, split
from streamsor.engine.kernels import linalg
from streamsor.engine.kernels.linalg import adjoint
from streamsor.engine.passes.reader import Reader

# In roundings of the largest value: a value below the first cannot be told from zero, and the
# second is how far rounding moves the others.
ZERO, _BLUR = 16, 0.25
_FINEST = 8  # roundings: no tolerance below this can be met
# What entries of low rank may be off by, in roundings of their stored type and of a double.
_STORED_ROUNDINGS, _DOUBLE_ROUNDINGS = 2, 1000
_HALF_A_COUNT = 0.5
_SPARE_ROWS = 48


def sample_size(columns: int) -> int:
    """The rows and columns to keep from the first pass: well more than any rank in question."""
    return columns + _SPARE_ROWS


class Resolution:
    """Made from a first sweep, A V = Q `triangle` and Q^H A = `projected`."""

    def __init__(self, a: Reader, triangle: Array, projected: Array):
        self._a, self._epsilon = a, linalg.epsilon(a.dtype)
        values = np.linalg.svdvals(triangle.astype(np.result_type(a.dtype, np.float64)))
        # The sweep's own result is about to be overwritten, so this cannot wait until it is needed.
        deficient = values[-1] <= ZERO**2 * self._epsilon * values[0]
        self._column_rank = _rank_of_columns(projected) if deficient else len(projected)

    def holds(self, values: Array, tol: float) -> bool:
        """Whether each of `values`, the leading ones, is good to `tol` or is truly zero."""
        if values[0] == 0:
            return True
        blur = ZERO * self._epsilon * float(values[0])
        rank = int(np.count_nonzero(values > blur))
        finest = self._epsilon * max(_FINEST, _BLUR * float(values[0] / values[rank - 1]))
        return finest <= tol and (rank == len(values) or self._has_rank(rank, blur))

    def _has_rank(self, rank: int, blur: float) -> bool:
        """Whether the data have no more than this rank, but for the rounding of their entries."""
        a = self._a
        rows, columns = a.operator.shape
        columns -= 0 if a.missing is None else int(a.missing.sum())
        if rank >= min(rows - (a.mean is not None), columns):
            return True
        # Integers are exact, so a single count is data. No sample can rule out one in the blur.
        if a.operator.dtype.kind in "biu" and np.finfo(a.dtype).bits < 64 and blur > _HALF_A_COUNT:
            return False
        assert a.survey is not None
        # A pass that a checkpoint of format version 1 supplies has no sample.
        if self._column_rank > rank or a.survey.sample is None:
            return self._column_rank <= rank
        sample = a.survey.sample.T if a.view.transposed else a.survey.sample
        return _rank_of_sample(sample, a.operator.dtype, centred=a.mean is not None) <= rank


def _rank_of_columns(projected: Array) -> int:
    """The rank of Q^H A once all its columns have one size. Each is accurate to its own size."""
    precise = np.result_type(projected.dtype, np.float64)
    triangle: Any = np.empty((0, len(projected)), precise)
    for cut in split(0, projected.shape[1], 4096):
        part = _unit_rows(adjoint(projected[:, cut]).astype(precise))
        triangle = np.linalg.qr(np.vstack([triangle, part]), mode="r")
    values = np.linalg.svdvals(triangle)
    return int(np.count_nonzero(values > ZERO * linalg.epsilon(projected.dtype) * values[0]))


def _unit_rows(matrix: Array) -> Array:
    largest = np.abs(matrix).max(axis=1, keepdims=True)
    return matrix / np.where(largest > 0, largest, 1)


def _rank_of_sample(sample: Array, stored: DType, *, centred: bool) -> int:
    """The rank in double precision, once all rows and columns have one size."""
    sample = np.nan_to_num(sample.astype(np.result_type(sample.dtype, np.float64)))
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
    floor = _STORED_ROUNDINGS * rounded * spread / 2
    floor += _DOUBLE_ROUNDINGS * linalg.epsilon(values.dtype) * max(spectrum[0], linalg.norm(sizes))
    return int(np.count_nonzero(spectrum > floor))
