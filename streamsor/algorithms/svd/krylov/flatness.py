"""Notices a rank that reaches into flat noise, which is what makes a search creep."""

import numpy as np

from streamsor.common.types import Array

_SLOW_PASSES = 6  # a search that is still going after so many is slow enough to explain
# Beside the value after the last vector's, the last one that is wanted is within the first of these
# shares if the spectrum is flat. The edge of the noise may lie higher, up to the second.
_FLAT = 0.07
_EDGE = 0.15


def standing_out(values: Array, rank: int, vectors: int, passes: int) -> int | None:
    """How many values stand above flat noise, if a slow search wants more than those."""
    if passes < _SLOW_PASSES or len(values) <= vectors:
        return None
    if values[rank - 1] >= (1 + _FLAT) * values[vectors]:
        return None
    return int(np.count_nonzero(values > (1 + _EDGE) * values[vectors]))
