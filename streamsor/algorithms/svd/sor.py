"""Subspace-orbit randomized SVD (Kaloorazi and de Lamare, with and without the power method).

Departures from the paper: each product is orthonormalised before the next, and M_approx is
formed with the right basis from before its last update.
"""

from dataclasses import replace

import numpy as np

from streamsor.algorithms.svd.factors import (
    Core,
    Factors,
    Schedule,
    divide,
    starting_matrix,
    truncate,
)
from streamsor.common.types import Array
from streamsor.engine.bases.long import gram
from streamsor.engine.kernels import linalg
from streamsor.engine.kernels.linalg import Seed, adjoint
from streamsor.engine.passes.stream import Stream


def sor_svd(
    a: Stream,
    *,
    rank: int,
    vectors: int,
    power_iters: int,
    core: Core,
    schedule: Schedule,
    seed: Seed,
) -> Factors:
    """`vectors` is the paper's l, and `power_iters` its q.

    This makes q + 1 passes when fused. As printed it makes 2q + 3 with the exact core, and 2q + 2
    with the approximate one.
    """
    right = starting_matrix(a, vectors, seed)
    for _ in range(power_iters + 1):
        test = right
        if schedule == "fused":
            left, triangle, projected = a.sweep(test)  # one pass
        else:
            left, triangle = a.multiply(test)  # one pass
            projected = a.project(left)  # one pass
        right, lower = a.orthonormalise(projected)
    middle = adjoint(lower)  # left^H A right, which the last product has already paid for

    if core == "approx":
        approximate = divide(triangle, adjoint(right) @ test)
        factors = truncate(a, left, approximate, right, rank)
        return replace(factors, departure=_departure(approximate, middle, rank))
    if schedule == "paper":
        image, triangle = a.multiply(right)  # one pass
        middle = gram(a.job, left, image) @ triangle
    return truncate(a, left, middle, right, rank)


def _departure(approximate: Array, exact: Array, rank: int) -> float:
    """The number d for which the squared error is |A|^2 - sum(s^2) + d |d|."""
    turn, values, mix = linalg.small_svd(approximate)
    if values[0] == 0:
        return 0.0
    turn, kept, mix = turn[:, :rank], values[:rank] / values[0], mix[:rank]
    true = np.diag(adjoint(turn) @ exact @ adjoint(mix)).real / values[0]
    excess = 2 * float(kept @ (kept - true))
    return float(np.sign(excess) * np.sqrt(abs(excess)) * values[0])
