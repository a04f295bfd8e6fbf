"""An uncompressed array at a known offset in a file."""

import bisect
import math
import os
from collections.abc import Sequence
from typing import BinaryIO

import numpy as np
import psutil

from streamsor.common.errors import InputError
from streamsor.common.types import Array, Box, DType, Shape, box_shape
from streamsor.sources.limits import check_limits
from streamsor.sources.source import Source, Traits
from streamsor.storage import spans
from streamsor.storage.buffers import Buffers
from streamsor.storage.location import Location, read_ahead, read_into

# All of these are in bytes.
_LEAST_READ = 4096  # a shorter stretch costs a whole page of the file anyway
_COMFORTABLE_READ = 2**17  # from this size on, the cost of the call no longer matters
_SECTOR = 4096  # a read that bypasses the page cache must be aligned to this
_MERGED_READ = 2**20  # the longest request that several stretches of a remote file may share


def _read_with_gaps(file: BinaryIO, offset: int, stretches: spans.Spans, out: Array) -> None:
    """Like `read_spans`, but stretches that lie close together share a request."""
    offsets, size = stretches
    memory = spans.bytes_of(out)
    first = 0
    while first < len(offsets):
        origin = offsets[first]
        stop = max(first + 1, bisect.bisect(offsets, origin + _MERGED_READ - size))
        if stop == first + 1:
            read_into(file, offset + origin, memory[first * size : stop * size])
        else:
            merged = memoryview(bytearray(offsets[stop - 1] + size - origin))
            read_into(file, offset + origin, merged)
            for index in range(first, stop):
                memory[index * size : (index + 1) * size] = merged[offsets[index] - origin :][:size]
        first = stop


def outgrows_cache(location: Location, nbytes: int) -> bool:
    """Whether each pass would push this data out of the page cache before the next needs it."""
    usable = hasattr(os, "O_DIRECT") and not location.remote
    return usable and nbytes > psutil.virtual_memory().total


def read_stretch(
    location: Location, offset: int, shape: Shape, dtype: DType, buffers: Buffers, *, uncached: bool
) -> Array | None:
    """A contiguous stretch, mapped or read past the page cache. None if a plain read is needed."""
    nbytes = math.prod(shape) * dtype.itemsize
    memory = None
    if uncached:
        memory = _read_uncached(location, offset, nbytes, buffers)
    elif buffers.window and offset % dtype.alignment == 0:
        memory = buffers.window.look(location, offset, nbytes)
    return None if memory is None else memory.view(dtype).reshape(shape)


def _read_uncached(location: Location, offset: int, nbytes: int, buffers: Buffers) -> Array | None:
    """Read bytes without going through the page cache. None if the file system cannot do that.

    For a file that outgrows the cache, filling and evicting it would take as much processor time
    as the products do.
    """
    skipped = offset % _SECTOR
    memory = buffers.get("band", (math.ceil((skipped + nbytes) / _SECTOR) * _SECTOR,), np.uint8)
    try:
        handle = os.open(location.path, os.O_RDONLY | os.O_DIRECT)
        try:
            done = os.preadv(handle, [memory.data], offset - skipped)
        finally:
            os.close(handle)
    except OSError:  # the ordinary read reports any real fault
        return None
    return memory[skipped : skipped + nbytes] if done >= skipped + nbytes else None


def raw_grain(strides: Shape) -> Shape:
    """One entry of the first axis, and enough of each other axis to span `_LEAST_READ` bytes."""
    return (1, *(-(-_LEAST_READ // stride) for stride in strides[1:]))


def comfortable_extent(stride: int) -> int:
    return -(-_COMFORTABLE_READ // stride)


class RawSource(Source):
    """The array that starts at byte `offset`. It is in C order, unless `strides` are given."""

    def __init__(
        self,
        location: Location,
        offset: int,
        shape: Sequence[int],
        dtype: DType,
        strides: Shape | None = None,
    ):
        shape = tuple(map(int, shape))
        check_limits(str(location), shape, dtype)
        self.strides = strides or spans.c_strides(shape, dtype.itemsize)
        self.location = location
        self.offset = offset
        self.stored = dtype  # in the file's byte order
        self.uncached = outgrows_cache(location, math.prod(shape) * dtype.itemsize)
        traits = Traits(
            layout="contiguous",
            files=location.files,
            latent=location.remote or self.uncached,
            rows_only=location.remote,  # a request for every short stretch would crawl
        )
        super().__init__(str(location), shape, dtype, raw_grain(self.strides), traits)
        last = sum((length - 1) * step for length, step in zip(shape, self.strides, strict=True))
        needed = offset + last + dtype.itemsize
        if (size := location.size()) < needed:
            raise InputError(
                f"{location} is truncated: it has {size} bytes, and its array needs {needed}. "
                "Copy or write it again."
            )

    def read(self, box: Box, buffers: Buffers) -> Array:
        shape = box_shape(box)
        stretches = spans.of_box(box, self.strides, self.stored.itemsize)
        offsets, _ = stretches
        if len(offsets) == 1:
            start = self.offset + offsets[0]
            out = read_stretch(
                self.location, start, shape, self.stored, buffers, uncached=self.uncached
            )
            if out is not None:
                return out
        out = buffers.get("band", shape, self.stored)
        with self.location.open() as file:
            if self.location.remote:
                _read_with_gaps(file, self.offset, stretches, out)
            else:
                spans.read_spans(file, self.offset, stretches, out)
        return out

    def advise(self, box: Box) -> None:
        offsets, size = spans.of_box(box, self.strides, self.stored.itemsize)
        read_ahead(self.location, ((self.offset + start, size) for start in offsets))

    def comfortable(self, axis: int) -> int:
        return comfortable_extent(self.strides[axis])

    def stamp(self) -> str | None:
        return self.location.stamp()
