"""Multi-page TIFF, through tifffile."""

import json
import math
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import IO, Any

import numpy as np

from streamsor.common.errors import InputError
from streamsor.common.text import count, printable
from streamsor.common.types import Array
from streamsor.formats.tiff import file as tiff_file
from streamsor.formats.tiff import pages as tiff_pages
from streamsor.formats.tiff import series as tiff_series
from streamsor.formats.tiff.series import Series
from streamsor.sources import spot_check
from streamsor.sources.catalog import Catalog, Entry
from streamsor.sources.limits import check_limits
from streamsor.sources.raw import RawSource
from streamsor.sources.source import Source
from streamsor.storage.buffers import Buffers
from streamsor.storage.location import Location

# tifffile reads whole pages, so those of more bytes than this are not compared with it.
_CHECKED_PAGE, _CHECKED_REMOTE_PAGE = 2**23, 2**20


def catalog(location: Location) -> Catalog:
    found, default = _contents(location)
    result = Catalog(str(location), "TIFF", default=default)
    for key, series in found.items():
        if isinstance(series, str):
            result.entries[key] = Entry("absent", problem=series)
            continue
        palette = tiff_pages.has_palette(series.keyframe)
        shape, dtype = (
            ((*series.shape, 3), np.dtype("u1")) if palette else (series.shape, series.dtype)
        )
        entry = Entry.array(shape, dtype, partial(_source, location, key, series, palette))
        entry.problem = entry.problem or series.problem or tiff_pages.unsupported(series.keyframe)
        result.entries[key] = entry
    return result


def _contents(location: Location) -> tuple[dict[str, Series | str], str | None]:
    """Each series, or why it is absent, by its name; and the one to take if none is asked for."""
    options: dict[str, Any] = {}
    with tiff_file.opened(location) as file:
        ome = tiff_file.Ome(location, file)
        if ome.xml:
            options["omexml"] = ome.xml
        if tiff_series.is_extrapolated(file) and not tiff_series.is_evenly_spaced(file):
            options["is_scanimage"] = False
        if not options:
            return _named(location, file, ome, revised=False)
    with tiff_file.opened(location, **options) as file:
        return _named(location, file, ome, revised=True)


def _named(
    location: Location, file: Any, ome: tiff_file.Ome, *, revised: bool
) -> tuple[dict[str, Series | str], str | None]:
    found = tiff_series.find(location, file)
    if not found:
        raise InputError(f"{location} has samples of a type that tifffile cannot read; convert it")
    listed: list[Series | str] = [*found]
    if ome.missing and not ome.unidentified:
        if file.series[0].kind != "ome" or len(file.series) != ome.lost.count(False):
            raise InputError(f"{location} {_lacks(location, ome.missing)}")
        # An image keeps its number when the one before it is absent.
        for number, (names, lost) in enumerate(zip(ome.absent, ome.lost, strict=True)):
            if names:
                listed[number : number + (not lost)] = [_lacks(location, names)]
    elif _is_frame_by_frame(found):
        listed = [_joined(found)]
    several = sum(isinstance(item, str) or not item.spare for item in listed) > 1
    named = {str(i) if i or several else "": item for i, item in enumerate(listed)}
    present = {key: item for key, item in named.items() if isinstance(item, Series)}
    default = _default(file, ome, present)
    if default is not None and len(listed) > 1 and not ome.master:
        why = f"cannot open {printable(ome.missing[0])}" if ome.missing else "see `streamsor info`"
        present[default].notes += (f"{count(len(listed) - 1, 'other image')} left out: {why}",)
    for series in present.values():
        series.notes += _unread_metadata(file, ome)
        series.revised |= revised
    return named, default


def _default(file: Any, ome: tiff_file.Ome, present: dict[str, Series]) -> str | None:
    """The only series that can be meant. One that is wholly absent is another file's."""
    keys = [key for key, series in present.items() if not series.spare]
    if ome.master:
        keys = [key for key in keys if any(p and p.parent is file for p in present[key].pages)]
    elif any(names and not lost for names, lost in zip(ome.absent, ome.lost, strict=True)):
        return None
    return keys[0] if len(keys) == 1 else None


def _unread_metadata(file: Any, ome: tiff_file.Ome) -> tuple[str, ...]:
    if ome.master and not ome.xml:
        name = ome.master
    elif ome.missing and ome.unidentified:
        name = ome.missing[0]
    elif file.is_ndtiff and file.series[0].kind != "ndtiff":
        name = "NDTiff.index"
    else:
        return ()
    return (f"{printable(name)} cannot be opened, so only this file's pages are read, in order",)


def _lacks(location: Location, names: list[str]) -> str:
    files = printable(names[0])
    if len(names) > 1:
        files += f" and {count(len(names) - 1, 'other file')}"
    if location.remote:
        return f"has pages in {files}, and a set is not read from a URL. Download all its files."
    return f"has pages in {files}, which cannot be found. Put all of its files in one folder."


