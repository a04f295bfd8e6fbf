"""The rank that `n_components="mle"` chooses.

It has the most evidence under probabilistic PCA, in the Laplace approximation of T. P. Minka,
"Automatic choice of dimensionality for PCA" (NIPS 2000).
"""

import math

import numpy as np

from streamsor.common.types import Array

_CLOSEST = np.finfo(float).eps  # equal variances count as this far apart, relatively


def likeliest_rank(variances: Array, rows: int, floor: float) -> int:
    """From all the variances, in falling order. Those up to `floor` are zero but for rounding.

    The answer leaves at least one direction to the noise. It is 0 only if no other is possible.
    """
    highest = min(int(np.count_nonzero(variances > floor)), len(variances) - 1)
    if highest < 1:
        return 0
    # The unit does not affect the choice, and this one keeps products of variances in range.
    unit = float(variances[0])
    return 1 + int(np.argmax(log_evidence(variances / unit, rows, floor / unit, highest)))


def log_evidence(variances: Array, rows: int, floor: float, highest: int) -> Array:
    """For each rank from 1 to `highest`. Each rank adds its terms to the sums of the one before."""
    columns = len(variances)
    tails = np.cumsum(variances[::-1])[::-1]
    evidence = np.empty(highest)
    prior = log_volume = among_kept = 0.0
    for rank in range(1, highest + 1):
        newest, others = variances[rank - 1], columns - rank
        noise = max(tails[rank] / others, floor)
        half = (others + 1) / 2
        prior += math.lgamma(half) - half * math.log(math.pi) - math.log(2)
        log_volume += math.log(newest)
        # The Hessian has a factor for each kept direction and each later one: the gap between
        # their variances, times the gap between the precisions that the model gives them.
        among_kept += _log_gaps(newest, variances[rank:])
        among_kept += _log_gaps(1 / newest, 1 / variances[: rank - 1])
        hessian = among_kept + others * _log_gaps(1 / noise, 1 / variances[:rank])
        angles = columns * rank - rank * (rank + 1) / 2
        fit = -rows / 2 * (log_volume + others * math.log(noise))
        width = (angles + rank) / 2 * math.log(2 * math.pi / rows) - hessian / 2
        evidence[rank - 1] = prior + fit + width
    return evidence


def _log_gaps(larger: float, smaller: Array) -> float:
    return float(np.log(np.maximum(larger - smaller, _CLOSEST * larger)).sum())
