"""The threshold of the mask, from the residual at the scattered entries."""

import numpy as np

from streamsor.algorithms.background.fitting.courses import Courses
from streamsor.algorithms.background.fitting.film import Film
from streamsor.algorithms.background.kernels.regression import THIRD_TO_SIGMA
from streamsor.algorithms.background.model import BRIGHT, Threshold
from streamsor.algorithms.robust.threshold import foreground_cut
from streamsor.common.types import Array

# A threshold is at least so many deviations of the noise. Fewer are enough where cleaning follows,
# unless neighbours share their noise: they do if this share of the pairs has the same sign.
SIGMAS, _CLEANED_SIGMAS, _SHARED = 4.5, 3.0, 0.7
_QUIET, _LOUDER = 0.2, 1.15  # that noise is at most so many times that of this quantile of frames
# It is also at least so many of the steps that the values were rounded to. A codec leaves errors of
# a few, so a picture that is bright enough gets the second number.
_LEAST_STEPS, _CODEC_STEPS, _STEPS_SHARE = 1.5, 4, 0.03
# This share of the cut between background and foreground keeps an object's faint parts. A colour
# pixel counts by the channel that differs most, which a single entry understates.
_SHARES = {False: 0.4, True: 0.52}
# Bright objects must not hide faint ones, so the threshold is at most the larger of these shares of
# the scene's range and of the noise.
MOST_SHARE, _MOST_SIGMAS = 0.15, 8
_TAIL, _MOST_TAIL, _TAIL_SHARE = 4.5, 3, 0.06
_BINARY = 0.4  # in a film of zeros and ones, every difference is then a strong one
_UNFIT = 4  # a frame with so many times the usual noise says nothing of the others
_MOST_ENTRIES = 2**17


def find_threshold(
    film: Film, values: Array, courses: Courses, *, clean: bool, noise_given: float | None
) -> Threshold:
    """It scales with the data, and stays above the noise, so that an empty scene stays empty."""
    if film.binary:
        return Threshold(_BINARY, _BINARY)
    residual = courses.residual(values)
    sizes = np.abs(residual[:, :: 1 + values.size // _MOST_ENTRIES])
    noise = THIRD_TO_SIGMA * np.sort(sizes)[:, sizes.shape[1] // 3]
    noise *= np.mean(sizes <= 3 * noise[:, None], axis=1)  # objects have pushed that third up
    sizes = sizes[noise <= _UNFIT * max(np.median(noise), courses.sigma)]
    bright = courses.loads[0] * np.quantile(courses.basis[:, 0], BRIGHT)
    low, high = map(float, np.quantile(bright, [0.01, 0.99]))
    level, scene = max(abs(low), abs(high)), high - min(low, film.black)
    # The noisier frames get higher thresholds of their own.
    quiet = max(_LOUDER * float(np.quantile(noise, _QUIET)), film.least_noise)
    sigma = min(courses.sigma, quiet) if noise_given is None else noise_given
    floor = max(SIGMAS * sigma, _LEAST_STEPS * film.spacing)
    cut = foreground_cut(sizes.ravel(), floor, 2 * max(scene, 6 * floor), level)
    tail = 0.0
    if cut < 1.5 * floor:
        # Nothing stands out, so the long tail of a codec's errors would decide the mask. That tail
        # shows in the upper part of the sizes, but so do objects, which are larger than it can be.
        half, most = map(float, np.quantile(sizes, [0.5, 0.9]))
        tail = min(half + _TAIL * (most - half), _MOST_TAIL * floor, _TAIL_SHARE * scene)
    if clean:
        sigmas = np.interp(_alike(residual, 2 * sigma), (0.5, _SHARED), (_CLEANED_SIGMAS, SIGMAS))
        steps = np.clip(
            _STEPS_SHARE * scene, *film.spacing * np.array([_LEAST_STEPS, _CODEC_STEPS])
        )
        floor = float(max(sigmas * sigma, steps))
    ceiling = max(MOST_SHARE * scene, _MOST_SIGMAS * sigma)
    usual = min(_SHARES[film.layout.channels > 1] * cut, ceiling)
    return Threshold(usual=max(usual, floor, tail), least=max(floor, tail))


def _alike(residual: Array, most: float) -> float:
    """The share of the pairs of neighbours whose noise has the same sign."""
    first, second = np.split(residual, 2, axis=1)
    quiet = np.maximum(np.abs(first), np.abs(second)) < most
    return float(np.mean((first > 0)[quiet] == (second > 0)[quiet])) if quiet.any() else 1.0
