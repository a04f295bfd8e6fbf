"""Reads a few scattered chunks of a source, to check a fast reader or to sample the values."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

import numpy as np

from streamsor.common.types import Array, Box, Shape
from streamsor.sources.limits import chunk_grid
from streamsor.sources.source import Source
from streamsor.storage.buffers import Buffers
from streamsor.storage.codecs import WrongSizeError

_MOST_CHUNKS = 5
_MOST_LATENT_CHUNKS = 3  # for a source whose reads mostly wait, as at a URL
# The chunks that are read add up to at most this share of the array, held within these bounds.
_SHARE = 1 / 32
_LEAST_BYTES = 2**21
_MOST_BYTES = 2**24
_SAMPLED_VALUES = 2**13  # roughly how many values `sample` takes from one chunk
# Chunks are picked at multiples of this share of each axis. It is irrational, so the picks do not
# fall into any regular pattern of the grid.
_GOLDEN = (math.sqrt(5) - 1) / 2
_BRIEF = ContextVar("brief", default=False)


@contextmanager
def briefly() -> Iterator[None]:
    """Have `agrees` compare one inner chunk, in a file like others that had the full check."""
    token = _BRIEF.set(True)
    try:
        yield
    finally:
        _BRIEF.reset(token)


def agrees(source: Source, read: Callable[[Box], Array], written: Array | None = None) -> bool:
    """Whether `source` gives what `read`, the library's reader, gives for a few scattered chunks.

    A chunk that the library cannot read does not count against `source`; if it is damaged, the
    first pass will say so. If one chunk is larger than the bytes allowed, nothing is compared.
    If only some chunks are stored, `written` has a row for each, with the position of its first
    entry, and only those are compared.
    """
    try:
        boxes = _boxes(source, written)[: 1 if _BRIEF.get() else None]
        return all(_same(source, read, box) for box in boxes)
    finally:
        source.release()


def sample(source: Source) -> Array:
    """Values from a few scattered chunks, in one row. A chunk that cannot be read is left out."""
    parts = [np.empty(0, source.dtype)]
    for box in _boxes(source):
        with suppress(Exception):
            values = source.read(box, Buffers()).reshape(-1)
            step = values.size // _SAMPLED_VALUES | 1  # odd, so it is not 0 or a power of two
            parts.append(values[::step].astype(source.dtype))
    source.release()
    return np.concatenate(parts)


def _same(source: Source, read: Callable[[Box], Array], box: Box) -> bool:
    ours = None
    try:
        ours = source.read(box, Buffers())
    except Exception as error:
        # The library is not asked for a chunk of the wrong size, since it would inflate that
        # without limit, or pad it and say nothing.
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
    most = _MOST_LATENT_CHUNKS if source.traits.latent else _MOST_CHUNKS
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
