"""Frames that are wanted after the passes, from the kept copy or else from the source."""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import deflate
import numpy as np

from streamsor.common.errors import InputError
from streamsor.common.types import Array, Box, box_shape, overlap, shifted
from streamsor.engine.blocks.source_feed import SourceFeed
from streamsor.engine.tiles.copy import Copy
from streamsor.sources.source import check_visible
from streamsor.storage.buffers import Buffers
from streamsor.storage.spans import bytes_of

# A visitor is called with some rows of the matrix and their values, which it must not keep.
Visitor = Callable[[slice, Array], None]


def checksums(frames: Array) -> Array:
    native = frames.dtype.newbyteorder("=")
    sums = [deflate.crc32(bytes_of(np.ascontiguousarray(frame, native))) for frame in frames]
    return np.array(sums, np.uint32)


@dataclass(kw_only=True)
class _Band:
    """The first thread that wants these rows reads them, and any others wait for it."""

    rows: slice
    values: Array | None = None
    buffers: Buffers = field(default_factory=Buffers)
    lock: threading.Lock = field(default_factory=threading.Lock)


class Rereading:
    """Any part of the matrix, in its stored type. A frame that is not what it was is refused.

    The last few bands are kept, so that boxes which come in order read nothing twice.
    """

    def __init__(
        self,
        *,
        feed: SourceFeed,
        copy: Copy | None,
        band: int,
        expected: Array | None,
        threads: int,
        why: str,
    ):
        """`why` ends any error: it says why the frames are read again, and what to do."""
        self.visitor: Visitor | None = None  # this is shown each band that is read
        self.in_order = copy is None and (feed.source.traits.sequential or feed.grain > 1)
        self._feed = None if copy else feed
        self._copy = copy
        self._band = band
        self._expected = expected  # each frame's checksum, if a pass has taken those
        self._threads = threads
        self._why = why
        self.__setstate__({})

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_kept": None, "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._kept: list[_Band] = []  # the one that was last wanted comes last
        self._lock = threading.Lock()

    def __call__(self, box: Box) -> Array:
        if self._feed is None:
            assert self._copy is not None
            return self._copy.read(box)
        rows, columns = box
        out, done = np.empty(box_shape(box), self._feed.source.dtype), rows.start
        while done < rows.stop:
            band = self._band_at(self._feed, slice(done, rows.stop))
            with band.lock:
                if band.values is None:
                    band.values = self._read(self._feed, band)
            common = overlap(band.rows, slice(done, rows.stop))
            out[shifted(common, rows.start)] = band.values[
                shifted(common, band.rows.start), columns
            ]
            done = common.stop
        return out

    def release(self) -> None:
        """Close the source, and drop the bands. The next read opens it again."""
        self._kept = []
        if self._feed:
            self._feed.source.release()

    def _band_at(self, feed: SourceFeed, rows: slice) -> _Band:
        """A band that holds the first of these rows, and overlaps none of those that are kept."""
        with self._lock:
            kept, grain = self._kept, feed.grain
            band = next((b for b in kept if b.rows.start <= rows.start < b.rows.stop), None)
            if band is None:
                start = rows.start - rows.start % grain
                stops = [start + self._band, grain * math.ceil(rows.stop / grain), feed.length]
                stops += [each.rows.start for each in kept if each.rows.start > start]
                band = _Band(rows=slice(start, min(stops)))
            # A source that is read in order has one reader, and may have bands that are large.
            others = [] if self.in_order else [each for each in kept if each is not band]
            self._kept = [*others[-self._threads :], band]
        return band

    def _read(self, feed: SourceFeed, band: _Band) -> Array:
        band.buffers.threads = self._threads if self.in_order else 1
        try:
            check_visible(feed.source)
            values = feed.read(band.rows, band.buffers)
        except InputError as error:
            raise type(error)(f"{error} {self._why}") from error
        expected = self._expected
        if expected is not None and not np.array_equal(checksums(values), expected[band.rows]):
            raise InputError(f"{feed.source.name} has changed since it was first read. {self._why}")
        if self.visitor:
            self.visitor(band.rows, values)
        return values
