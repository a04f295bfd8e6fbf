"""Cuts a long film where its background changes for good, as it does when a car parks.

One background is fitted to the scattered entries. If some of them then stay in the foreground for
longer than anything may linger, the film is cut where most of those begin or end, and the same is
done to each part.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from streamsor.algorithms.background.fitting.courses import Courses
from streamsor.algorithms.background.fitting.film import Film
from streamsor.algorithms.background.model import Threshold, Weigher
from streamsor.algorithms.background.samples import FRAMES, evenly
from streamsor.common.types import Array, split

LEAST_FRAMES = 8  # whole frames in a stretch
_LEAST_SHARE, _LEAST_ENTRIES = 0.002, 4  # a smaller change goes unnoticed
_LEAST_STAY = 4  # whole frames
# A stay that reaches an end may have begun before it or go on after it, so it counts so many times.
_AT_AN_END = 5
_GOOD_PART = 0.2  # the share of the frames for which a sudden change has to last
_MOST_STRETCHES = 64


@dataclass(frozen=True, kw_only=True)
class Draft:
    """A stretch, as far as the scattered entries tell."""

    frames: slice
    kept: Array  # the whole frames that it is fitted to
    courses: Courses  # of those
    threshold: Threshold


@dataclass(frozen=True, kw_only=True)
class Stays:
    """Each entry's longest stay in the foreground, among some frames."""

    numbers: Array  # of those frames in the film
    first: Array  # a position in `numbers`
    stop: Array

    @classmethod
    def of(cls, numbers: Array, residual: Array, threshold: float) -> "Stays":
        """A stay keeps its sign. It outlasts a single frame in which something passes in front."""
        sign = np.sign(residual).astype(np.int8) * (np.abs(residual) > threshold)
        sign[1:-1] = np.where(sign[:-2] == sign[2:], sign[2:], sign[1:-1])
        length, longest, stop = np.zeros((3, residual.shape[1]), int)
        for index, row in enumerate(sign):
            length = (length * (row == sign[index - 1]) + 1) * (row != 0)
            stop[length > longest] = index + 1
            longest = np.maximum(longest, length)
        return cls(numbers=numbers, first=stop - longest, stop=stop)

    @property
    def at_an_end(self) -> Array:
        return (self.first == 0) | (self.stop == len(self.numbers))

    def lingers(self) -> Array:
        """The longest `linger` with which each stay counts as a change for good."""
        frames = self.numbers[np.maximum(self.stop - 1, 0)] - self.numbers[self.first]
        return frames * np.where(self.at_an_end, _AT_AN_END, 1)

    def lasting(self, linger: int) -> Array:
        """The entries that have changed for good, or none if they are too few to count."""
        found = (self.lingers() >= linger) & (self.stop - self.first >= _LEAST_STAY)
        return found & (found.sum() >= max(_LEAST_SHARE * len(found), _LEAST_ENTRIES))

    def sudden(self) -> Array:
        """The most entries whose stays begin or end together, and last for a good part."""
        long = self.stop - self.first >= max(_GOOD_PART * len(self.numbers), _LEAST_STAY)
        groups = [
            long & (e == np.arange(1, len(self.numbers))[:, None]) for e in (self.first, self.stop)
        ]
        together = np.concatenate([*groups, np.zeros_like(long)[None]])
        return together[together.sum(axis=1).argmax()]


def cut_up(film: Film, draft_of: Callable[[slice, Array], Draft], linger: int) -> list[Draft]:
    """`draft_of` fits some frames of the film, given the whole frames to use."""
    waiting, drafts = [slice(0, film.length)], list[Draft]()
    while waiting:
        frames = waiting.pop(0)
        draft = draft_of(frames, evenly(film.within(frames), FRAMES))
        room = len(drafts) + len(waiting) + 1 < _MOST_STRETCHES
        if room and frames.stop - frames.start > linger and (cut := _cut(film, draft, linger)):
            waiting += [slice(frames.start, cut), slice(cut, frames.stop)]
        else:
            drafts.append(draft)
    return sorted(drafts, key=lambda draft: draft.frames.start)


def _cut(film: Film, draft: Draft, linger: int) -> int | None:
    """The frame at which the largest lasting change happens, if there is one."""
    numbers = film.samples.numbers[film.within(draft.frames)]
    if len(numbers) < 2 * LEAST_FRAMES:
        return None
    loads = draft.courses.loads
    weigh = Weigher(loads, np.ones(len(loads)), draft.courses.sigma)
    values = film.entries(numbers, film.searched)
    residual = film.unsaturated(values, weigh(values).residual)
    stays = Stays.of(numbers, residual, draft.threshold.usual)
    lasting = stays.lasting(linger)
    votes = sum(
        np.bincount(e[lasting], minlength=len(numbers) + 1) for e in (stays.first, stays.stop)
    )
    inner = np.asarray(votes)[LEAST_FRAMES : len(numbers) + 1 - LEAST_FRAMES]
    if not inner.any():
        return int(numbers[len(numbers) // 2]) if draft.courses.unfinished else None
    place = LEAST_FRAMES + int(inner.argmax())
    # The change lies between two of the whole frames. The entries of all the others show where.
    starts, ends = lasting & (stays.first == place), lasting & (stays.stop == place)
    before, between = int(numbers[place - 1]), list[Array]()
    for rows in split(before + 1, int(numbers[place]) + 1, 256):
        entries = np.nan_to_num(film.entries(np.arange(rows.start, rows.stop), film.searched))
        off = np.abs(weigh(entries).residual) > draft.threshold.usual
        between.append(np.hstack([off[:, starts], ~off[:, ends]]).mean(axis=1) > 0.5)
    changed = np.concatenate(between)
    return before + 1 + min(int((~changed).sum()), len(changed) - 1)
