"""The threshold of the mask, from the residual at the scattered entries."""

import numpy as np

from streamsor.algorithms.background.fitting.courses import Courses
from streamsor.algorithms.robust.threshold import foreground_cut
from streamsor.common.types import Array

SIGMAS = 4.5  # a threshold is at least so many deviations of the noise
_LEAST_LEVELS = 1.5  # and so many of the steps that the values were rounded to
# This share of the cut between background and foreground keeps an object's faint parts. A colour
# pixel counts by the channel that differs most, which a single entry understates.
_SHARES = {False: 0.4, True: 0.52}
# Bright objects must not hide faint ones, so the threshold is at most the larger of these shares of
# the scene's contrast and of the noise.
_MOST_CONTRAST, _MOST_SIGMAS = 0.15, 8
_TAIL, _MOST_TAIL = 4.5, 3
_MOST_ENTRIES = 2**17


def find_threshold(values: Array, courses: Courses, *, spacing: float, colour: bool) -> float:
    """It scales with the data, and stays above the noise, so that an empty scene stays empty."""
    step = 1 + values.size // _MOST_ENTRIES
    background = courses.basis @ courses.loads[:, ::step]
    sizes = np.abs(values[:, ::step] - background).ravel()
    low, high = map(float, np.quantile(courses.loads[0] * courses.basis[:, 0].max(), [0.01, 0.99]))
    level, contrast = max(abs(low), abs(high)), high - low
    floor = max(SIGMAS * courses.sigma, _LEAST_LEVELS * spacing)
    ceiling = max(_MOST_CONTRAST * contrast, _MOST_SIGMAS * courses.sigma, floor)
    cut = foreground_cut(sizes, floor, 2 * max(contrast, 6 * floor), level)
    # The errors of a codec have longer tails than the noise of a sensor. They show in the upper
    # part of what lies below the cut.
    half, most = np.quantile(sizes, [0.5, 0.9])
    tail = min(float(half + _TAIL * (most - half)), _MOST_TAIL * floor)
    if cut < 1.5 * floor:
        floor = max(floor, tail)
    return max(min(_SHARES[colour] * cut, ceiling), floor)
