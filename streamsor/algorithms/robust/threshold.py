"""The threshold on |S| that gives the mask."""

import numpy as np

from streamsor.algorithms.robust.noise import calibrated_quantum, loudest_noise, quantum
from streamsor.algorithms.robust.scales import Scales
from streamsor.common.types import Array

# The threshold is at least this many deviations of the noise, and this many rounding levels.
_NOISE_SIGMAS = 4.0
_LEAST_LEVELS = 1.5
_NO_FOREGROUND = 0.01  # with nothing else to go by, the threshold is this share of the background
# On a flat background, an object's contrast may be up to twice this many deviations of the noise.
_WIDEST_IN_SIGMAS = 25
_RARE = 0.005  # hot pixels are at most this share of the entries
_LEAST_OBJECTS = 0.02  # objects have at least this many entries for each one of a hot pixel


def mask_threshold(sparse: Array, scales: Scales, limit: float) -> float:
    """A threshold on |S|, from S at the live entries of the sample. It scales with the data.

    Otsu's threshold parts the background from the bulk of the foreground, and half of it also
    keeps an object's faint parts. It is never below the noise, so an empty scene stays empty.
    """
    if not len(sparse):
        return _NO_FOREGROUND * scales.top
    sizes, ordinary = np.abs(sparse), np.abs(scales.values) <= scales.top
    background = (scales.values - sparse)[ordinary]
    low, high = np.quantile(background, [0.01, 0.99])
    spread, level = high - low, max(abs(low), abs(high))
    spacing = quantum(scales.values) or calibrated_quantum(sparse, spread)
    sigma = loudest_noise(sizes[ordinary], background, spacing)
    # The iteration has not settled entries of S below its last limit.
    unsettled = min(limit, _NO_FOREGROUND * spread)
    floor = max(_NOISE_SIGMAS * sigma, _LEAST_LEVELS * spacing, unsettled)

    widest = 2 * max(spread, floor, _WIDEST_IN_SIGMAS * sigma)
    threshold = max(floor, foreground_cut(sizes, floor, widest, level) / 2)
    if sigma > unsettled or np.any((sizes > 2 * floor) & (sizes <= widest)):
        return threshold
    # There is nothing to go by, and a threshold near 0 would mark all of any new frame.
    least = sizes[sizes > floor].min(initial=np.inf)
    return max(threshold, min(_NO_FOREGROUND * level, least / 2))


def foreground_cut(sizes: Array, floor: float, widest: float, level: float) -> float:
    """The size that parts the background from the bulk of the foreground.

    Noise stays below `floor`, objects below `widest`, and the background itself below `level`.
    """
    return _otsu(_without_hot_pixels(sizes, floor, widest, level))


def _without_hot_pixels(sizes: Array, floor: float, widest: float, level: float) -> Array:
    """`sizes` without hot pixels and fill values, which would draw Otsu's threshold too high.

    Those lie beyond `widest`, and are either rare or far larger than the background itself.
    """
    if np.mean((sizes > widest) & (sizes <= 2 * level)) > _RARE:
        widest = 2 * level
    in_range = sizes[sizes <= widest]
    # If next to nothing else stands out of the noise, they are the foreground after all.
    alone = np.count_nonzero(in_range > 2 * floor) < _LEAST_OBJECTS * (len(sizes) - len(in_range))
    return np.minimum(sizes, widest) if alone else in_range


def _otsu(sizes: Array) -> float:
    """The cut that leaves the least variance within the two classes."""
    sizes = np.sort(sizes)
    if len(sizes) < 2 or sizes[-1] == 0:
        return 0.0
    below = np.arange(1, len(sizes))
    sums = np.cumsum(sizes / sizes[-1])
    low, high = sums[:-1] / below, (sums[-1] - sums[:-1]) / below[::-1]
    best = np.argmax(below * below[::-1] * (high - low) ** 2)
    return float((low[best] + high[best]) / 2 * sizes[-1])
