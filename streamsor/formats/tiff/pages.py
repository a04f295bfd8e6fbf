"""The values of TIFF pages, with their palettes resolved."""

import math
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from streamsor.common.errors import InputError
from streamsor.common.text import printable
from streamsor.common.types import Array, Box, box_shape
from streamsor.formats.tiff import file as tiff_file
from streamsor.formats.tiff.series import Series
from streamsor.sources.limits import check_limits
from streamsor.sources.source import Source
from streamsor.storage.buffers import Buffers
from streamsor.storage.location import Location, stamp_of

_PALETTE = 3  # as a photometric interpretation
_INSTRUMENTS = ("imagej", "ome", "lsm", "stk", "micromanager", "fluoview", "nih", "scanimage")
_RAMP_ENTRIES, _RAMP_STEP = 32, 6


def is_indexed(page: Any) -> bool:
    return page.photometric == _PALETTE and page.samplesperpixel == 1 and "ColorMap" in page.tags


def _colours(page: Any) -> Array | None:
    """The page's palette, with a row of 8-bit red, green and blue for each index."""
    if not is_indexed(page):
        return None
    with page.parent.filehandle.lock, tiff_file.reopened(page.parent):
        table = np.asarray(page.colormap).T
    # TIFF asks for 16 bits, but some writers store 8.
    return (table >> 8 if table.max() > 255 else table).astype(np.uint8)


def is_from_instrument(page: Any) -> bool:
    with tiff_file.reopened(page.parent):
        return any(getattr(page.parent, f"is_{name}") for name in _INSTRUMENTS)


def has_palette(page: Any) -> bool:
    """Whether the page's values are only indices of colours.

    Microscopy software stores measured intensities the same way, with a table that tints them
    on screen. Such a table is a ramp: each colour is close to the one before it.
    """
    if (colours := _colours(page)) is None:
        return False
    used = colours[: max(np.flatnonzero(colours.any(axis=1)), default=0) + 1].astype(int)
    ramp = len(used) >= _RAMP_ENTRIES and np.abs(np.diff(used, axis=0)).mean() <= _RAMP_STEP
    return not (ramp and is_from_instrument(page))


def unsupported(page: Any) -> str | None:
    """Why tifffile cannot decode this page, as the end of a sentence about its file."""
    from tifffile import TIFF

    if page.compression in TIFF.DECOMPRESSORS:
        return None
    return (
        f"is compressed with {getattr(page.compression, 'name', page.compression)}, which the "
        'installed libraries cannot decode. Install "streamsor[images]", or save it with '
        "another compression."
    )


def values(location: Location, page: Any, palette: Any = None) -> Array:
    """`palette` is the page whose colours apply, if the values are indices."""
    try:
        stored = page.asarray(maxworkers=1)
    except NotImplementedError as error:
        raise InputError(
            f"{location} is stored in a way that tifffile cannot read ({error}). Save it again "
            "as a plain TIFF."
        ) from error
    except (ValueError, RuntimeError) as error:
        file = page.parent.filehandle
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
        if max(ends, default=0) <= file.size:
            raise
        raise tiff_file.damaged(location, f"{printable(file.name)} ends inside a page") from error
    colours = None if palette is None else _colours(palette)
    return stored if colours is None else colours.take(stored, axis=0)


class Pages(Source):
    """Pages decoded one at a time. The leading axes number them.

    `again` finds the series once more, in another process. tifffile decodes a page by the tags
    of an earlier one, its keyframe. A `thorough` reader parses each page's own in full.
    """

    def __init__(
        self,
        location: Location,
        series: Series,
        again: Callable[[], Series],
        *,
        palette: bool = False,
        thorough: bool = False,
    ):
        page, shape = series.keyframe, series.shape
        self.leading = next(i for i in range(len(shape) + 1) if math.prod(shape[i:]) <= page.size)
        shape, dtype = ((*shape, 3), np.dtype("u1")) if palette else (shape, series.dtype)
        grain = (1,) * self.leading + shape[self.leading :]
        check_limits(str(location), shape, dtype, grain)
        super().__init__(str(location), shape, dtype, grain)
        self.location, self.traits.latent, self.again = location, location.remote, again
        self.palette, self.thorough = palette, thorough or palette
        if not location.remote:
            pages = series.pages if isinstance(series.pages, list) else [page]
            paths = (page.parent.filehandle.path for page in pages)
            self.traits.files = tuple(dict.fromkeys([location.path, *paths]))
        self.traits.layout = f"pages, compression {getattr(page.compression, 'name', '?').lower()}"
        self.traits.overhead = (16 if palette else 3) * page.nbytes
        # A page whose tags match its keyframe's is marked, so that later passes skip the check.
        self._like_keyframe = bytearray(math.prod(shape[: self.leading]))
        self.__setstate__({"_series": series})

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_series": None, "_lock": None, "_encodings": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._series: Series | None = None
        self.__dict__.update(state)
        self._lock = threading.Lock()
        self._encodings: dict[Any, list[bytes]] = {}

    def read(self, box: Box, buffers: Buffers) -> Array:
        with self._lock:
            series = self._series = self._series or self.again()
            series.keyframe.parent.filehandle.set_lock(True)
            series.keyframe.parent.filehandle.open()
        out = buffers.get("band", box_shape(box), self.dtype)
        outer, inner = box[: self.leading], box[self.leading :]
        for place in np.ndindex(box_shape(outer)):
            index = [part.start + i for part, i in zip(outer, place, strict=True)]
            number = np.ravel_multi_index(index, self.shape[: self.leading]) if index else 0
            page = self._decode(series, int(number))
            out[place] = page.reshape(self.shape[self.leading :])[inner]
        return out

    def _decode(self, series: Series, number: int) -> Array:
        first = series.keyframe
        with first.parent.filehandle.lock:
            page = series.page(number)
        if page.parent is first.parent:
            return self._values(first, page, number)
        # A set may have more files than a process can keep open.
        with self._lock, tiff_file.reopened(page.parent):
            return self._values(first, page, number)

    def _values(self, first: Any, page: Any, number: int) -> Array:
        if not (page.is_virtual or self._like_keyframe[number]):
            with page.parent.filehandle.lock:
                if self.thorough or not self._is_like_keyframe(page):
                    page = page.aspage()
                else:
                    self._like_keyframe[number] = True
        own = page.keyframe
        alike = (own.shape, own.dtype) == (first.shape, first.dtype)
        if not alike or is_indexed(own) != is_indexed(first):
            raise InputError(
                f"page {number} of {self.name} differs from the first in size, type or palette. "
                "Every frame must be alike; save the stack without it."
            )
        return values(self.location, page, own if self.palette else None)

    def _is_like_keyframe(self, page: Any) -> bool:
        if (key := page.keyframe) is page or key.parent is not page.parent:
            return key is page
        if key not in self._encodings:
            self._encodings[key] = tiff_file.encoding(key)
        return tiff_file.encoding(page) == self._encodings[key]

    def release(self) -> None:
        if self._series is not None:
            self._series.keyframe.parent.filehandle.close()

    def __del__(self) -> None:
        if hasattr(self, "_series"):
            self.release()

    def stamp(self) -> str | None:
        return None if self.location.remote else stamp_of(self.traits.files)
