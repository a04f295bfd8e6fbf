"""The values of TIFF pages, with their palettes resolved."""

import math
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from streamsor.common.errors import InputError
from streamsor.common.text import printable
from streamsor.common.types import Array, Box, DType, Shape, box_shape
from streamsor.formats.tiff import file as tiff_file
from streamsor.formats.tiff.series import Series
from streamsor.sources.limits import check_limits
from streamsor.sources.source import ReadCost, Source, Traits
from streamsor.storage.buffers import Buffers
from streamsor.storage.location import Location, stamp_of

if TYPE_CHECKING:
    from streamsor.formats.tiff.file import Page


_PALETTE = 3  # the photometric interpretation of a page whose values index a colour table
_INSTRUMENTS = ("imagej", "ome", "lsm", "stk", "micromanager", "fluoview", "nih", "scanimage")
# A colour table is a ramp if it has this many entries, and neighbours differ by at most this much
# on average.
_RAMP_ENTRIES = 32
_RAMP_RISE = 6


def is_indexed(page: "Page") -> bool:
    return page.photometric == _PALETTE and page.samplesperpixel == 1 and "ColorMap" in page.tags


def _colours(page: "Page") -> Array | None:
    """The page's palette, with a row of 8-bit red, green and blue for each index."""
    if not is_indexed(page):
        return None
    with page.parent.filehandle.lock, tiff_file.reopened(page.parent):
        table = np.asarray(page.colormap).T
    # TIFF asks for 16 bits, but some writers store 8.
    return (table >> 8 if table.max() > 255 else table).astype(np.uint8)


def is_from_instrument(page: "Page") -> bool:
    with tiff_file.reopened(page.parent):
        return any(getattr(page.parent, f"is_{name}") for name in _INSTRUMENTS)


def has_palette(page: "Page") -> bool:
    """Whether the page's values are only indices of colours.

    Microscopy software stores measured intensities the same way, with a table that tints them
    on screen. Such a table is a ramp: each colour is close to the one before it.
    """
    if (colours := _colours(page)) is None:
        return False
    used = colours[: max(np.flatnonzero(colours.any(axis=1)), default=0) + 1].astype(int)
    ramp = len(used) >= _RAMP_ENTRIES and np.abs(np.diff(used, axis=0)).mean() <= _RAMP_RISE
    return not (ramp and is_from_instrument(page))


def unsupported(page: "Page") -> str | None:
    """Why tifffile cannot decode this page, as the end of a sentence about its file."""
    from tifffile import TIFF

    if page.compression in TIFF.DECOMPRESSORS:
        return None
    return (
        f"is compressed with {getattr(page.compression, 'name', page.compression)}, which the "
        'installed libraries cannot decode. Install "streamsor[images]", or save it with '
        "another compression."
    )


def values(location: Location, page: "Page", palette: "Page | None" = None) -> Array:
    """The page's values. If they are indices, `palette` is the page that has their colours."""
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


def shape_and_dtype(series: Series, *, palette: bool) -> tuple[Shape, DType]:
    """Those of the array that is read. Resolving a palette adds an axis of three colours."""
    return ((*series.shape, 3), np.dtype("u1")) if palette else (series.shape, series.dtype)


def _files(location: Location, series: Series) -> tuple[str, ...]:
    pages = series.pages if isinstance(series.pages, list) else [series.keyframe]
    return tuple(dict.fromkeys([location.path, *(page.parent.filehandle.path for page in pages)]))


class Pages(Source):
    """A series whose pages tifffile decodes one at a time.

    A series cannot be pickled, so `again` finds it once more in another process. tifffile decodes
    a page by the tags of its keyframe. A `thorough` reader parses each page's own tags instead.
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
        # This many axes number the pages, and the others lie within a page.
        self.leading = next(i for i in range(len(shape) + 1) if math.prod(shape[i:]) <= page.size)
        shape, dtype = shape_and_dtype(series, palette=palette)
        grain = (1,) * self.leading + shape[self.leading :]
        check_limits(str(location), shape, dtype, grain)
        traits = Traits(
            layout=f"pages, compression {getattr(page.compression, 'name', '?').lower()}",
            files=() if location.remote else _files(location, series),
            overhead=(16 if palette else 3) * page.nbytes,
            latent=location.remote,
            read_cost=ReadCost.DEAR if page.compression != 1 or palette else ReadCost.PLAIN,
        )
        super().__init__(str(location), shape, dtype, grain, traits)
        self.location = location
        self.again = again
        self.palette = palette
        self.thorough = thorough or palette  # each page may have a palette of its own
        # A page whose tags match its keyframe's is marked, so that later passes skip the check.
        self._like_keyframe = bytearray(math.prod(shape[: self.leading]))
        self.__setstate__({"_series": series})

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_series": None, "_lock": None, "_encodings": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._series: Series | None = None
        self.__dict__.update(state)
        self._lock = threading.Lock()
        self._encodings: dict[Page, list[bytes]] = {}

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
        # A set may have more files than a process can keep open, so the others are closed again.
        with self._lock, tiff_file.reopened(page.parent):
            return self._values(first, page, number)

    def _values(self, first: "Page", page: "Page", number: int) -> Array:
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

    def _is_like_keyframe(self, page: "Page") -> bool:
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
