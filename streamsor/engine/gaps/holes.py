"""Entries that are held out of a fit in order to test it, in holes shaped like the data's own.

Values that are hidden at random flatter a fit, since each has its neighbours left, while a real gap
may be a whole cloud. So some rows are given a piece of the gaps of another row, their *donor*.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamsor.common.types import Array, Box

GROUPS = 32  # the rows with holes are dealt into so many groups, whose scatter tells luck from fit
_FEWEST_DONORS, _MOST_DONORS, _DONOR_ENTRIES = 8, 256, 2**21
_HELD_SHARE = 0.1  # of the values, unless that exceeds the next number
_ENOUGH = 2**19
_LARGEST_PIECE = 0.3  # of a row or a column; what is left must still tell its vector
_TOO_FEW = 2**13  # if fewer values would be held out, scattered ones are added


class Held(NamedTuple):
    """Entries that were taken out of a part of the user's matrix, and their places within it."""

    rows: Array
    columns: Array
    values: Array
    groups: Array


@dataclass(frozen=True, kw_only=True)
class Holes:
    rows: Array  # the sorted numbers of the rows that have one
    shapes: Array  # for each of those, its row of `marks`
    marks: Array

    def cut(self, box: Box, values: Array, present: Array) -> Held:
        """Take the holes out of these two arrays, which lie at `box` in the user's matrix."""
        first, last = np.searchsorted(self.rows, (box[0].start, box[0].stop))
        own = self.rows[first:last] - box[0].start
        which, columns = np.nonzero(self.marks[self.shapes[first:last], box[1]] & present[own])
        rows = own[which]
        groups = (first + which) % GROUPS
        held = Held(rows=rows, columns=columns, values=values[rows, columns], groups=groups)
        values[rows, columns], present[rows, columns] = 0, False
        return held


def donors(shape: tuple[int, int], seed: int) -> Array:
    """The sorted numbers of the rows whose gaps the census is to keep."""
    count = min(max(_DONOR_ENTRIES // shape[1], _FEWEST_DONORS), _MOST_DONORS, shape[0])
    return np.sort(np.random.default_rng([seed, 1]).choice(shape[0], count, replace=False))


def holes_like(
    donors: Array, gaps: Array, *, height: int, counted: Array, observed: int, seed: int
) -> Holes:
    """`gaps` are those of the `donors`, in a matrix of this height with so many values."""
    random, width = np.random.default_rng([seed, 2]), int(counted.sum())
    share = min(_HELD_SHARE, _ENOUGH / observed)
    # A matrix of few rows has a small hole in each, so that no one row decides.
    piece = math.ceil(width * min(_LARGEST_PIECE, share * height / min(height, GROUPS)))
    marks = np.zeros(gaps.shape, bool)
    for mark, own in zip(marks, gaps, strict=True):
        if 0 < len(places := np.flatnonzero(own & counted)) < width:
            mark[np.roll(places, random.integers(len(places)))[:piece]] = True
    covered = float(marks.sum()) / (len(marks) * width)
    # Where the gaps are few, or lie in a few columns, the others must be tested too.
    scattered = max(min(share, _TOO_FEW / observed) - covered, 0)
    if np.count_nonzero(marks.any(axis=0)) < width / 2:
        scattered = max(scattered, covered)
    count = min(height, max(GROUPS, math.ceil(height * share / (covered + scattered))))
    # A column that most donors lack must not lose most of what it has.
    held = marks.sum(axis=0, dtype=np.float32) * np.float32(count / height / len(marks))
    for mark, turn in zip(marks, random.permutation(len(marks)) + 1, strict=True):
        mark &= held * (turn / len(marks)) <= _LARGEST_PIECE
        mark |= counted & (random.random(len(counted), np.float32) < scattered)
    rows = np.sort(random.choice(height, count, replace=False))
    shapes = random.permutation(count) % len(marks)
    # A row's own gaps would hide nothing.
    shapes = np.where(donors[shapes] == rows, (shapes + 1) % len(marks), shapes)
    return Holes(rows=rows, shapes=shapes, marks=marks)
