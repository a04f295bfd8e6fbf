"""Reads the chunks of an HDF5 dataset straight from the file, at the offsets in its index."""

import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from operator import itemgetter
from typing import BinaryIO, NamedTuple

import h5py
import numpy as np

from streamsor.common.types import Array, Box, DType, box_shape, split
from streamsor.formats.hdf5.index import ChunkIndex
from streamsor.sources import raw
from streamsor.sources.chunked import ChunkedSource, Index, Stored
from streamsor.sources.limits import chunk_grid
from streamsor.storage import codecs, ranges, spans
from streamsor.storage.buffers import Buffers
from streamsor.storage.location import Location, read_ahead, read_into
from streamsor.storage.remote.web import Span

_GATHER_BYTES = 2**22  # the most that is collected from neighbouring chunks for one copy
# The processor fetches ahead in only so many places at once, so a copy takes no more chunks than
# that. It takes more only to make each write this long.
_STREAMS = 8
_WRITE_BYTES = 256
_INDEX_BYTES_PER_CHUNK = 32  # its number and its place, which are four 64-bit integers

# A row of `ChunkIndex.places` (offset, size, filter mask), or None for an unwritten chunk.
_Place = list[int] | None
# Where a chunk's values go in the box that is being read, and where the chunk is in the file.
_Member = tuple[Box, _Place]


def _fill_value(dataset: h5py.Dataset, dtype: DType) -> Array | int:
    if dataset.id.get_create_plist().get_fill_time() != h5py.h5d.FILL_TIME_NEVER:
        with suppress(RuntimeError):  # the fill value may be undefined, and h5py then reads zeros
            return np.array(dataset.fillvalue, dataset.dtype).view(dtype)[()]
    return 0


class Chunks(ChunkedSource):
    """Reads whole chunks, and undoes the filters `stages` on them."""

    def __init__(
        self,
        dataset: h5py.Dataset,
        dtype: DType,
        location: Location,
        stages: Sequence[codecs.Stage],
        index: ChunkIndex,
    ):
        fill = _fill_value(dataset, dtype)
        super().__init__(str(location), dataset.shape, dtype, dataset.chunks, fill)
        self.location = location
        self.stages = stages
        self.grid = chunk_grid(self.shape, self.chunks)
        self.numbers = index.numbers
        self.places = index.places
        self.traits.files = location.files
        self.traits.latent = location.remote
        self.traits.resident = _INDEX_BYTES_PER_CHUNK * len(self.places)
        self.reserve(stages)

    def locate(self, indices: Sequence[Index]) -> list[_Place]:
        if not len(self.numbers):
            return [None] * len(indices)
        numbers = np.ravel_multi_index(tuple(np.transpose(indices)), self.grid)
        rows = np.minimum(np.searchsorted(self.numbers, numbers), len(self.numbers) - 1)
        exists = (self.numbers[rows] == numbers).tolist()
        places = self.places[rows].tolist()
        return [place if found else None for place, found in zip(places, exists, strict=True)]

    def fetch(self, indices: Sequence[Index], buffers: Buffers) -> Iterator[Stored]:
        places = self.locate(indices)
        stretches = [None if place is None else (place[0], place[1]) for place in places]
        if self.location.remote:
            self.check_stored_size(max((span[1] for span in stretches if span), default=0))
            found = ranges.read_spans(self.location, stretches, self.chunk_bytes)
        else:
            found = self._read_spans(stretches, buffers)
        for place, data in zip(places, found, strict=True):
            if place is None or data is None:
                yield None
            else:
                skipped = place[2]
                yield (
                    data,
                    [stage for bit, stage in enumerate(self.stages) if not skipped >> bit & 1],
                )

    def _read_spans(self, stretches: Sequence[Span], buffers: Buffers) -> Iterator[Array | None]:
        with self.location.open() as file:
            for span in stretches:
                if span is None:
                    yield None
                    continue
                offset, size = span
                self.check_stored_size(size)
                data = buffers.get("stored", (size,), np.uint8)
                read_into(file, offset, data.data)
                yield data

    def advise(self, box: Box) -> None:
        places = self.locate([index for index, _, _ in self.cover(box)])
        read_ahead(self.location, ((place[0], place[1]) for place in places if place))

    def stamp(self) -> str | None:
        return self.location.stamp()


class _Group(NamedTuple):
    """Consecutive chunks of which a box needs the same part."""

    needed: Box  # that part, in a chunk's own coordinates
    widened: Box  # the part that is read from the file, which contains it
    members: list[_Member]


