"""What the first pass keeps: some entries of every frame, and some whole frames."""

import math
from dataclasses import dataclass

import numpy as np

from streamsor.algorithms.background.layout import Layout
from streamsor.common.types import Array, DType
from streamsor.engine.runtime.job import Job
from streamsor.engine.tiles.copy import Copy
from streamsor.engine.tiles.tiling import Tiling

FRAMES = 100  # a background is fitted to so many
_MOST_FRAMES = 2000
_FRAMES_PER_LINGER = 10  # so a long film has enough of them in each stretch
_LEAST_ENTRIES, _MOST_ENTRIES = 768, 3072
TILE = 24_576  # columns of the whole frames; any number of channels divides this


def scattered(layout: Layout, left_out: Array | None, seed: int) -> Array:
    """The columns to sample. In a picture, each of the second half is near one of the first."""
    random = np.random.default_rng([seed, 1])
    count = min(max(layout.columns // 8, _LEAST_ENTRIES), _MOST_ENTRIES) // (1 + layout.is_picture)
    allowed = None if left_out is None else np.flatnonzero(~left_out)
    among = layout.columns if allowed is None else len(allowed)
    first = np.sort(random.choice(among, min(count, among), replace=False))
    first = first if allowed is None else allowed[first]
    if not layout.is_picture:
        return first
    y, x, channel = np.unravel_index(first, layout.shape)
    apart = max(2, min(layout.height, layout.width) // 80)
    down = random.random(len(first)) < 0.5
    y = np.where(down, np.where(y >= apart, y - apart, y + apart), y)
    x = np.where(down, x, np.where(x >= apart, x - apart, x + apart))
    return np.concatenate([first, np.ravel_multi_index((y, x, channel), layout.shape)])


def _spaced(frames: int, linger: int, seed: int) -> Array:
    """One frame from each of some equal parts. Even steps could fall in step with a flicker."""
    wanted = min(max(FRAMES, math.ceil(frames * _FRAMES_PER_LINGER / linger)), _MOST_FRAMES)
    count = min(frames, wanted)
    edges = np.arange(count + 1) * frames // count
    numbers = np.random.default_rng([seed, 2]).integers(edges[:-1], edges[1:])
    numbers[[0, -1]] = 0, frames - 1  # these are the likeliest to show the empty scene
    return numbers


@dataclass(frozen=True, kw_only=True)
class Samples:
    """A visitor of the first pass. The values are in their stored type."""

    layout: Layout
    columns: Array  # from `scattered`
    numbers: Array  # of the whole frames
    entries: Copy  # a row for each frame of the film
    frames: Copy  # a row for each of `numbers`
    thumbnails: Copy | None  # the same, for pictures

    @classmethod
    def empty(
        cls,
        job: Job,
        layout: Layout,
        length: int,
        dtype: DType,
        *,
        left_out: Array | None,
        linger: int,
        seed: int,
        memory: int,
    ) -> "Samples":
        """What exceeds `memory` goes to scratch."""
        columns, numbers = scattered(layout, left_out, seed), _spaced(length, linger, seed)

        def store(name: str, tiling: Tiling) -> Copy:
            nonlocal memory
            copy = Copy(job, tiling, dtype, memory=memory, name=name)
            memory -= copy.memory_bytes
            return copy

        thumbnails = None
        if layout.is_picture:
            cells = math.prod(layout.grid) * layout.channels
            thumbnails = store("thumbnails", Tiling.by_rows((len(numbers), cells), 1))
        return cls(
            layout=layout,
            columns=columns,
            numbers=numbers,
            thumbnails=thumbnails,
            entries=store("entries", Tiling.by_rows((length, len(columns)), 256)),
            frames=store("frames", Tiling.by_columns((len(numbers), layout.columns), TILE)),
        )

    def __call__(self, rows: slice, frames: Array) -> None:
        self.entries.write((rows, slice(0, len(self.columns))), frames[:, self.columns])
        for index in range(*np.searchsorted(self.numbers, (rows.start, rows.stop))):
            frame, row = frames[self.numbers[index] - rows.start][None], slice(index, index + 1)
            self.frames.write((row, slice(0, frame.size)), frame)
            if self.thumbnails:
                small = self.layout.thumbnails(frame).reshape(1, -1)
                self.thumbnails.write((row, slice(0, small.size)), small)

    @property
    def memory_bytes(self) -> int:
        return sum(copy.memory_bytes for copy in self._copies())

    def sync(self) -> None:
        for copy in self._copies():
            copy.sync()

    def _copies(self) -> list[Copy]:
        return [self.entries, self.frames, *([self.thumbnails] if self.thumbnails else [])]


def rows_of(copy: Copy, numbers: Array, columns: slice | None = None) -> Array:
    """Some rows of a sample, in rising order."""
    columns = columns or slice(0, copy.tiling.shape[1])
    groups = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    parts = [copy.read((slice(int(each[0]), int(each[-1]) + 1), columns)) for each in groups]
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def evenly(values: Array, most: int) -> Array:
    """At most so many of them, with the first and the last."""
    return values[np.linspace(0, len(values) - 1, min(most, len(values))).round().astype(int)]
