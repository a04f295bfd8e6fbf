"""The samples as the fit sees them: in working precision, and without what is missing or dead."""

import numpy as np

from streamsor.algorithms.background.fitting.courses import Search
from streamsor.algorithms.background.samples import FRAMES, Samples, evenly, rows_of
from streamsor.algorithms.robust.noise import quantum
from streamsor.common.errors import InputError
from streamsor.common.types import Array, DType

_ROUNDING_NOISE = 0.3  # the deviation that rounding to steps of 1 leaves
_COARSE = 0.001  # of a picture's range, which is about what rounding to 8 bits leaves
_BINARY_NOISE = 0.02
_ROUNDINGS = 32  # of the working precision, which a fit leaves even in exact data
_LIVELY = 0.3  # a film is so if a typical entry changes between this share of its frames
_UNLIKELY = 1e-4  # a rest that noise would give with a smaller chance than this is a real one
_SATURATED = 0.002  # the share of the values that shows a camera to saturate
_DAZZLING = 4  # times the level of the brighter frames
_HEADROOM = 1e7  # the singular values are up to so many times a value
_FAR_BEYOND = 100  # times the size of an ordinary value


class Film:
    def __init__(
        self, samples: Samples, dtype: DType, *, missing: Array | None, blank: Array | None
    ):
        self.samples, self.dtype, self.missing = samples, dtype, missing
        self.layout = samples.layout
        self.length = samples.entries.tiling.shape[0]
        self.blank = np.empty(0, int) if blank is None else blank
        # These number the whole frames that are not missing, among all that were kept.
        self.kept = np.flatnonzero(~np.isin(samples.numbers, self.blank))
        # And these the scattered entries that are not.
        self.present = np.arange(len(samples.columns))
        if missing is not None:
            self.present = self.present[self._paired(~missing[samples.columns])]
        if not len(self.kept) or not len(self.present):
            raise InputError(
                "so much of the input is missing that the sample met no value. Pick the frames "
                "and columns that have values with --frames and --columns (select in Python)."
            )
        self.kept = self.kept[~self._unlike_the_rest()]
        values = self.entries(samples.numbers[evenly(self.kept, FRAMES)], self.present)
        self.searched = self.present[self._paired(_alive(values))]
        if not len(self.searched):
            self.searched = self.present
        self._measure(values[:, np.isin(self.present, self.searched)], float(np.abs(values).max()))

    def _measure(self, ordinary: Array, largest: float) -> None:
        """Find the scales of the values, from entries that are neither dead nor hot."""
        stored, some = self.samples.entries.dtype, ordinary[:: 1 + len(ordinary) // 8]
        level = float(np.quantile(np.abs(some), 0.9))
        self.huge = _FAR_BEYOND * level or np.inf

        self.spacing = (
            1.0 if stored.kind in "iub" else quantum(ordinary[:: 1 + len(ordinary) // 16])
        )
        if stored.str.endswith("f2"):
            # The step after the largest value would be infinite, so the one below is taken.
            half = np.float16(level)
            self.spacing = max(self.spacing, float(half - np.nextafter(half, np.float16(0))))
        # Such a film is a drawing of its objects, and its zeros and ones were not rounded.
        self.binary = bool(ordinary.max() == 1 and np.isin(ordinary, (0, 1)).all())
        least = _BINARY_NOISE if self.binary else _ROUNDING_NOISE * self.spacing
        rounding = _ROUNDINGS * float(np.finfo(self.dtype).eps) * (level or largest)
        self.least_noise = max(least, rounding) or 1.0

        # Black is zero, unless the values are far from zero beside their range, or negative.
        low, high = map(float, np.quantile(some, [0.01, 0.99]))
        shifted = low < 0 or (low > 2 * (high - low) and stored != np.uint8)
        self.black = low if shifted else 0.0
        self._range = high - min(low, self.black)
        # A camera saturates at its highest value, which may be less than the type can hold.
        highest = float(ordinary.max())
        self.top = highest if np.mean(ordinary == highest) > _SATURATED else None

    def _unlike_the_rest(self) -> Array:
        """Those of `kept` that are black, and the few so bright that they would decide the fit."""
        some = self.entries(self.samples.numbers[self.kept], evenly(self.present, 256))
        levels = np.sort(np.abs(some))[:, some.shape[1] // 2]
        bright = float(np.quantile(levels, 0.9, method="lower"))
        if bright > float(np.finfo(self.dtype).max) / _HEADROOM:
            raise InputError(
                f"values of {bright:.3g} are too large for {self.dtype}. Scale the data down, or "
                "pass --dtype float64 (dtype= in Python)."
            )
        return (bright > 0) & ((levels > _DAZZLING * bright) | ~some.any(axis=1))

    def _paired(self, chosen: Array) -> Array:
        """In a picture, an entry is of use only with its neighbour."""
        return chosen & np.roll(chosen, len(chosen) // 2) if self.layout.is_picture else chosen

    def search(self, frames: int, *, rank: int | None, most: int, noise: float | None) -> Search:
        """For a fit to so many frames. A rank near that number would fit their foreground too."""
        sides = min(frames, len(np.unique(self.samples.columns[self.searched])))
        return Search(
            paired=self.layout.is_picture,
            least=noise or self.least_noise,
            coarse=_COARSE * self._range if self.layout.is_picture and not noise else 0.0,
            rank=rank and min(rank, sides),
            most=most if rank else min(most, max(1, sides // 4)),
        )

    def unsaturated(self, values: Array, residual: Array) -> Array:
        """The residual, with zero where the camera could not show how bright the background was."""
        return residual if self.top is None else residual * ((values != self.top) | (residual > 0))

    def within(self, frames: slice) -> Array:
        """Those of `kept` that lie in this part of the film."""
        numbers = self.samples.numbers[self.kept]
        return self.kept[(frames.start <= numbers) & (numbers < frames.stop)]

    def entries(self, frames: Array, which: Array) -> Array:
        """These scattered entries of these frames of the film."""
        return rows_of(self.samples.entries, frames).take(which, axis=1).astype(self.dtype)

    def columns(self, kept: Array, columns: slice, offset: Array | None = None) -> Array:
        """Part of some whole frames, with zero where a column is missing or has an offset."""
        values = rows_of(self.samples.frames, kept, columns)
        values[:, self._idle(offset, columns)] = 0
        return values

    def thumbnails(self, kept: Array, offset: Array | None) -> Array:
        assert self.samples.thumbnails is not None
        layout = self.layout
        values = rows_of(self.samples.thumbnails, kept).astype(self.dtype)
        values[:, layout.thumbnails(self._idle(offset, slice(0, layout.columns))[None]).ravel()] = 0
        return values.reshape(len(kept), layout.channels, *layout.grid)

    def _idle(self, offset: Array | None, columns: slice) -> Array:
        idle = np.zeros(columns.stop - columns.start, bool)
        for marks in (self.missing, offset):
            if marks is not None:
                idle |= marks[columns] != 0
        return idle


def _alive(values: Array) -> Array:
    """The entries that show the scene: not dead, and not hot."""
    alive = (values != values[0]).any(axis=0)
    # Where there is no noise, the entries that never change are the background itself.
    if alive.all() or not alive.any() or not _is_noisy(values[:, alive], values[0, ~alive]):
        alive[:] = True
    sizes = np.abs(np.sort(values.T)[:, len(values) // 2])
    return alive & (sizes <= (_FAR_BEYOND * np.quantile(sizes[alive], 0.9) or np.inf))


def _is_noisy(values: Array, still: Array) -> bool:
    """Whether a typical one of these entries changes often, and not only under an object.

    When an object has left, its entries rest among the `still` values of those that never change,
    and for longer than chance would have it.
    """
    steps = values[1:] != values[:-1]
    share, times = steps.mean(axis=0), np.arange(1, len(values))[:, None]
    restless = steps | (values[1:] < still.min()) | (values[1:] > still.max())
    longest_rest = (times - np.maximum.accumulate(times * restless)).max(axis=0)
    by_chance = len(steps) * (1 - share) ** longest_rest > _UNLIKELY
    return bool(np.median(share * by_chance) > _LIVELY)