class PlainChunks(Chunks):
    """Reads unfiltered chunks of a local file, of which any part can be read alone.

    So the grain can be finer than a chunk, and either side of the matrix can be streamed.
    """

    def __init__(self, dataset: h5py.Dataset, dtype: DType, location: Location, index: ChunkIndex):
        super().__init__(dataset, dtype, location, stages=[], index=index)
        self.strides = spans.c_strides(self.chunks, self.stored.itemsize)
        nbytes = math.prod(self.shape) * self.stored.itemsize
        self.uncached = raw.outgrows_cache(self.location, nbytes)
        self.least = raw.raw_grain(self.strides)  # the shortest extents that are worth a read
        # Only along an axis that one chunk spans from end to end is the grain made finer.
        self.grain = tuple(
            step if step <= least or step < length else least
            for step, length, least in zip(self.grain, self.shape, self.least, strict=True)
        )
        self.traits.latent = self.uncached
        self.traits.overhead = min(  # the buffer of `_gather`
            self.chunk_bytes * self.grid[-1], max(self.chunk_bytes, _GATHER_BYTES)
        )

    def _read_stretch(self, box: Box, buffers: Buffers) -> Array | None:
        """The box, mapped or read past the page cache, if it is one stretch of the file.

        It usually is if each chunk holds whole rows, since such chunks are written in order.
        """
        shape = box_shape(box)
        whole_rows = shape[1:] == self.chunks[1:] == self.shape[1:]
        if not (whole_rows and (self.uncached or buffers.window)):
            return None
        places = self.locate([index for index, _, _ in self.cover(box)])
        offsets = [place[0] for place in places if place]
        if len(offsets) < len(places) or np.any(np.diff(offsets) != self.chunk_bytes):
            return None
        start = offsets[0] + box[0].start % self.chunks[0] * self.strides[0]
        return raw.read_stretch(
            self.location, start, shape, self.stored, buffers, uncached=self.uncached
        )

    def _groups(self, box: Box) -> Iterator[_Group]:
        cells = self.cover(box)
        places = self.locate([index for index, _, _ in cells])
        chunks = (
            (needed, (where, place))
            for (_, needed, where), place in zip(cells, places, strict=True)
        )
        for needed, group in itertools.groupby(chunks, key=itemgetter(0)):
            # A chunk's short rows are read whole, since a part of each would take a system call.
            widened = tuple(
                slice(0, length) if length <= least else part
                for part, length, least in zip(needed, self.chunks, self.least, strict=True)
            )
            yield _Group(needed=needed, widened=widened, members=[member for _, member in group])

    def read(self, box: Box, buffers: Buffers) -> Array:
        if (out := self._read_stretch(box, buffers)) is not None:
            return out
        out = self.band(box, buffers)
        with self.location.open() as file:
            for group in self._groups(box):
                stretches = spans.of_box(group.widened, self.strides, out.itemsize)
                first, _ = group.members[0]
                if group.widened == group.needed and out[first].flags.c_contiguous:
                    for where, place in group.members:  # each is read straight into the result
                        self._read_part(file, place, stretches, out[where])
                    continue
                # Neighbours are chunks whose boxes differ only along the last axis.
                rows = itertools.groupby(group.members, key=lambda member: member[0][:-1])
                for _, neighbours in rows:
                    self._gather(file, group, list(neighbours), stretches, out, buffers)
        return out

    def _read_part(
        self, file: BinaryIO, place: _Place, stretches: spans.Spans, target: Array
    ) -> None:
        if place is None:
            target[...] = self.fill
        else:
            spans.read_spans(file, place[0], stretches, target)

    def _gather(
        self,
        file: BinaryIO,
        group: _Group,
        neighbours: list[_Member],
        stretches: spans.Spans,
        out: Array,
        buffers: Buffers,
    ) -> None:
        """Read neighbouring chunks into a buffer, and copy them into `out` together.

        Each row of `out` then gets one long write, which is faster than a short one per chunk.
        """
        shape = box_shape(group.widened)
        kept = [
            slice(None) if needed == read else needed
            for needed, read in zip(group.needed, group.widened, strict=True)
        ]
        batch_size = max(1, _GATHER_BYTES // (math.prod(shape) * out.itemsize) // 2 * 2)
        batch_size = min(batch_size, max(_STREAMS, _WRITE_BYTES // (shape[-1] * out.itemsize)))
        for cut in split(0, len(neighbours), batch_size):
            batch = neighbours[cut]
            parts = buffers.staggered("chunk", (len(batch), *shape), self.stored)
            for part, (_, place) in zip(parts, batch, strict=True):
                self._read_part(file, place, stretches, part)
            first, last = batch[0][0], batch[-1][0]
            target = out[(*first[:-1], slice(first[-1].start, last[-1].stop))]
            # Both sides of the copy get the axes (..., chunk of the batch, last axis of a chunk).
            target = target.reshape(*target.shape[:-1], len(batch), -1)
            spans.copy_into(target, np.moveaxis(parts[(slice(None), *kept)], 0, -2))

    def advise(self, box: Box) -> None:
        for group in self._groups(box):
            offsets, size = spans.of_box(group.widened, self.strides, self.stored.itemsize)
            origins = (place[0] for _, place in group.members if place)
            ahead = ((origin + offset, size) for origin in origins for offset in offsets)
            read_ahead(self.location, ahead)

    def comfortable(self, axis: int) -> int:
        if self.grain[axis] < min(self.chunks[axis], self.shape[axis]):
            return raw.comfortable_extent(self.strides[axis])
        return self.grain[axis]
