"""Chunks of an HDF5 dataset, read from the file at the offsets that its index gives."""

import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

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

_GATHER_BYTES = 2**22


def chunk_source(
    dataset: h5py.Dataset,
    dtype: DType,
    location: Location,
    steps: Sequence[codecs.Step],
    index: ChunkIndex,
) -> ChunkedSource | None:
    """None if only h5py can be trusted with this dataset."""
    if not index.anchored:
        return None
    _, sizes, masks = index.places.T
    # HDF5 can be told to leave edge chunks unfiltered, and h5py cannot report that.
    edge = ((index.cells + 1) * dataset.chunks > dataset.shape).any(axis=1)
    plain_size = sizes == math.prod(dataset.chunks) * dtype.itemsize
    if (edge & plain_size & (masks == 0)).any() if steps else not plain_size.all():
        return None
    kind = _Chunks if steps or location.remote else _PlainChunks
    return kind(dataset, dtype, location, steps, index)


def _fill_value(dataset: h5py.Dataset, dtype: DType) -> Any:
    if dataset.id.get_create_plist().get_fill_time() != h5py.h5d.FILL_TIME_NEVER:
        with suppress(RuntimeError):  # it may be undefined, and h5py then reads zeros
            return np.array(dataset.fillvalue, dataset.dtype).view(dtype)[()]
    return 0


class _Chunks(ChunkedSource):
    def __init__(
        self,
        dataset: h5py.Dataset,
        dtype: DType,
        location: Location,
        steps: Sequence[codecs.Step],
        index: ChunkIndex,
    ):
        fill = _fill_value(dataset, dtype)
        super().__init__(str(location), dataset.shape, dtype, dataset.chunks, fill)
        self.location, self.steps = location, steps
        self.traits.files, self.traits.latent = location.files, location.remote
        self.grid = chunk_grid(self.shape, self.chunks)
        self.reserve(steps)
        self.numbers, self.table = index.numbers, index.places
        self.traits.resident = 32 * len(self.table)

    def locate(self, indices: Sequence[Index]) -> list[list[int] | None]:
        """Offset, size and filter mask of each chunk that exists."""
        if not len(self.numbers):
            return [None] * len(indices)
        numbers = np.ravel_multi_index(tuple(np.transpose(indices)), self.grid)
        rows = np.minimum(np.searchsorted(self.numbers, numbers), len(self.numbers) - 1)
        exists = (self.numbers[rows] == numbers).tolist()
        return [
            row if ok else None for row, ok in zip(self.table[rows].tolist(), exists, strict=True)
        ]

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
                yield data, [step for i, step in enumerate(self.steps) if not place[2] >> i & 1]

    def _read_spans(self, stretches: Sequence[Span], buffers: Buffers) -> Iterator[Array | None]:
        with self.location.open() as file:
            for span in stretches:
                if span is None:
                    yield None
                    continue
                self.check_stored_size(span[1])
                data = buffers.get("stored", (span[1],), np.uint8)
                read_into(file, span[0], data.data)
                yield data

    def advise(self, box: Box) -> None:
        places = self.locate([index for index, _, _ in self.cover(box)])
        read_ahead(self.location, ((place[0], place[1]) for place in places if place))

    def stamp(self) -> str | None:
        return self.location.stamp()


class _PlainChunks(_Chunks):
    """Part of an unfiltered chunk can be read alone, so either side can be streamed."""

    def __init__(self, *arguments: Any):
        super().__init__(*arguments)
        self.strides = spans.c_strides(self.chunks, self.stored.itemsize)
        nbytes = math.prod(self.shape) * self.stored.itemsize
        self.traits.latent = self.uncached = raw.outgrows_cache(self.location, nbytes)
        self.least = raw.raw_grain(self.strides)
        self.grain = tuple(
            step if step <= least or step < length else least
            for step, length, least in zip(self.grain, self.shape, self.least, strict=True)
        )
        self.traits.overhead = min(
            self.chunk_bytes * self.grid[-1], max(self.chunk_bytes, _GATHER_BYTES)
        )

    def _read_stretch(self, box: Box, buffers: Buffers) -> Array | None:
        """Chunks of whole rows usually follow one another in the file, as one stretch."""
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

    def _groups(self, box: Box) -> Iterator[tuple[Box, Box, list[tuple[Box, Any]]]]:
        """Chunks that need the same part: that part, what is read for it, and each one's place."""
        cells = self.cover(box)
        places = self.locate([index for index, _, _ in cells])
        for inside, group in itertools.groupby(zip(cells, places, strict=True), lambda c: c[0][1]):
            # Short rows are read whole, to save a system call for each.
            wide = tuple(
                slice(0, length) if length <= least else part
                for part, length, least in zip(inside, self.chunks, self.least, strict=True)
            )
            yield inside, wide, [(cell[2], place) for cell, place in group]

    def read(self, box: Box, buffers: Buffers) -> Array:
        if (out := self._read_stretch(box, buffers)) is not None:
            return out
        out = self.band(box, buffers)
        with self.location.open() as file:
            for inside, wide, members in self._groups(box):
                stretches = spans.of_box(wide, self.strides, out.itemsize)
                if wide == inside and out[members[0][0]].flags.c_contiguous:
                    for where, place in members:
                        self._read_part(file, place, stretches, out[where])
                    continue
                for _, neighbours in itertools.groupby(members, lambda member: member[0][:-1]):
                    self._gather(file, list(neighbours), inside, wide, stretches, out, buffers)
        return out

    def _read_part(self, file: Any, place: Any, stretches: spans.Spans, target: Array) -> None:
        if place is None:
            target[...] = self.fill
        else:
            spans.read_spans(file, place[0], stretches, target)

    def _gather(
        self,
        file: Any,
        neighbours: list[tuple[Box, Any]],
        inside: Box,
        wide: Box,
        stretches: spans.Spans,
        out: Array,
        buffers: Buffers,
    ) -> None:
        """Chunks side by side are copied out together, so that each row gets a long write."""
        shape = box_shape(wide)
        kept = [
            slice(None) if part == read else part for part, read in zip(inside, wide, strict=True)
        ]
        most = max(1, _GATHER_BYTES // (math.prod(shape) * out.itemsize) // 2 * 2)
        for cut in split(0, len(neighbours), most):
            batch = neighbours[cut]
            parts = buffers.staggered("chunk", (len(batch), *shape), self.stored)
            for part, (_, place) in zip(parts, batch, strict=True):
                self._read_part(file, place, stretches, part)
            first, last = batch[0][0], batch[-1][0]
            target = out[(*first[:-1], slice(first[-1].start, last[-1].stop))]
            target = target.reshape(*target.shape[:-1], len(batch), -1)
            spans.copy_into(target, np.moveaxis(parts[(slice(None), *kept)], 0, -2))

    def advise(self, box: Box) -> None:
        for _, wide, members in self._groups(box):
            offsets, size = spans.of_box(wide, self.strides, self.stored.itemsize)
            starts = (place[0] + offset for _, place in members if place for offset in offsets)
            read_ahead(self.location, ((start, size) for start in starts))

    def comfortable(self, axis: int) -> int:
        if self.grain[axis] < min(self.chunks[axis], self.shape[axis]):
            return raw.comfortable_extent(self.strides[axis])
        return self.grain[axis]
