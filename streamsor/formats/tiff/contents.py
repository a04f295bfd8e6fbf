"""Names the series of a TIFF file, says which are absent, and picks the default one."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from streamsor.common.errors import InputError
from streamsor.common.text import count, printable
from streamsor.formats.tiff import file as tiff_file
from streamsor.formats.tiff import pages as tiff_pages
from streamsor.formats.tiff.finding import find_series, is_evenly_spaced, is_extrapolated
from streamsor.formats.tiff.ome import Ome
from streamsor.formats.tiff.series import Series
from streamsor.storage.location import Location

if TYPE_CHECKING:
    from tifffile import TiffFile


@dataclass(frozen=True, kw_only=True)
class Contents:
    series: dict[str, Series | str]  # by name; text in place of a series says why it is absent
    default: str | None  # the one to take if none is asked for


def contents_of(location: Location) -> Contents:
    """The file is opened a second time if tifffile has to be told how to read it."""
    options: dict[str, object] = {}
    with tiff_file.opened(location) as file:
        ome = Ome(location, file)
        if ome.xml:
            options["omexml"] = ome.xml
        if is_extrapolated(file) and not is_evenly_spaced(file):
            options["is_scanimage"] = False
        if not options:
            return _named(location, file, ome, revised=False)
    with tiff_file.opened(location, **options) as file:
        return _named(location, file, ome, revised=True)


def _named(location: Location, file: "TiffFile", ome: Ome, *, revised: bool) -> Contents:
    found = find_series(location, file)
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
    return Contents(series=named, default=default)


def _default(file: "TiffFile", ome: Ome, present: dict[str, Series]) -> str | None:
    """The name of the only series that can be meant, if there is just one.

    An image of which every file is absent is not this file's, and does not count. One that is
    partly absent may be the one that is meant, so then there is no default.
    """
    keys = [key for key, series in present.items() if not series.spare]
    if ome.master:
        keys = [key for key in keys if any(p and p.parent is file for p in present[key].pages)]
    elif any(names and not lost for names, lost in zip(ome.absent, ome.lost, strict=True)):
        return None
    return keys[0] if len(keys) == 1 else None


def _unread_metadata(file: "TiffFile", ome: Ome) -> tuple[str, ...]:
    """A note, if a file that says how the pages are arranged cannot be opened."""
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
    """Whether each series is one frame, as a writer leaves them that appends frame by frame."""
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
