"""Spares arithmetic in a late pass, by multiplying fewer vectors.

By then most values have settled. The pass needs only the residuals of the others, and of those
triplets past the rank that could yet overtake them. The stopping rule still sees every residual.
"""

import math

import numpy as np

from streamsor.algorithms.svd.krylov.latecomers import MOST_PROBES
from streamsor.algorithms.svd.krylov.space import KrylovSpace
from streamsor.algorithms.svd.krylov.stopping import Distance, StoppingRule
from streamsor.common.types import Array

_MARGIN = 4  # a further pass costs far more than a narrow one saves
_LANES = 16  # a product costs about the same for any number of vectors up to this
_HALF_LANES = _LANES // 2
_LEAST_OTHERS = MOST_PROBES + 2
# A vector that is within this angle of the true one, and within the tolerance, is left as it is.
# The error of its value is about the square of that.
_LOCKED = 1e-3
_LEAST_UNLOCKED = 32  # with fewer vectors, a flat spectrum would take more passes


def unlocked(space: KrylovSpace, rule: StoppingRule, distance: Distance) -> Array | None:
    """All the search's triplets but the leading ones whose vectors are accurate, or None for all.

    Counts have a few strong components and then a flat spectrum, which takes many passes.
    """
    if distance.angles is None or not rule.tol or space.a.passes < rule.vector_passes:
        return None
    accurate = distance.angles <= min(_LOCKED, rule.tol)
    locked, ones = int(np.append(accurate, False).argmin()), space.a.columns.ones
    needed = max(space.vectors - locked + ones, _LEAST_UNLOCKED)
    vectors = _HALF_LANES * math.ceil(needed / _HALF_LANES) - ones
    if vectors + _HALF_LANES > space.pending.shape[1] or space.multiplied < space.vectors:
        return None
    return np.arange(space.vectors - vectors, space.vectors)


def last_pass(
    space: KrylovSpace, rule: StoppingRule, distance: Distance, rank: int
) -> Array | None:
    """The triplets that the next pass should improve, or None for all."""
    passes, errors = space.a.passes + 1, distance.each
    if not (space.latecomers and rule.vector_passes <= passes < rule.passes):
        return None
    if errors is None or len(errors) < rank or space.vectors <= rank:
        return None
    values = space.values()
    if space.latecomers.unseen(values, rank, rule.tol, ahead=1) > 0:
        return None
    # A pass raises the degree of a Chebyshev polynomial by two, and the error is a square.
    gap = values[rank - 1] / max(values[space.vectors - 1], 1e-3 * values[rank - 1])
    if _MARGIN * float(errors.max()) * math.exp(-4 * math.acosh(gap)) >= rule.tol:
        return None

    unsettled, ones = np.flatnonzero(errors > rule.tol / 2), space.a.columns.ones
    vectors = _LANES * math.ceil((len(unsettled) + _LEAST_OTHERS + ones) / _LANES) - ones
    if vectors + _HALF_LANES > space.pending.shape[1]:
        return None
    # The others are those whose residual is largest beside their distance from the last value.
    own = space.values(multiplied=True) / values[rank - 1]
    reach = np.linalg.norm(space.residuals() / values[rank - 1], axis=1)
    reach /= np.maximum(np.abs(1 - own**2), rule.tol)
    reach[unsettled] = math.inf
    return np.argsort(-reach, kind="stable")[:vectors]
