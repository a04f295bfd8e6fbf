"""The noise in a sample of X - L, and the mask's threshold that follows from it."""

import numpy as np

from streamsor.algorithms.robust.scales import Scales
from streamsor.common.types import Array

_MEDIAN_TO_SIGMA = 1.4826
_NOISE_SIGMAS, _LEAST_STEPS = 4.0, 1.5  # the lowest threshold, by the noise and by the rounding
# A grid is one of rounding if it has this many levels, or a step below this share of them.
_LEAST_LEVELS, _FINE = 16, 0.05
_LEAST_IN_BAND = 200  # sampled entries, for a band of brightness to have a noise of its own
_NO_FOREGROUND = 0.01  # of the background, where there is nothing else to go by
_WIDEST_IN_SIGMAS = 25  # half the largest contrast of an object on a flat background
_RARE = 0.005  # of the entries
_LEAST_OBJECTS = 0.02  # entries of objects, for each entry of a hot pixel
# Rounding that is off its grid: times the median size, of the background's spread, of the entries.
_NOTHING, _FAINT, _COMMON = 20, 0.03, 0.02


def quantum(values: Array) -> float:
    """The step between the levels that the values were rounded to, or 0 if there is none."""
    levels = np.unique(values)
    if not 3 <= len(levels) <= len(values) / 2:
        return 0.0
    steps = np.diff(levels)
    step = float(np.median(steps[steps < 1.5 * steps.min()]))
    on_levels = np.abs(steps / step - np.rint(steps / step)) < 0.05
    # A few levels that lie far apart are a drawing, and not a rounded measurement.
    fine = step == 1 or len(levels) >= _LEAST_LEVELS or step < _FINE * np.abs(levels).min()
    return step if fine and on_levels.mean() > 0.9 else 0.0


def deviation(residuals: Array, step: float) -> float:
    """The noise's standard deviation, undisturbed by a sparse foreground."""
    sizes = np.abs(residuals)
    sigma = _MEDIAN_TO_SIGMA * float(np.median(sizes))
    if sigma >= 2 * step:
        return sigma
    # Rounded noise of a step or so has a median of exactly 0 or 1 steps, which says little.
    small = sizes[sizes < max(2.5 * step, 3 * sigma)]
    return float(np.sqrt(np.mean(small**2)))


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
    step = quantum(scales.values) or _calibrated_quantum(sparse, spread)
    sigma = _loudest_noise(sizes[ordinary], background, step)
    # The iteration has not settled entries of S below its last limit.
    unsettled = min(limit, _NO_FOREGROUND * spread)
    floor = max(_NOISE_SIGMAS * sigma, _LEAST_STEPS * step, unsettled)

    widest = 2 * max(spread, floor, _WIDEST_IN_SIGMAS * sigma)
    threshold = max(floor, _otsu(_without_hot_pixels(sizes, floor, widest, level)) / 2)
    if sigma > unsettled or np.any((sizes > 2 * floor) & (sizes <= widest)):
        return threshold
    # There is nothing to go by, and a threshold near 0 would mark all of any new frame.
    least = sizes[sizes > floor].min(initial=np.inf)
    return max(threshold, min(_NO_FOREGROUND * level, least / 2))


def _calibrated_quantum(sparse: Array, spread: float) -> float:
    """The step of quiet, rounded data that a dark frame or a flat field has taken off their grid.

    Most of S is then nothing at all, and much of the rest is faint, with either sign.
    """
    sizes = np.abs(sparse)
    faint = sparse[(sizes > _NOTHING * np.median(sizes)) & (sizes < _FAINT * spread)]
    balanced = min(np.sum(faint > 0), np.sum(faint < 0)) > _COMMON * len(sparse)
    return float(np.median(np.abs(faint))) if balanced else 0.0


def _without_hot_pixels(sizes: Array, floor: float, widest: float, level: float) -> Array:
    """Hot pixels and fill values would draw Otsu's threshold up past the real objects.

    They lie beyond `widest`, and are either rare or far larger than the background itself.
    """
    if np.mean((sizes > widest) & (sizes <= 2 * level)) > _RARE:
        widest = 2 * level
    in_range = sizes[sizes <= widest]
    # If next to nothing else stands out of the noise, they are the foreground after all.
    alone = np.count_nonzero(in_range > 2 * floor) < _LEAST_OBJECTS * (len(sizes) - len(in_range))
    return np.minimum(sizes, widest) if alone else in_range


def _loudest_noise(sizes: Array, background: Array, step: float) -> float:
    """Shot noise grows with brightness, and one threshold has to clear it everywhere."""
    order, overall = np.argsort(background), deviation(sizes, step)
    if len(order) < 4 * _LEAST_IN_BAND:
        return overall
    sigma = max(deviation(sizes[quarter], step) for quarter in np.array_split(order, 4))
    # A few bright cells on a dark field are common. So narrow a band may instead be full of
    # glints or objects, so it counts only as far as shot noise could explain it.
    usual = np.median(np.abs(background))
    for share in (0.1, 0.03):
        band = order[-max(_LEAST_IN_BAND, int(share * len(order))) :]
        gain = np.sqrt(np.median(np.abs(background[band])) / usual) if usual else 1
        sigma = max(sigma, min(deviation(sizes[band], step), float(gain) * overall))
    return sigma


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
