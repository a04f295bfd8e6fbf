"""The components themselves: each column of the whole frames, regressed on the time courses."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from streamsor.algorithms.background.fitting.ghosts import revealing
from streamsor.algorithms.background.fitting.light import light_ratios
from streamsor.algorithms.background.kernels.regression import regress
from streamsor.algorithms.background.layout import Layout
from streamsor.common.types import Array, shifted, split

_STRIP = 6144  # columns that are converted together, and stay in the cache


@dataclass(frozen=True, kw_only=True)
class Guide:
    """What the thumbnails say of each cell."""

    ratios: Array  # from `light_ratios`
    revealed: Array  # from `revealing`


def guide_from(
    thumbnails: Array, basis: Array, *, floor: float, threshold: float, least: int
) -> Guide:
    """`least` is that of `revealing`."""
    ratios = light_ratios(thumbnails, basis, floor)
    start = np.moveaxis(ratios, 1, 3).reshape(len(ratios), -1)
    values = np.moveaxis(thumbnails, 1, 3).reshape(len(basis), -1)
    fit = regress(values, basis, floor=floor, start=start, channels=ratios.shape[1])
    loads = np.moveaxis(fit.coefficients.reshape(-1, *ratios.shape[2:], ratios.shape[1]), 3, 1)
    background = np.tensordot(basis, loads, 1)
    return Guide(ratios=ratios, revealed=revealing(thumbnails, background, threshold, least))


@dataclass(frozen=True, kw_only=True)
class PixelFit:
    """For a range of columns, on any thread: it fills `components`, and adds to `noise`."""

    layout: Layout
    read: Callable[[slice], Array]  # these columns of the whole frames
    basis: Array
    floor: float
    guide: Guide | None
    components: Array
    noise: Array

    def __call__(self, columns: slice) -> None:
        stored, channels = self.read(columns), self.layout.channels
        for strip in split(columns.start, columns.stop, _STRIP):
            values = stored[:, shifted(strip, columns.start)].astype(self.basis.dtype)
            start, revealed = self._guidance(strip)
            loads, noise = regress(
                values, self.basis, floor=self.floor, start=start, channels=channels
            )
            if start is not None and revealed is not None:
                hidden = np.flatnonzero(revealed.any(axis=0))
                level = _level(
                    values[:, hidden], self.basis @ start[:, hidden], revealed[:, hidden]
                )
                hidden, level = hidden[np.isfinite(level)], level[np.isfinite(level)]
                loads[:, hidden], noise[hidden] = start[:, hidden] * level, 0
            self.components[:, strip] = loads
            self.noise[strip] += noise

    def _guidance(self, columns: slice) -> tuple[Array | None, Array | None]:
        """Each column's start, and the frames that reveal it if any column here has a ghost."""
        if self.guide is None:
            return None, None
        ratios, (y, x) = self.guide.ratios, self.layout.cells(columns)
        start = np.moveaxis(ratios[:, :, y, x], 1, 2).reshape(len(ratios), -1)
        if not self.guide.revealed[:, y[0] : y[-1] + 1].any():
            return start, None
        return start, np.repeat(self.guide.revealed[:, y, x], self.layout.channels, axis=1)


def _level(values: Array, light: Array, used: Array) -> Array:
    """In each column, the median ratio of the used values to the light. It may be NaN."""
    with np.errstate(all="ignore"):
        ratios = np.sort(np.where(used, values / light, np.nan).T)
    return ratios[np.arange(len(ratios)), used.sum(axis=0) // 2]
