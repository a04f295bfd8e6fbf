"""Finds the series of a file. tifffile's own are checked, and completed to hold every page."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

from streamsor.formats.tiff import file as tiff_file
from streamsor.formats.tiff.labels import calibrations
from streamsor.formats.tiff.series import CONSECUTIVE, Series, page_at, stack_of_pages, virtual_page
from streamsor.formats.tiff.strays import add_strays, find_strays
from streamsor.storage.location import Location

if TYPE_CHECKING:
    from tifffile import TiffFile, TiffPageSeries

    from streamsor.formats.tiff.file import Page


_INDEXED = ("mmstack", "ndtiff")  # kinds whose pages are found by an index, not by their chain
# These kinds should cover every page of the file. Other kinds leave out pages on purpose, such as
# thumbnails, labels and the levels of a pyramid.
_EXHAUSTIVE = (*CONSECUTIVE, "ome", "generic", "uniform", "scanimage", "fluoview", "nih")


def is_extrapolated(file: "TiffFile") -> bool:
    """Whether tifffile may have inferred the pages from the spacing of the first few."""
    return file.is_scanimage and not file.is_bigtiff and file.pages.cache


def is_evenly_spaced(file: "TiffFile") -> bool:
    """Whether an extrapolated file's last page with a header is where it was inferred to be."""
    last = next(page for page in reversed(file.pages) if page.offset)
    try:
        return page_at(file.pages.first, last.index, last.offset).dataoffsets == last.dataoffsets
    except (ValueError, RuntimeError, IndexError):
        return False


def find_series(location: Location, file: "TiffFile") -> list[Series]:
    if is_extrapolated(file):
        return [_scanimage(location, file)]
    theirs = [series for series in file.series if series.keyframe.dtype is not None]
    kind = theirs[0].kind if theirs else ""
    if kind not in _INDEXED:
        pointer = tiff_file.number_at(file, file.pages.next_page_offset, file.tiff.offsetsize)
        # ScanImage leaves its last page pointing at the end of the file.
        if pointer != 0 and not (file.pages.first.is_scanimage and pointer == file.filehandle.size):
            raise tiff_file.damaged(location, f"it breaks off after page {len(file.pages)}")
    found = [_checked(file, series) for series in theirs]
    for series, calibration in zip(found, calibrations(file, theirs), strict=True):
        series.calibration = calibration
    if file.is_imagej and kind == "generic":
        found[0].problem = (
            "holds fewer frames than its ImageJ header declares. If it is truncated, copy it "
            "again; if it was cut from a stack, save it again without that header."
        )
    if kind in _EXHAUSTIVE and not any(series.problem for series in found):
        add_strays(found, find_strays(file, theirs, found))
    return found


def _scanimage(location: Location, file: "TiffFile") -> Series:
    """The pages of an extrapolated file. tifffile misses the last one if the file ends with it."""
    pages, size, tiff = list(file.pages), file.filehandle.size, file.tiff
    first, listed = pages[0], len(pages)
    spacing = pages[2].dataoffsets[0] - pages[1].dataoffsets[0]
    while True:
        last = pages[-1]
        if not last.offset:  # past 2 GB, these files have no usable offsets
            if last.dataoffsets[0] + spacing + first.nbytes > size:
                break
            pages.append(virtual_page(first, len(pages), last.dataoffsets[0] + spacing))
            continue
        tags = tiff_file.number_at(file, last.offset, tiff.tagnosize) or 0
        end = last.offset + tiff.tagnosize + tags * tiff.tagsize
        pointer = tiff_file.number_at(file, end, tiff.offsetsize)
        if pointer in (0, size):
            break
        if pointer is None or not last.offset < pointer < size:
            raise tiff_file.damaged(location, f"it breaks off after page {len(pages)}")
        pages.append(page_at(first, len(pages), pointer))
    return replace(stack_of_pages(pages), revised=len(pages) > listed)


def _checked(file: "TiffFile", theirs: "TiffPageSeries") -> Series:
    """One of tifffile's series, with a problem noted if the file lacks some of its pages."""
    series = Series(
        shape=theirs.shape,
        dtype=theirs.dtype,
        axes=theirs.axes.upper(),
        keyframe=theirs.keyframe,
        pages=theirs,
        offset=theirs.dataoffset,
    )
    held = len(theirs)
    if theirs.kind in CONSECUTIVE and not theirs.keyframe.is_subifd:
        held = min(held, len(file.pages) - theirs.keyframe.index)
    elif not theirs.is_truncated:
        series.pages = pages = list(theirs)
        held = sum(page is not None and _has_data(page) for page in pages)
        if held == len(pages) and theirs.kind == "mmstack":
            _check_micro_manager(file, series)
        parents = {page.parent for page in pages if page is not None}
        series.revised |= series.offset is not None and parents != {file}
        if len(parents) > 1:  # tifffile compares offsets without asking which file they are in
            series.offset = None
    if theirs.kind == "scanimage" and held == len(theirs) != series.length:
        return _regrouped(series)
    if held < series.length:
        series.single_header = series.offset is not None
        if not series.single_header:
            series.problem = (
                f"lacks {series.length - held} of its {series.length} pages. Put all of its "
                "files in one local folder, and check that its writer finished."
            )
    return series


def _has_data(page: "Page") -> bool:
    """Whether the page was written. tifffile gives the offset 0 for values that are absent.

    A page that is stored in several parts may leave out some, so only a contiguous one is judged.
    """
    return bool(page.dataoffsets) and bool(page.dataoffsets[0] or not page.keyframe.is_contiguous)


def _check_micro_manager(file: "TiffFile", series: Series) -> None:
    """Note an acquisition that is incomplete, and mend pages that tifffile has misplaced."""
    summary = file.micromanager_metadata["Summary"]
    keys = ("Channels", "Slices", "Positions", "Frames")
    if series.length < (planned := math.prod(int(summary.get(key, 1)) for key in keys)):
        series.problem = (
            f"has {series.length} of the {planned} images that Micro-Manager planned. Put all of "
            "its files in one local folder, under their own names. If the acquisition was "
            "stopped early, save it again as one stack."
        )

    def real(page: "Page") -> "Page":
        with tiff_file.reopened(page.parent):
            return page_at(page.keyframe, page.index, page.offset)

    # tifffile assumes that the values lie at a fixed distance from each page's header. Two pages
    # are parsed to test that, and if it fails, all of them are.
    pages = series.pages
    if any(real(p).dataoffsets != p.dataoffsets for p in (pages[len(pages) // 2], pages[-1])):
        series.pages = list(map(real, pages))
        series.offset = None
        series.revised = True


def _regrouped(series: Series) -> Series:
    """Shape a series by the pages that it has. ScanImage's header counts the planned frames."""
    sizes = dict(zip(series.axes, series.shape, strict=True))
    result = stack_of_pages(series.pages)
    channels, pages = sizes.get("C", 1), len(series.pages)
    if channels > 1 and pages % channels == 0:
        result.shape = (pages // channels, channels, *series.keyframe.shape)
        result.axes = f"TC{series.keyframe.axes}"
    if "Z" in sizes or pages % channels:
        result.notes = (f"the {pages} pages do not fill ScanImage's plan, and are read in order",)
    return replace(result, revised=True)
