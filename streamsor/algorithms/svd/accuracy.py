"""The error of a factorisation, found from norms at no extra pass.

For a projection of A, the squared error is |A|^2 - sum(s^2). That difference cancels, so each
answer comes with how far rounding lets it be trusted.
"""

import math
from typing import Literal

import numpy as np

from streamsor.algorithms.svd.factors import Factors
from streamsor.common.types import Array
from streamsor.engine.kernels import linalg
from streamsor.engine.passes.stream import Stream

ErrorKind = Literal["exact", "estimate", "below_rounding"]

# A squared error this many times its own rounding is good to 2%, and so the error to 1%.
EXACT = 50


def left_over(a: Stream, values: Array) -> float:
    """1 - sum(values^2) / |A|^2, which is good only down to rounding."""
    return 1 - float(np.sum((values / a.norm) ** 2))


def remainder(a: Stream, values: Array, estimate: float) -> float:
    """A bound on the norm of what the projection with these singular values leaves out.

    `estimate` stands in where that is too small for the norms to tell.
    """
    if a.norm == 0:
        return 0.0
    share = left_over(a, values)
    bound = a.norm * math.sqrt(max(share, 0) + a.rounding)
    return bound if share > EXACT * a.rounding else min(bound, estimate)


def relative_error(a: Stream, factors: Factors) -> tuple[float, ErrorKind]:
    if a.norm == 0:
        return 0.0, "exact"
    if factors.estimate is not None:
        return factors.estimate / a.norm, "estimate"
    departure = factors.departure / a.norm
    square = left_over(a, factors.values) + departure * abs(departure)
    known = math.hypot(linalg.norm(factors.beyond), factors.missed) / a.norm
    # Long sums of equal terms can exceed the usual rounding, which shows if far less was missed.
    contradicted = not departure and 2 * min(known, 1) < math.sqrt(max(square, 0))
    if square > (EXACT if contradicted else 2) * a.rounding:
        return math.sqrt(square), "exact" if square > EXACT * a.rounding else "estimate"
    bound = math.sqrt(max(square, 0) + a.rounding)
    known += abs(square) / 2  # the values themselves may be off by that much, in either direction
    return min(bound, known + 8 * linalg.epsilon(a.dtype)), "below_rounding"
