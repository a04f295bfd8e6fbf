"""Turns frames into masks: it subtracts the background, applies the threshold, and cleans.

Each pixel first gets a code. That is 0 within the threshold, and `SOLID` or `STRONG` beyond it. A
pixel that may be in shadow, being its background darkened with no change of colour, gets the ratio
of the two instead. The codes of strong pixels are odd. `cleaning.py` goes on from the codes.
"""

import math
from dataclasses import dataclass

import numpy as np

from streamsor.algorithms.background.kernels import cleaning, compiled
from streamsor.algorithms.background.kernels.cleaning import RATIO_STEPS, SOLID
from streamsor.algorithms.background.layout import Layout
from streamsor.common.types import Array, DType

NOISE_SIGMAS = 4.0  # no threshold that is found is below this many deviations of a pixel's noise
_ALLOWED = 1.25  # less so many of a typical pixel's, if cleaning will take out what that lets in
_NUMPY_COPIES = 7  # of a frame, where NumPy stands in
_STRONG_TIMES = 2  # a strong pixel is so many thresholds from its background
_DARKEST = 0.5  # a shadow leaves at least this share of the light
_TINT = 0.4  # and changes no colour, beside that, by this share of the threshold


def memory_needs(layout: Layout, stored: DType, dtype: DType) -> tuple[int, int]:
    """The bytes that marking takes for each frame of a call, and beside those."""
    pixels = layout.height * layout.width
    converted = 0 if stored in (np.uint8, np.uint16, dtype) else layout.columns * dtype.itemsize
    in_numpy = 0 if compiled.KERNEL else _NUMPY_COPIES * layout.columns * dtype.itemsize
    return converted + 2 * math.prod(layout.packed), 5 * pixels + in_numpy


@dataclass(frozen=True, kw_only=True)
class Marker:
    layout: Layout
    clean: bool
    offset: Array | None
    noise: Array | None  # of each column, if that may raise its threshold
    sigma: float  # the noise of a typical column
    black: float  # the value where there is no light, from which a shadow is measured
    top: float  # a value at this level is saturated, so a brighter background is no difference

    @property
    def _allowance(self) -> float:
        return _ALLOWED * self.sigma * self.clean

    def __call__(
        self, frames: Array, weights: Array, components: Array, thresholds: Array
    ) -> Array:
        """The masks, as rows of bits. The background is weights @ components + offset."""
        layout, dtype = self.layout, components.dtype
        height, width, channels = layout.height, layout.width, layout.channels
        masks = np.zeros((len(frames), *layout.packed), np.uint8)
        top = self.top if self.clean else np.inf
        if not compiled.KERNEL:
            for mask, frame, *own in zip(masks, frames, weights, thresholds, strict=True):
                with np.errstate(all="ignore"):
                    codes = self._codes(frame.astype(dtype), components, top, *own)
                found = cleaning.cleaned(codes) if self.clean else codes > 0
                bits = np.packbits(found, axis=1, bitorder="little")
                mask[:, : bits.shape[1]] = bits
            return masks
        stored = frames.dtype if frames.dtype in (np.uint8, np.uint16) else dtype
        optional = (b"" if each is None else each for each in (self.offset, self.noise))
        compiled.KERNEL.mark(
            np.require(frames, stored, ["C", "A"]),
            np.ascontiguousarray(weights, dtype),
            components,
            np.ascontiguousarray(thresholds, dtype),
            *optional,
            masks,
            (height, width, channels),
            len(components),
            NOISE_SIGMAS,
            self._allowance,
            self.black,
            top,
            self.clean,
            cleaning.sizes(height, width),
        )
        return masks

    def _codes(
        self, frame: Array, components: Array, top: float, weights: Array, threshold: float
    ) -> Array:
        layout, back = self.layout, weights @ components
        back = back if self.offset is None else back + self.offset
        own = 0 if self.noise is None else NOISE_SIGMAS * self.noise - self._allowance
        limit = np.fmax(own, threshold)
        size = np.where((frame == top) & (back > frame), 0, np.abs(frame - back))
        codes = np.zeros(layout.height * layout.width, np.uint8)
        places = np.unique(np.flatnonzero(size > limit) // layout.channels)

        def at_places(values: Array) -> Array:
            return values.reshape(-1, layout.channels)[places]

        strong = at_places(size > _STRONG_TIMES * limit).any(axis=1)
        x, back = (at_places(each)[:, :3] - self.black for each in (frame, back))
        seen, lit = x.sum(axis=1), back.sum(axis=1)
        shaded = (seen < lit) & (seen > _DARKEST * lit)
        if layout.channels > 1:
            shaded &= np.abs(x - (seen / lit)[:, None] * back).max(axis=1) < _TINT * threshold
        codes[places] = (
            np.where(shaded, seen / lit * RATIO_STEPS, SOLID).astype(np.uint8) & SOLID | strong
        )
        return codes.reshape(layout.height, layout.width)
