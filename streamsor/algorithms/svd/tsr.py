"""Two-sided randomized SVD (Halko, Martinsson and Tropp; the paper's Algorithm 2).

As printed, the single-pass core solves a square and ill-conditioned system. A wider second
sketch makes that a least-squares problem (Tropp, Yurtsever, Udell and Cevher).
"""

import math
from dataclasses import replace

import numpy as np

from streamsor.algorithms.svd.factors import Core, Factors, divide, starting_matrix, truncate
from streamsor.engine.bases.long import Beside, Long, RandomLong
from streamsor.engine.kernels import linalg
from streamsor.engine.kernels.linalg import adjoint
from streamsor.engine.passes.stream import Stream

# An approximate core is no projection, so its error is estimated from a sketch of its own.
PROBES = 16


def tsr_svd(
    a: Stream,
    rank: int,
    columns: int,
    power_iters: int,
    core: Core,
    second_sketch: int | None,
    seed: int,
) -> Factors:
    """2q + 1 passes, each with a product from both sides, and one more for the exact core."""
    right = starting_matrix(a, columns, seed)
    sketch = RandomLong(second_sketch or columns, a.dtype, (seed, 1))
    probes = RandomLong(PROBES, a.dtype, (seed, 2))
    left: Long = sketch
    for step in range(2 * power_iters + 1):
        test, probing = right, core == "approx" and step == 0
        basis, triangle, projected = a.both_sides(test, Beside(left, probes) if probing else left)
        if probing:
            projected, probed = projected[:-PROBES], projected[-PROBES:]
        left = basis
        right, lower = a.orthonormalise(projected)

    if core == "exact":
        image, triangle = a.multiply(right)  # one pass
        return truncate(a, basis, a.gram(basis, image) @ triangle, right, rank)
    if second_sketch:
        middle = np.linalg.pinv(adjoint(a.gram(basis, sketch))) @ adjoint(lower)
    else:
        middle = divide(triangle, adjoint(right) @ test)
    factors = truncate(a, basis, middle, right, rank)
    weights = adjoint(a.gram(factors.left, probes)) * factors.values
    probed -= weights.astype(a.dtype) @ factors.right
    return replace(factors, estimate=linalg.norm(probed) / math.sqrt(PROBES))
