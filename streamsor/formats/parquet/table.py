"""Columns of a Parquet table as a source: several of numbers, or one of vectors.

A row group can be decoded only from its start. Small groups are therefore the grain, and each read
decodes its own. A large group is streamed: a read leaves its work behind for the next one.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from streamsor.common.types import Array, Box, DType, Shape, overlap, shifted, split
from streamsor.formats.parquet import waiting
from streamsor.formats.parquet.cursor import Cursor
from streamsor.formats.parquet.file import ParquetFile, Reader
from streamsor.formats.parquet.layout import extent, group_edges
from streamsor.formats.parquet.plan import REQUEST_BYTES, Way, plan_decoding
from streamsor.formats.parquet.spill import Spill
from streamsor.sources.limits import check_limits
from streamsor.sources.source import ReadCost, Source, Traits
from streamsor.storage.buffers import Buffers

# All of these are in bytes.
_LEAST_BAND = 2**20
_COMFORTABLE_BAND = 4 * 2**20
_COMFORTABLE_STRETCH = 2**14  # of each column, which costs some microseconds in every read

# With so many groups, workers that enter one in the middle lose little by skipping its start.
_MANY_GROUPS = 32
_QUICK_CODECS = {"uncompressed", "snappy", "lz4", "lz4_raw", "lz4_hadoop", "zstd"}


class Table(Source):
    """The stored columns `leaves`, in that order.

    A column of vectors has the shape of one of them as `vector`. If that is a tensor, `axes` lists
    its stored axes in the order in which they are shown.
    """

    def __init__(
        self,
        file: ParquetFile,
        leaves: Sequence[int],
        dtype: DType,
        *,
        vector: Shape = (),
        axes: Sequence[int] | None = None,
    ):
        location, footer = file.location, file.footer()
        self.file = file
        self.leaves = np.array(leaves, np.int32)
        self.vector = vector
        self.axes = tuple(axes or range(len(vector)))
        self.edges = group_edges(footer)
        rows, lengths = int(self.edges[-1]), np.diff(self.edges)
        frame = [vector[axis] for axis in self.axes] or [len(leaves)]
        check_limits(str(location), (rows, *frame), dtype)
        self.decoding = plan_decoding(file, lengths, leaves, vector, dtype)

        way, longest = self.decoding.way, int(lengths.max())
        self.row_bytes = math.prod(frame) * dtype.itemsize
        in_order = way is Way.SPILL or (way is Way.CURSOR and longest * _MANY_GROUPS > rows)
        codec = file.chunks(int(lengths.argmax()), leaves[:1])[0].compression.lower()
        groups = "1 row group" if len(lengths) == 1 else f"row groups of up to {longest} rows"
        traits = Traits(
            layout=f"{groups}, {codec}" + (way is Way.SPILL) * ", unpacked in the temporary folder",
            files=location.files,
            frame_axis=0,
            read_cost=ReadCost.QUICK_CODEC if codec in _QUICK_CODECS else ReadCost.DEAR,
            overhead=self.decoding.overhead,
            sequential=in_order,
            latent=in_order or location.remote,
            rows_only=bool(vector) or rows >= len(leaves),
            c_order=bool(vector) and self.axes == tuple(sorted(self.axes)),
        )
        if way is Way.SPILL:
            traits.read_cost = ReadCost.DEAR
        band = longest if way is Way.WHOLE else _LEAST_BAND // self.row_bytes
        across = frame if vector else [_LEAST_BAND // (rows * dtype.itemsize)]
        super().__init__(str(location), (rows, *frame), dtype, (band, *across), traits)
        inside = np.unique(self.edges)[1:-1]
        self._seams = tuple(inside.tolist()) if (inside % self.grain[0]).any() else ()

    def read(self, box: Box, buffers: Buffers) -> Array:
        rows = box[0]
        leaves = self.leaves if self.vector else self.leaves[box[1]]
        out = buffers.get("band", (len(leaves), rows.stop - rows.start, *self.vector), self.dtype)
        reader = None
        for group, part in self._parts(rows):
            target = out[:, shifted(part, rows.start)]
            if self.decoding.way is Way.WHOLE or part == self._rows_of(group):
                reader = reader or self._reader()
                for lane, cursor in self._lanes(reader, group, leaves):
                    cursor.fill(part.start, target[lane])
                continue
            begun = waiting.take(self.file, leaves, part.start) or self._begin(group, leaves)
            begun.fill(part.start, target)
            if begun.row < begun.rows.stop:
                waiting.leave(begun)
            del begun  # before the next group is begun, so that the two are never held together
        if not self.vector:
            return out.T
        return out[0].transpose(0, *(axis + 1 for axis in self.axes))[:, *box[1:]]

    def _parts(self, rows: slice) -> Iterator[tuple[int, slice]]:
        """Each group that holds some of `rows`, and those rows."""
        first = int(np.searchsorted(self.edges, rows.start, "right")) - 1
        for group in range(first, int(np.searchsorted(self.edges, rows.stop))):
            if (part := overlap(rows, self._rows_of(group))).start < part.stop:
                yield group, part

    def _rows_of(self, group: int) -> slice:
        return slice(int(self.edges[group]), int(self.edges[group + 1]))

    def _reader(self) -> Reader:
        return Reader(self.file, self.decoding.buffer_bytes)

    def _cursor(self, reader: Reader, group: int, leaves: Array) -> Cursor:
        rows, batch_rows = self._rows_of(group), self.decoding.batch_rows
        return Cursor(reader, group=group, rows=rows, leaves=leaves, batch_rows=batch_rows)

    def _lanes(self, reader: Reader, group: int, leaves: Array) -> Iterator[tuple[slice, Cursor]]:
        """Cursors for a few of the columns at a time, and which of `leaves` those are."""
        remote = self.file.location.remote
        extents = list(map(extent, self.file.chunks(group, leaves))) if remote else []
        for lane in split(0, len(leaves), self.decoding.lane):
            if remote:
                _fetch_together(reader, extents[lane])
            yield lane, self._cursor(reader, group, leaves[lane])

    def _begin(self, group: int, leaves: Array) -> Cursor | Spill:
        if self.decoding.way is Way.CURSOR:
            return self._cursor(self._reader(), group, leaves)
        rows, buffers = self._rows_of(group), Buffers()
        spill = Spill(self.file, rows=rows, leaves=leaves, dtype=self.dtype)
        for lane, cursor in self._lanes(self._reader(), group, leaves):
            width = lane.stop - lane.start
            # Only one long column is taken in pieces, so the columns stay one after another.
            step = self.decoding.batch_rows if width == 1 else rows.stop - rows.start
            for part in split(rows.start, rows.stop, step):
                values = buffers.get("lane", (width, part.stop - part.start), self.dtype)
                cursor.fill(part.start, values)
                spill.append(values)
        return spill

    def seams(self, axis: int) -> Sequence[int]:
        return () if axis else self._seams

    def comfortable(self, axis: int) -> int:
        if axis:
            return self.grain[axis] * (1 if self.vector else _COMFORTABLE_BAND // _LEAST_BAND)
        rows = _COMFORTABLE_BAND // self.row_bytes
        if not self.vector and self.decoding.way is not Way.WHOLE:
            rows = max(rows, _COMFORTABLE_STRETCH // self.dtype.itemsize)
        return max(self.grain[0], rows)

    def release(self) -> None:
        waiting.drop(self.file)

    def stamp(self) -> str | None:
        return self.file.location.stamp()


def _fetch_together(reader: Reader, extents: list[tuple[int, int]]) -> None:
    """Fetch columns in one request, if they lie close together."""
    starts, stops = zip(*extents, strict=True)
    if max(stops) - min(starts) <= min(REQUEST_BYTES, 2 * (sum(stops) - sum(starts))):
        reader.fetch(min(starts), max(stops))
