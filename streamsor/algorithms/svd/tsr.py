"""Two-sided randomized SVD (Halko, Martinsson and Tropp; the paper's Algorithm 2).

As printed, the single-pass core solves a square and ill-conditioned system. A wider second
sketch makes that a least-squares problem (Tropp, Yurtsever, Udell and Cevher).
"""

import math
from dataclasses import replace

import numpy as np

from streamsor.algorithms.svd.factors import Core, Factors, divide, starting_matrix, truncate
from streamsor.engine.bases.inputs import GaussianRows, SideBySide
from streamsor.engine.bases.long import LongMatrix, gram
from streamsor.engine.kernels import linalg
from streamsor.engine.kernels.linalg import adjoint
from streamsor.engine.passes.stream import Stream

# An approximate core is not a projection of A, so the norms do not give its error. That is
# estimated from the products with this many further random vectors.
PROBES = 16


def tsr_svd(
    a: Stream,
    *,
    rank: int,
    vectors: int,
    power_iters: int,
    core: Core,
    second_sketch: int | None,
    seed: int,
) -> Factors:
    """This makes 2q + 1 passes, each from both sides, and one more for the exact core."""
    right = starting_matrix(a, vectors, seed)
    sketch = GaussianRows(columns=second_sketch or vectors, dtype=a.dtype, seed=(seed, 1))
    probes = GaussianRows(columns=PROBES, dtype=a.dtype, seed=(seed, 2))
    left: LongMatrix = sketch
    for number in range(2 * power_iters + 1):
        previous = right
        probing = core == "approx" and number == 0
        if probing:
            left = SideBySide(first=left, second=probes)
        basis, triangle, projected = a.both_sides(previous, left)  # one pass
        if probing:
            projected, probed = projected[:-PROBES], projected[-PROBES:]
        left = basis
        right, lower = a.orthonormalise(projected)

    if core == "exact":
        image, triangle = a.multiply(right)  # one pass
        return truncate(a, basis, gram(a.job, basis, image) @ triangle, right, rank)
    if second_sketch:
        approximate = np.linalg.pinv(adjoint(gram(a.job, basis, sketch))) @ adjoint(lower)
    else:
        approximate = divide(triangle, adjoint(right) @ previous)
    factors = truncate(a, basis, approximate, right, rank)
    weights = adjoint(gram(a.job, factors.left, probes)) * factors.values
    probed -= weights.astype(a.dtype) @ factors.right
    return replace(factors, estimate=linalg.norm(probed) / math.sqrt(PROBES))
