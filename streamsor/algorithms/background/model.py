"""The fitted background, and how a frame's weights follow from its scattered entries."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamsor.algorithms.background.kernels.regression import FLOOR_IN_SIGMAS, orthogonal, regress
from streamsor.common.types import Array
from streamsor.engine.disk.filed import Shelved

BRIGHT = 0.9  # the usual threshold is for frames of this quantile of brightness
_FRAME_SIGMAS = {True: 2.7, False: 4.0}  # by whether the mask is cleaned
_FAR_BRIGHTER = 8  # than most; such an entry would decide the weights alone


class Threshold(NamedTuple):
    usual: float
    least: float  # the noise allows no lower one

    def of_frames(self, strength: Array, noise: Array, *, clean: bool) -> Array:
        """`strength` is the size of each frame's weights, over that in a bright frame of the fit.

        Objects fade with the light, so a dark frame gets a lower threshold. One that is noisy, or
        that the background fits badly all over, gets a higher one.
        """
        dimmed = np.fmax(self.usual * np.fmin(strength, 1), self.least)
        return np.maximum(dimmed, _FRAME_SIGMAS[clean] * noise)


@dataclass(frozen=True, kw_only=True)
class Stretch:
    """Consecutive frames whose background is (U * s) @ Vt, beside the film's offset."""

    frames: slice
    U: Array  # NaN for a frame that is missing
    s: Array
    Vt: Shelved  # NaN for a column that is missing
    sigma: float  # the noise of a typical entry
    size: float  # the norm of the weights in a bright frame
    share: float  # of a typical frame's scattered entries that are beyond the threshold
    threshold: Threshold
    thresholds: Array  # for each frame


@dataclass(frozen=True, kw_only=True)
class Model:
    stretches: list[Stretch]
    offset: Array | None
    noise: Array  # of each column
    black: float  # the value where there is no light
    top: float | None  # the value at which the camera saturates, if any was seen to
    doubts: Sequence[str] = ()  # about the film
    shortfall: str | None = None  # why the rank is lower than it should be
    holds: bool = True  # false if the film is of a kind that the model cannot fit


class Weighed(NamedTuple):
    weights: Array  # a row for each frame
    noise: Array  # of each frame
    residual: Array


class Weigher:
    """Finds the weights of the components in any frames, despite their foreground."""

    def __init__(self, components: Array, sizes: Array, sigma: float):
        """`components` are those at the scattered entries, and `sizes` their usual weights."""
        self._components = components
        self._floor = FLOOR_IN_SIGMAS * sigma
        reach = np.abs(sizes) @ np.abs(components)
        self._used = reach > 0
        if self._used.any():
            self._used &= reach <= _FAR_BRIGHTER * np.quantile(reach[self._used], 0.9)
            basis, mix = orthogonal(components[:, self._used].T, np.diag(sizes.astype(float)))
            back = sizes[:, None] * np.linalg.pinv(mix.astype(float), rtol=1e-6)
            self._basis, self._back = basis, back.astype(basis.dtype)

    def __call__(self, entries: Array) -> Weighed:
        weights = np.zeros((len(entries), len(self._components)), self._components.dtype)
        noise = np.zeros(len(entries), weights.dtype)
        if self._used.any():
            found, noise = regress(entries.T[self._used], self._basis, floor=self._floor)
            weights = found.T @ self._back.T
        return Weighed(weights, noise, entries - weights @ self._components)


def sizes_of(weights: Array) -> Array:
    """The norm of each row, with no overflow."""
    return np.hypot.reduce(np.abs(weights), axis=1)
