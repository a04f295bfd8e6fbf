"""Notices a rank that reaches into flat noise, which is what makes a search creep."""

import numpy as np

from streamsor.common.types import Array

_SLOW_PASSES = 6  # a search that is still going after so many is slow enough to explain
_FLAT = 0.05  # values within this share of the one after the last vector's are all much the same


def standing_out(values: Array, rank: int, vectors: int, passes: int) -> int | None:
    """How many values stand above flat noise, if a slow search wants more than those."""
    if passes < _SLOW_PASSES or len(values) <= vectors:
        return None
    above = int(np.count_nonzero(values > (1 + _FLAT) * values[vectors]))
    return above if above < rank else None
