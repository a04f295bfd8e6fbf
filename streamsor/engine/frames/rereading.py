"""Frames that are wanted after the passes, from the kept copy or else from the source."""

import math
import threading
from collections.abc import Callable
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


class Rereading:
    """Any part of the matrix, in its stored type. A frame that is not what it was is refused.

    Each thread keeps its last band, so that boxes which come in order decode nothing twice.
    """

    def __init__(
        self,
        *,
        feed: SourceFeed,
        copy: Copy | None,
        band: int,
        expected: Array | None,
        threads: int,
    ):
        self.visitor: Visitor | None = None  # this is shown each band that is read
        self.in_order = copy is None and (feed.source.traits.sequential or feed.grain > 1)
        self._feed = None if copy else feed
        self._copy = copy
        self._band = band
        self._expected = expected  # each frame's checksum
        self._threads = threads if self.in_order else 1
        self._last = threading.local()

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_last": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _last=threading.local())

    def __call__(self, box: Box) -> Array:
        if self._feed is None:
            assert self._copy is not None
            return self._copy.read(box)
        rows, columns = box
        out, done = np.empty(box_shape(box), self._feed.source.dtype), rows.start
        while done < rows.stop:
            band, values = self._band_at(self._feed, slice(done, rows.stop))
            common = overlap(band, slice(done, rows.stop))
            out[shifted(common, rows.start)] = values[shifted(common, band.start), columns]
            done = common.stop
        return out

    def release(self) -> None:
        """Close the source, and drop the bands. The next read opens it again."""
        self._last = threading.local()
        if self._feed:
            self._feed.source.release()

    def _band_at(self, feed: SourceFeed, rows: slice) -> tuple[slice, Array]:
        """A band that holds the first of these rows."""
        last, grain = self._last.__dict__, feed.grain
        if "band" in last and last["band"][0].start <= rows.start < last["band"][0].stop:
            return last["band"]
        last.pop("band", None)
        start = rows.start - rows.start % grain
        stop = min(start + self._band, grain * math.ceil(rows.stop / grain), feed.length)
        buffers = last.setdefault("buffers", Buffers())
        buffers.threads = self._threads
        try:
            check_visible(feed.source)
            band, values = slice(start, stop), feed.read(slice(start, stop), buffers)
        except InputError as error:
            raise type(error)(f"{error} {_WHY}") from error
        assert self._expected is not None
        if not np.array_equal(checksums(values), self._expected[band]):
            raise InputError(f"{feed.source.name} has changed since it was split. {_WHY}")
        if self.visitor:
            self.visitor(band, values)
        last["band"] = band, values
        return band, values


_WHY = (
    "The sparse part is made from the frames when it is wanted. Save the result while they are "
    "still there, or have them kept with --cache (cache=True in Python)."
)
