"""Compares a few chunks of one of our own readers with the format library's read of them."""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from streamsor.common.types import Array, Box, Shape
from streamsor.sources.limits import chunk_grid
from streamsor.sources.source import Source
from streamsor.storage.buffers import Buffers
from streamsor.storage.codecs import WrongSizeError

_MOST_CHUNKS, _MOST_REMOTE_CHUNKS = 5, 3
# The chunks that are compared add up to this share of the array, within these bounds.
_SHARE, _LEAST_BYTES, _MOST_BYTES = 1 / 32, 2**21, 2**24
_SAMPLED_VALUES = 2**13  # of a chunk, roughly
# Steps by an irrational share of an axis never fall into the rhythm of a chunk grid.
_GOLDEN = (math.sqrt(5) - 1) / 2


def agrees(source: Source, read: Callable[[Box], Array], written: Array | None = None) -> bool:
    """Whether `source` gives what `read`, the library's reader, gives for a few scattered chunks.

    A chunk that the library cannot read is no disagreement: `source` is kept, and a pass names
    the chunk if it is damaged. Chunks too large for the allowance are not compared at all.
    `written` has a row for each stored chunk's first entry, if only some chunks are stored.
    """
    try:
        return all(_same(source, read, box) for box in _boxes(source, written))
    finally:
        source.release()


def sample(source: Source) -> Array:
    """Values from the same few chunks, in one row. A chunk that cannot be read is left out."""
    parts = [np.empty(0, source.dtype)]
    for box in _boxes(source):
        with suppress(Exception):
            values = source.read(box, Buffers()).reshape(-1)
            parts.append(values[:: values.size // _SAMPLED_VALUES | 1].astype(source.dtype))
    source.release()
    return np.concatenate(parts)


def _same(source: Source, read: Callable[[Box], Array], box: Box) -> bool:
    ours = None
    try:
        ours = source.read(box, Buffers())
    except Exception as error:
        # A library would inflate such a chunk without limit, or pad it and say nothing.
        if isinstance(error.__cause__, WrongSizeError):
            return True
    try:
        theirs = np.asarray(read(box))
    except Exception:
        return True
    if ours is None:
        return False
    return np.array_equal(ours, theirs) or np.array_equal(ours, theirs, equal_nan=True)


def _boxes(source: Source, written: Array | None = None) -> list[Box]:
    size = source.dtype.itemsize
    allowance = min(max(math.prod(source.shape) * size * _SHARE, _LEAST_BYTES), _MOST_BYTES)
    most = _MOST_REMOTE_CHUNKS if source.traits.latent else _MOST_CHUNKS
    count = min(most, int(allowance // (math.prod(source.grain) * size)))
    if written is None or not len(written):
        cells = scattered(chunk_grid(source.shape, source.grain), count)
    else:
        cells = [
            (written[row] // source.grain).tolist() for row in scattered((len(written),), count)
        ]
    return [
        tuple(
            slice(i * step, min((i + 1) * step, length))
            for i, step, length in zip(index, source.grain, source.shape, strict=True)
        )
        for index in cells
    ]


def scattered(grid: Shape, count: int) -> list[Shape]:
    """Up to `count` cells of `grid`: an inner one, the last, the first, and more inner ones.

    An inner cell leads because a mix-up of axes leaves the first and the last in their places.
    """
    if math.prod(grid) <= count:
        return list(np.ndindex(*grid))
    inner = [
        tuple(int((turn + axis) * _GOLDEN % 1 * length) for axis, length in enumerate(grid))
        for turn in range(1, 2 * count + 2)
    ]
    ends = [tuple(length - 1 for length in grid), (0,) * len(grid)]
    return list(dict.fromkeys([inner[0], *ends, *inner]))[:count]
