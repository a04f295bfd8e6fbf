"""Centring inside a sweep, at no extra pass.

Streamed by columns it is easy: a block holds whole columns, and subtracts their means.

Streamed by rows, the means are not known until the first pass is over. So a column of ones goes
first in A V. The QR then makes the rest of Q orthogonal to the ones, and for such a Q, Q^H A is
already Q^H (A - means). `without_ones` drops the extra column at the end.

That alone would cancel badly in float32 where the means are large. So each run also subtracts a
rough mean of its own, its *shift*, beforehand. `ShiftGap` reconciles two runs' shifts when their
results are merged, and later passes use the true means as the shift.

A row that is missing counts as zero, and has a zero in the column of ones.
"""

import math
from dataclasses import dataclass

import numpy as np

from streamsor.common.types import Array, DType, precise
from streamsor.engine.bases.long import LongBasis
from streamsor.engine.blocks.adjustment import Adjustment
from streamsor.engine.blocks.block import Block
from streamsor.engine.columns.survey import Survey, pair_weight
from streamsor.engine.kernels import linalg


def standardising(
    dtype: DType,
    *,
    mean: Array | None = None,
    scale: Array | None = None,
    weights: Array | None = None,
    missing: Array | None = None,
) -> Adjustment:
    """The adjustment to (x - mean) / scale * weights, in the precision `dtype`."""
    shift = rest = gain = None
    if mean is not None:
        mean = np.nan_to_num(mean)
        shift = mean.astype(dtype)
        rest = None if dtype == mean.dtype else (mean - shift).astype(dtype)
    if scale is not None or weights is not None:
        divisor = 1 if scale is None else np.nan_to_num(scale, nan=1)
        gain = np.divide(1 if weights is None else weights, divisor).astype(np.finfo(dtype).dtype)
    return Adjustment(shift=shift, rest=rest, gain=gain, missing=missing)


def rough_mean(block: Block) -> Array:
    """A run's shift, from its first block."""
    return np.nan_to_num(block.rough_means().astype(block.form.dtype), posinf=0, neginf=0)


def settle_mean(survey: Survey, shift: Array, sums: Array) -> None:
    """Give a run's survey its true mean, and its norm about that mean.

    `sums` are the column sums of the run after `shift` was subtracted. Both are weighted.
    """
    survey.mean = shift + sums / (survey.present or 1)
    survey.cancelled = linalg.norm(sums) / math.sqrt(survey.present or 1)
    share = min(1.0, survey.cancelled / survey.norm) if survey.norm else 0.0
    survey.norm *= math.sqrt(1 - share**2)


def norm_between(first: Survey, second: Survey) -> float:
    """What the distance between two runs' means adds to their norm about the common mean."""
    assert first.mean is not None and second.mean is not None
    return linalg.norm(second.mean - first.mean) * math.sqrt(pair_weight(first, second))


@dataclass(frozen=True)
class ShiftGap:
    """Restates a run's results as if it had subtracted its neighbour's shift.

    Its rows would then be larger by the outer product of ones and `gap`. All of Q but its first
    column is orthogonal to the ones, so of R and C only the first rows change.
    """

    gap: Array | None  # the run's shift less its neighbour's; None where nothing has to change

    def triangle(self, triangle: Array, right: Array) -> Array:
        """R, where the ones and A @ right are Q R."""
        if self.gap is None:
            return triangle
        restated = triangle.copy()
        restated[0, 1:] += restated[0, 0] * (self.gap @ right)
        return restated

    def carried(self, carried: Array, triangle: Array, columns: slice) -> Array:
        """These columns of C = Q^H A."""
        if self.gap is None:
            return carried[:, columns]
        restated = carried[:, columns].copy(order="K")
        restated[0] += triangle[0, 0] * self.gap[columns]
        return restated

    def add_to_product(self, product: Array, weight: Array) -> None:
        """Correct, in place, a sum that includes the run's W^H A. `weight` is its W^H 1."""
        if self.gap is not None:
            product += np.outer(weight, self.gap)


def without_ones(
    left: LongBasis, triangle: Array, carried: Array | None, columns: int
) -> tuple[LongBasis, Array, Array | None]:
    """Q, R and C of the centred matrix, from those of a sweep with the column of ones.

    A matrix with very few rows leaves fewer than `columns` other vectors in Q. The ones then stay
    as the last vector, with no weight, so that Q keeps the width that the algorithm expects.
    """
    kept = min(len(triangle), columns)
    order = np.roll(np.arange(len(triangle)), -1)[:kept]
    triangle[0] = 0
    if carried is not None:
        carried[0] = 0
        carried = carried[1:] if kept < len(carried) else carried[order]
    return left @ np.eye(len(triangle))[:, order], triangle[order, 1:], carried


def mean_about(origin: Array, shift: Array, triangle: Array, carried: Array) -> Array:
    """The mean of the rows that a sweep with the column of ones has walked, less `origin`.

    With an `origin` near the `shift` that the sweep subtracted, a large mean costs no digits.
    """
    double = precise(carried.dtype)
    return (shift.astype(double) - origin) + carried[0].astype(double) / triangle[0, 0]


@dataclass(frozen=True, kw_only=True)
class JoinedOnes:
    """Two groups of rows, each centred on its own mean, restated about their common mean.

    Each group has a column of ones, of unit length. They are turned into one such column for all
    the rows, and a *contrast* that is orthogonal to it, and joins the basis.
    """

    mean: Array
    row: Array  # contrast^H A, as a matrix of one row; or of none, if the first group is empty
    shares: tuple[float, float]  # the common column's weights on the two groups' own

    def weights(self, contrast: Array) -> tuple[Array, Array]:
        """Each group's weights in the common column, and in vectors with this much contrast."""
        (first, second), amounts = self.shares, contrast.sum(axis=0)
        return np.append(first, second * amounts), np.append(second, -first * amounts)


def joined_ones(rows: int, mean: Array | None, more_rows: int, more_mean: Array) -> JoinedOnes:
    if mean is None:
        return JoinedOnes(mean=more_mean, row=np.empty((0, len(more_mean))), shares=(0.0, 1.0))
    if not more_rows:  # they are all missing, so any unit vector stands in for their ones
        return JoinedOnes(mean=mean, row=np.zeros((1, len(mean))), shares=(1.0, 0.0))
    total, apart = rows + more_rows, mean - more_mean
    return JoinedOnes(
        mean=mean - apart * (more_rows / total),
        row=apart[None] * math.sqrt(rows * more_rows / total),
        shares=(math.sqrt(rows / total), math.sqrt(more_rows / total)),
    )
