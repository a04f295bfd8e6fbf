"""Some of a source's frames. The others are read only if they share a chunk with those."""

import bisect
import itertools
import math
from functools import partial

import numpy as np

from streamsor.common.errors import InputError
from streamsor.common.types import Array, Box
from streamsor.matrix.frames.pieces import Piece, gathered
from streamsor.sources.source import Source, Wrapper
from streamsor.storage.buffers import Buffers

Numbers = range | Array  # of frames, rising


def frame_numbers(frames: object, length: int) -> Numbers:
    """The frames that the user has selected, out of so many."""
    numbers: Numbers
    if isinstance(frames, slice):
        try:
            numbers = range(length)[frames]
        except (TypeError, ValueError):
            numbers = range(0, 0, -1)
        if numbers.step < 0:
            raise InputError(f"frames must be a forward slice, such as slice(0, 100), not {frames}")
    else:
        numbers = _listed(np.asarray(frames), length)
    if not len(numbers):
        raise InputError(f"that range holds none of the {length} frames; widen it")
    if isinstance(numbers, range):
        return numbers if len(numbers) > 1 else range(numbers[0], numbers[0] + 1)
    strides = np.unique(np.diff(numbers)).tolist() or [1]
    return range(int(numbers[0]), int(numbers[-1]) + 1, *strides) if len(strides) == 1 else numbers


def _listed(given: Array, length: int) -> Array:
    if given.dtype.kind == "b" and given.shape == (length,):
        return np.flatnonzero(given)
    if given.ndim != 1 or (given.size and given.dtype.kind not in "iu"):
        raise InputError(
            f"frames must be a slice, rising frame numbers, or {length} booleans, one a frame"
        )
    if (outside := given[(given < -length) | (given >= length)]).size:
        raise InputError(f"there is no frame {outside[0]}; pick from 0 to {length - 1}")
    numbers = given.astype(np.int64) % length
    if (np.diff(numbers) <= 0).any():
        raise InputError("frame numbers must rise, with none repeated; pass numpy.unique of them")
    return numbers


class Picked(Wrapper):
    def __init__(self, inner: Source, numbers: Numbers):
        spanned = int(numbers[-1] - numbers[0]) + 1
        self._numbers = numbers
        self._density = len(numbers) / spanned
        grain = math.ceil(inner.grain[0] * self._density)
        super().__init__(
            inner, shape=(len(numbers), *inner.shape[1:]), grain=(grain, *inner.grain[1:])
        )
        if self._density < 1:  # a read may take in all the frames of a chunk, and is then copied
            self.traits.copies = 2 + inner.traits.copies * min(inner.grain[0], spanned) / grain
            self.traits.depth += 1

    def read(self, box: Box, buffers: Buffers) -> Array:
        pieces = [
            Piece(len(group), partial(self._read, group, box[1:], buffers))
            for group in self._groups(box[0])
        ]
        return gathered(self, box, pieces, buffers)

    def _read(self, group: Numbers, frame: Box, buffers: Buffers) -> Array:
        values = self.inner.read((_span(group), *frame), buffers)
        if isinstance(group, range):
            return values[:: group.step]
        return values if len(values) == len(group) else values[group - group[0]]

    def _groups(self, frames: slice) -> list[Numbers]:
        """The numbers of these frames, in the groups that are each read at once."""
        numbers = self._numbers[frames]
        if self._density == 1:
            return [numbers]
        listed, grain = np.asarray(numbers), self.inner.grain[0]
        apart = np.diff(listed // grain) > (grain == 1)
        edges = [0, *(np.flatnonzero(apart) + 1).tolist(), len(numbers)]
        return [numbers[start:stop] for start, stop in itertools.pairwise(edges)]

    def advise(self, box: Box) -> None:
        for group in self._groups(box[0]):
            self.inner.advise((_span(group), *box[1:]))

    def comfortable(self, axis: int) -> int:
        return math.ceil(self.inner.comfortable(axis) * (1 if axis else self._density))

    def band_end(self, axis: int, start: int, stop: int) -> int:
        if axis:
            return self.inner.band_end(axis, start, stop)
        if stop == len(self._numbers):
            following = self._numbers[-1] + 1
        else:
            following = self._numbers[stop] - self._numbers[stop] % self.inner.grain[0]
        if following <= self._numbers[start]:
            return stop
        end = self.inner.band_end(0, int(self._numbers[start]), int(following))
        return bisect.bisect_left(self._numbers, end)


def _span(numbers: Numbers) -> slice:
    return slice(int(numbers[0]), int(numbers[-1]) + 1)
