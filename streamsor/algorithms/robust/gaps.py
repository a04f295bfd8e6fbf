"""What scattered missing values change in robust PCA, beside its element-wise step."""

import math

import numpy as np

from streamsor.common.types import Array

# Planted matrices are recovered where the pull of a row's values is this many times the cost.
_MARGIN = 2.7
_NEARLY_WHOLE = 0.9  # a row with this share of its values is not thin, whatever the rank


def growth(rho: float, observed: float) -> float:
    """That of the penalty in one iteration, if this share of the entries is observed.

    Gaps take their values from L a little at a time. If the penalty outran them, S would take up
    their error for good.
    """
    return rho**observed


def too_thin(counts: Array, shape: tuple[int, int], rank: int, lam: float) -> int:
    """How many rows have so few values that the objective is lower with them in S than in L.

    `counts` are those of each row's values, for a fit of this `shape`. Moving a row of L costs
    about sqrt(rank / rows) in the nuclear norm, and its values pull with about
    lam * count / sqrt(length). The same holds for columns.
    """
    counts, (rows, length) = counts[counts > 0], shape
    needed = _MARGIN * math.sqrt(rank * length / rows) / lam
    return int(np.count_nonzero(counts < min(needed, _NEARLY_WHOLE * length)))
