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
        previous = right
        if schedule == "fused":
            left, triangle, projected = a.sweep(previous)  # one pass
        else:
            left, triangle = a.multiply(previous)  # one pass
            projected = a.project(left)  # one pass
        right, lower = a.orthonormalise(projected)
    exact = adjoint(lower)  # the core, left^H A right, which the last product has already paid for

    if core == "approx":
        approximate = divide(triangle, adjoint(right) @ previous)
        factors = truncate(a, left, approximate, right, rank)
        return replace(factors, departure=_departure(approximate, exact, rank))
    if schedule == "paper":
        exact = gram(a.job, left, a.apply(right))  # one pass
    return truncate(a, left, exact, right, rank)


def _departure(approximate: Array, exact: Array, rank: int) -> float:
    """The number d for which the squared error is |A|^2 - sum(s^2) + d |d|."""
    core_u, values, core_vh = linalg.small_svd(approximate)
    if values[0] == 0:
        return 0.0
    core_u, kept, core_vh = core_u[:, :rank], values[:rank] / values[0], core_vh[:rank]
    true = np.diag(adjoint(core_u) @ exact @ adjoint(core_vh)).real / values[0]
    excess = 2 * float(kept @ (kept - true))
    return float(np.sign(excess) * np.sqrt(abs(excess)) * values[0])
