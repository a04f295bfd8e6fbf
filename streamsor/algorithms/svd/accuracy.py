"""The error of a factorisation at no extra pass, and the rank that meets a target."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from streamsor.algorithms.svd.factors import Factors
from streamsor.common.types import Array
from streamsor.engine.kernels import linalg
from streamsor.engine.passes.reader import Reader

ErrorKind = Literal["exact", "estimate", "below_rounding"]

# An error of 1% in the norm is 2% in its square.
_EXACT = 50


def _left_over(a: Reader, values: Array) -> float:
    """1 - sum(values^2) / |A|^2, which is good only down to rounding."""
    return 1 - float(np.sum((values / a.norm) ** 2))


def remainder(a: Reader, values: Array, estimate: float) -> float:
    """A bound on the norm of what the projection with these singular values leaves out.

    `estimate` stands in where that is too small for the norms to tell.
    """
    if a.norm == 0:
        return 0.0
    left_over = _left_over(a, values)
    bound = a.norm * math.sqrt(max(left_over, 0) + a.rounding)
    return bound if left_over > a.rounding else min(bound, estimate)


def relative_error(a: Reader, factors: Factors) -> tuple[float, ErrorKind]:
    if a.norm == 0:
        return 0.0, "exact"
    if factors.estimate is not None:
        return factors.estimate / a.norm, "estimate"
    departure = factors.departure / a.norm
    square = _left_over(a, factors.values) + departure * abs(departure)
    if square > 2 * a.rounding:
        return math.sqrt(square), "exact" if square > _EXACT * a.rounding else "estimate"
    bound = math.sqrt(max(square, 0) + a.rounding)
    known = math.hypot(linalg.norm(factors.beyond), factors.missed) / a.norm
    return min(bound, known + 8 * linalg.epsilon(a.dtype)), "below_rounding"


@dataclass(frozen=True)
class Target:
    """A rank, or the least rank up to it whose relative Frobenius error is at most `error`."""

    most: int
    error: float | None = None
    may_grow: bool = False  # `most` is only a first guess

    def rank(self, a: Reader, values: Array, missed: float) -> int:
        most = min(self.most, len(values))
        if self.error is None:
            return most
        met = self.errors(a, values, missed)[:most] <= self.error
        return int(np.argmax(met)) + 1 if met.any() else most

    def reached(self, a: Reader, values: Array, missed: float) -> bool:
        errors = self.errors(a, values, missed)[: self.most]
        return self.error is None or bool(errors[-1] <= self.error)

    def too_fine(self, a: Reader) -> bool:
        """Whether the target is so close to the rounding of the norms that it may seem missed."""
        return self.error is not None and self.error**2 < _EXACT * a.rounding

    def next_guess(self, a: Reader, values: Array, missed: float) -> int:
        """A higher cap, for a target that this one falls short of."""
        assert self.error is not None
        last = min(self.most, len(values)) - 1
        lacking = self.errors(a, values, missed)[last] ** 2 - self.error**2
        # No later value brings more than the last one did, so this many more is a lower bound.
        more = lacking / max((values[last] / a.norm) ** 2, lacking / min(a.shape))
        return min(max(2 * self.most, math.ceil(1.5 * (self.most + more))), *a.shape)

    @staticmethod
    def errors(a: Reader, values: Array, missed: float) -> Array:
        """The relative error at each rank from 1 on. Summed from the tail, it does not cancel."""
        if a.norm == 0:
            return np.zeros(len(values))
        squares = np.append(values[1:], missed) / a.norm
        return np.sqrt(np.cumsum(squares[::-1] ** 2)[::-1])