def _is_frame_by_frame(found: list[Series]) -> bool:
    """A writer that appends frame by frame leaves one series a frame."""
    first = found[0]
    timed = "T" in first.axes and first.shape[first.axes.index("T")] > 1
    return (len(found) > 1 and not timed) and all(
        series.length == 1
        and not series.problem
        and tiff_pages.is_indexed(series.keyframe) == tiff_pages.is_indexed(first.keyframe)
        and (series.shape, series.dtype) == (first.shape, first.dtype)
        for series in found
    )


def _joined(found: list[Series]) -> Series:
    first = found[0]
    return replace(
        first,
        shape=(len(found), *first.shape),
        axes=f"T{first.axes}",
        pages=[series.page(0) for series in found],
        offset=None,
        revised=False,
    )


def _find_again(location: Location, key: str) -> Series:
    series = _contents(location)[0].get(key)
    if not isinstance(series, Series):
        raise InputError(f"{location} changed while it was being read; run again")
    return series


def _source(location: Location, key: str, series: Series, palette: bool) -> Source:
    pages = partial(tiff_pages.Pages, location, series, partial(_find_again, location, key))
    page, revised, notes = series.keyframe, series.revised or palette, series.notes
    source: Source
    if series.offset is None or palette:
        source = pages(palette=palette)
    else:  # which covers ImageJ's large stacks, with one header for all pages
        source = _raw(location, series, series.offset)
        small = page.nbytes <= (_CHECKED_REMOTE_PAGE if location.remote else _CHECKED_PAGE)
        if small and not _agrees(source, library := pages(thorough=True)):
            source, revised = library, True
    if palette and tiff_pages.is_from_instrument(page):
        notes += ("the colour table is no ramp, so values are read as its colours",)
    several = len(series.shape) > 2
    if several and series.axes[0] not in "YS":
        source.traits.frame_axis = max(series.axes.find("T"), 0)
    elif several and "T" in series.axes:
        source.traits.frame_axis, revised = series.axes.index("T"), True
    source.traits.notes, source.traits.revision = notes, int(revised)
    return source


def _raw(location: Location, series: Series, offset: int) -> Source:
    home = series.keyframe.parent  # which is a companion, if the whole series lies in one
    elsewhere = not location.remote and series.revised
    where = Location(home.filehandle.path) if elsewhere else location
    return RawSource(where, offset, series.shape, series.dtype.newbyteorder(home.byteorder))


def _agrees(source: Source, library: Source) -> bool:
    try:
        return spot_check.agrees(source, lambda box: library.read(box, Buffers()))
    finally:
        library.release()


def only_frame(location: Location, stream: IO[bytes]) -> tuple[Array, bool] | None:
    """The values of a file that is one frame, and whether they are its palette's. None for a stack.

    Its series is not asked for, because that would open every other file of an OME set.
    """
    with tiff_file.library(location).TiffFile(stream, is_scanimage=False) as file:
        if not file.pages:
            raise tiff_file.damaged(location, "it has no pages")
        pages = list(islice((page for page in file.pages if not tiff_series.is_preview(page)), 2))
        page = pages[0] if pages else file.pages.first
        inner = page.pages if page.subifds else ()
        if len(pages) > 1 or _heads_a_stack(file, page):
            return None
        if any(other.shape == page.shape and not other.is_mask for other in inner):
            return None
        pointer = tiff_file.number_at(file, file.pages.next_page_offset, file.tiff.offsetsize)
        if pointer and file.filehandle.size < pointer:
            raise tiff_file.damaged(location, "it is a stack that breaks off after one frame")
        if problem := tiff_pages.unsupported(page):
            raise InputError(f"{location} {problem}")
        check_limits(str(location), page.shape, page.dtype, page.shape)
        palette = tiff_pages.has_palette(page)
        return tiff_pages.values(location, page, page if palette else None), palette


def _declared(file: Any, page: Any) -> int:
    """How many frames the page's description speaks of."""
    if page.is_imagej:
        header = file.imagej_metadata
        planes = math.prod(header.get(key, 1) for key in ("frames", "slices"))
        return max(planes, header.get("images", 1) // page.samplesperpixel)
    if page.is_stk:
        return file.stk_metadata["NumberPlanes"]
    if page.is_shaped:
        return math.prod(file.shaped_metadata[0]["shape"]) // max(page.size, 1)
    return 1


def _heads_a_stack(file: Any, page: Any) -> bool:
    """A page that was cut from a stack may keep its description, but has no room for the rest."""
    if (text := page.shaped_description or "").startswith("{"):
        header = json.loads(text)
        sizes = dict(zip(header.get("axes", "").upper(), header.get("shape", ()), strict=False))
        if sizes.get("T", 1) > 1 and math.prod(header["shape"]) == page.size:
            return True
    room = file.filehandle.size >= page.dataoffsets[0] + 2 * page.nbytes
    return room and page.is_contiguous and _declared(file, page) > 1
