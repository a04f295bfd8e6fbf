"""The noise in a sample of X - L, and the rounding that the data were stored with."""

import numpy as np

from streamsor.common.types import Array

_MEDIAN_TO_SIGMA = 1.4826  # for Gaussian noise, the deviation over the median size
# Evenly spaced values are taken for rounding if they have this many levels, or if their spacing is
# below this share of the smallest.
_LEAST_LEVELS = 16
_FINE = 0.05
_LEAST_IN_RANGE = 200  # a range of brightness needs this many sampled entries to be judged alone
# For `calibrated_quantum`, an entry of S is faint if it lies between this many times the median
# size and this share of the background's spread. Faint entries of each sign must be this common.
_NOTHING = 20
_FAINT = 0.03
_COMMON = 0.02


def quantum(values: Array) -> float:
    """The spacing between the levels that the values were rounded to, or 0 if there is none."""
    levels = np.unique(values)
    if not 3 <= len(levels) <= values.size / 2:
        return 0.0
    spacings = np.diff(levels)
    spacing = float(np.median(spacings[spacings < 1.5 * spacings.min()]))
    on_levels = np.abs(spacings / spacing - np.rint(spacings / spacing)) < 0.05
    # A few levels that lie far apart are a drawing, and not a rounded measurement.
    fine = spacing == 1 or len(levels) >= _LEAST_LEVELS or spacing < _FINE * np.abs(levels).min()
    return spacing if fine and on_levels.mean() > 0.9 else 0.0


def deviation(residuals: Array, spacing: float) -> float:
    """The noise's standard deviation, undisturbed by a sparse foreground."""
    sizes = np.abs(residuals)
    sigma = _MEDIAN_TO_SIGMA * float(np.median(sizes))
    if sigma >= 2 * spacing:
        return sigma
    # Rounded noise of a spacing or so has a median of 0 or 1 spacings, which says little.
    small = sizes[sizes < max(2.5 * spacing, 3 * sigma)]
    return float(np.sqrt(np.mean(small**2)))


def calibrated_quantum(sparse: Array, spread: float) -> float:
    """The spacing of quiet, rounded data that a dark frame or flat field has moved off their grid.

    Most of S is then nothing at all, and much of the rest is faint, with either sign.
    """
    sizes = np.abs(sparse)
    faint = sparse[(sizes > _NOTHING * np.median(sizes)) & (sizes < _FAINT * spread)]
    balanced = min(np.sum(faint > 0), np.sum(faint < 0)) > _COMMON * len(sparse)
    return float(np.median(np.abs(faint))) if balanced else 0.0


def loudest_noise(sizes: Array, background: Array, spacing: float) -> float:
    """The deviation where the noise is loudest. Shot noise grows with the brightness."""
    order, overall = np.argsort(background), deviation(sizes, spacing)
    if len(order) < 4 * _LEAST_IN_RANGE:
        return overall
    sigma = max(deviation(sizes[quarter], spacing) for quarter in np.array_split(order, 4))
    # A few bright cells on a dark field are common. So narrow a range may instead be full of
    # glints or objects, so it counts only as far as shot noise could explain it.
    usual = np.median(np.abs(background))
    for share in (0.1, 0.03):
        brightest = order[-max(_LEAST_IN_RANGE, int(share * len(order))) :]
        gain = np.sqrt(np.median(np.abs(background[brightest])) / usual) if usual else 1
        sigma = max(sigma, min(deviation(sizes[brightest], spacing), float(gain) * overall))
    return sigma
