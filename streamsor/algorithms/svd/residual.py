"""The true error of a factorisation, in one pass."""

import numpy as np

from streamsor.algorithms.svd.factors import starting_matrix
from streamsor.common.types import Array
from streamsor.engine.bases.long import Long
from streamsor.engine.kernels.linalg import adjoint
from streamsor.engine.passes.reader import Reader


def measure(
    a: Reader, long: Long, short: Array, guess: Array | None, columns: int
) -> tuple[float, float]:
    """The Frobenius norm of E = A - long @ short, and a lower bound on its spectral norm.

    The bound is sharp if the rows of `guess` come near E's leading right vector.
    """
    a.less = long, short
    test = starting_matrix(a, columns, (0, 3))
    if guess is not None:
        test[:, : len(guess)] = adjoint(guess[:columns])
    _, _, projected = a.sweep(test)  # one pass
    _, triangle = a.orthonormalise(projected)
    return a.norm, float(np.linalg.svdvals(triangle)[0])
