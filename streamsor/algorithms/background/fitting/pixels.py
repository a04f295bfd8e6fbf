"""The components themselves: each column of the whole frames, regressed on the time courses."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamsor.algorithms.background.fitting.ghosts import revealing
from streamsor.algorithms.background.fitting.light import light_ratios, own_light
from streamsor.algorithms.background.kernels.regression import Fit, regress
from streamsor.algorithms.background.layout import Layout
from streamsor.algorithms.background.samples import FRAMES, TILE
from streamsor.common.types import Array, DType, shifted, split

_OFTEN = 0.2  # a pixel that is saturated in this share of the frames may have misled its fit
_STRIP = 6144  # columns that are converted together, and stay in the cache
_STRIP_COPIES = 3  # that a thread holds at a time

# This is `map` over ranges, on as many threads as the budget has room for.
Share = Callable[[Callable[[slice], Any], Iterable[slice]], list[Any]]


def thread_bytes(stored: DType, dtype: DType) -> int:
    """What each thread of the fit takes, for a tile of the whole frames."""
    return FRAMES * (TILE * stored.itemsize + _STRIP_COPIES * _STRIP * dtype.itemsize)


@dataclass(frozen=True, kw_only=True)
class Guide:
    """What the thumbnails say of each cell."""

    ratios: Array  # from `light_ratios`
    lamps: Array  # whether it is near one that has a light of its own
    revealed: Array  # from `revealing`
    ghosts: Array  # whether any frame reveals it


def guide_from(
    share: Share,
    thumbnails: Array,
    basis: Array,
    *,
    floor: float,
    threshold: float,
    top: float | None,
    least: int,
) -> Guide:
    """`least` is that of `revealing`."""
    from scipy import ndimage

    ratios, (channels, rows, across) = light_ratios(thumbnails, basis, floor), thumbnails.shape[1:]
    loads, background = np.empty_like(ratios), np.empty_like(thumbnails)
    lamps = np.zeros((rows, across), bool)

    def fit(lines: slice) -> None:
        values, start = (
            np.moveaxis(a[:, :, lines], 1, 3).reshape(len(a), -1) for a in (thumbnails, ratios)
        )
        found = regress(values, basis, floor=floor, start=start, channels=channels).coefficients
        if len(found) > 1:
            lamps[lines].flat[own_light(values, basis, found, floor, threshold) // channels] = True
        loads[:, :, lines] = np.moveaxis(found.reshape(len(found), -1, across, channels), 3, 1)
        shown = np.tensordot(basis, loads[:, :, lines], 1)
        np.minimum(shown, np.inf if top is None else top, out=background[:, :, lines])

    share(fit, split(0, rows, 1 + _STRIP // (2 * across * channels)))
    # These cells are further from the smooth light than a threshold, in some frame.
    apart = np.tensordot(np.abs(basis).max(axis=0), np.abs(loads - ratios * loads[0]), 1)
    unlit = lamps | (apart.max(axis=0) > threshold)
    revealed = revealing(thumbnails, background, unlit, threshold, least) & ~lamps
    lamps = ndimage.maximum_filter(lamps, 3)
    return Guide(ratios=ratios, lamps=lamps, revealed=revealed, ghosts=revealed.max(axis=0))


@dataclass(frozen=True, kw_only=True)
class PixelFit:
    """For a range of columns, on any thread: it fills `components`, and adds to `noise`."""

    layout: Layout
    read: Callable[[slice], Array]  # these columns of the whole frames
    basis: Array
    floor: float
    threshold: float
    top: float | None  # the value at which the camera saturates
    guide: Guide | None
    components: Array
    noise: Array

    def __call__(self, columns: slice) -> None:
        stored = self.read(columns)
        for strip in split(columns.start, columns.stop, _STRIP):
            values = stored[:, shifted(strip, columns.start)].astype(self.basis.dtype)
            fit = self._guided(values, strip, self.guide) if self.guide else self._fit(values)
            self.components[:, strip] = fit.coefficients
            self.noise[strip] += fit.noise

    def _fit(self, values: Array, start: Array | None = None) -> Fit:
        channels = self.layout.channels
        return regress(
            values, self.basis, floor=self.floor, start=start, channels=channels, in_time=True
        )

    def _guided(self, values: Array, columns: slice, guide: Guide) -> Fit:
        basis, channels, cells = self.basis, self.layout.channels, self.layout.cells(columns)
        rank = basis.shape[1]
        start = np.moveaxis(guide.ratios.reshape(rank, channels, -1).take(cells, axis=2), 1, 2)
        start = start.reshape(rank, -1)
        loads, noise = fit = self._fit(values, start)

        def columns_in(marked: Array) -> Array:
            return np.flatnonzero(marked.ravel()[cells].repeat(channels))

        if len(near := columns_in(guide.lamps)):
            own = loads[:, near]
            own_light(values[:, near], basis, own, self.floor, self.threshold)
            loads[:, near] = own
        if len(hidden := columns_in(guide.ghosts)):
            used = guide.revealed.reshape(len(basis), -1)[:, cells[hidden // channels]]
            level = _level(values[:, hidden], basis @ start[:, hidden], used)
            hidden, level = hidden[np.isfinite(level)], level[np.isfinite(level)]
            loads[:, hidden], noise[hidden] = start[:, hidden] * level, 0
        if self.top is not None:
            self._unclip(values, start, loads, self.top, hidden)
        return fit

    def _unclip(self, values: Array, start: Array, loads: Array, top: float, hidden: Array) -> None:
        """Fit the columns that are often saturated to their other values, if that is better."""
        clipped = np.count_nonzero(values == top, axis=0)
        clipped[hidden] = 0  # their other values are those of the object that hides them
        tried = np.flatnonzero((clipped > _OFTEN * len(values)) & (clipped < len(values)))
        values, start = values[:, tried], start[:, tried]
        other = start * np.nan_to_num(
            _level(values, self.basis @ start, values != top), posinf=0, neginf=0
        )
        misses = (
            np.abs(values - np.minimum(self.basis @ f, top)) for f in (loads[:, tried], other)
        )
        before, after = (np.minimum(each, self.threshold).sum(axis=0) for each in misses)
        loads[:, tried[2 * after < before]] = other[:, 2 * after < before]


def _level(values: Array, light: Array, used: Array) -> Array:
    """In each column, the median ratio of the used values to the light. It may be NaN."""
    with np.errstate(all="ignore"):
        ratios = np.sort(np.where(used, values / light, np.nan).T)
    return ratios[np.arange(len(ratios)), used.sum(axis=0) // 2]
