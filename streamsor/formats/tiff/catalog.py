"""Lists the series of a TIFF file as arrays, and builds the source of the one that is chosen."""

from functools import partial

from streamsor.common.errors import InputError
from streamsor.formats.tiff import pages as tiff_pages
from streamsor.formats.tiff.contents import contents_of
from streamsor.formats.tiff.labels import labeller
from streamsor.formats.tiff.series import Series
from streamsor.sources import spot_check
from streamsor.sources.catalog import Catalog, Entry
from streamsor.sources.raw import RawSource
from streamsor.sources.source import Source
from streamsor.storage.buffers import Buffers
from streamsor.storage.location import Location

# Values that are read straight from the file are compared with tifffile's. It reads whole pages,
# so pages of more bytes than this are not compared.
_CHECKED_PAGE = 2**23
_CHECKED_REMOTE_PAGE = 2**20


def catalog(location: Location) -> Catalog:
    contents = contents_of(location)
    result = Catalog(name=str(location), format="TIFF", default=contents.default)
    for key, series in contents.series.items():
        if isinstance(series, str):
            result.entries[key] = Entry(description="absent", problem=series)
            continue
        palette = tiff_pages.has_palette(series.keyframe)
        shape, dtype = tiff_pages.shape_and_dtype(series, palette=palette)
        entry = Entry.array(shape, dtype, partial(_source, location, key, series, palette=palette))
        entry.problem = entry.problem or series.problem or tiff_pages.unsupported(series.keyframe)
        entry.vector &= not series.problem
        result.entries[key] = entry
    return result


def _find_again(location: Location, key: str) -> Series:
    series = contents_of(location).series.get(key)
    if not isinstance(series, Series):
        raise InputError(f"{location} changed while it was being read; run again")
    return series


def _source(location: Location, key: str, series: Series, *, palette: bool) -> Source:
    pages = partial(tiff_pages.Pages, location, series, partial(_find_again, location, key))
    page, notes = series.keyframe, series.notes
    revised = series.revised or palette
    source: Source
    if series.offset is None or palette:
        source = pages(palette=palette)
    else:  # the values lie in one piece, as those of ImageJ's large stacks do
        source = _raw(location, series, series.offset)
        small = page.nbytes <= (_CHECKED_REMOTE_PAGE if location.remote else _CHECKED_PAGE)
        if small and not _agrees(source, library := pages(thorough=True)):
            source, revised = library, True
    if palette and tiff_pages.is_from_instrument(page):
        notes += ("the colour table is no ramp, so values are read as its colours",)
    # A first axis of rows (Y) or samples (S) lies within one picture, and numbers no frames.
    several = len(series.shape) > 2
    if several and series.axes[0] not in "YS":
        source.traits.frame_axis = max(series.axes.find("T"), 0)
    elif several and "T" in series.axes:
        source.traits.frame_axis = series.axes.index("T")
        revised = True
    source.traits.labeller = labeller(series, source.shape)
    source.traits.notes = notes
    source.traits.revision = int(revised)
    return source


def _raw(location: Location, series: Series, offset: int) -> Source:
    home = series.keyframe.parent  # this may be another file of the set
    elsewhere = not location.remote and series.revised
    where = Location(home.filehandle.path) if elsewhere else location
    return RawSource(where, offset, series.shape, series.dtype.newbyteorder(home.byteorder))


def _agrees(source: Source, library: Source) -> bool:
    try:
        return spot_check.agrees(source, lambda box: library.read(box, Buffers()))
    finally:
        library.release()
