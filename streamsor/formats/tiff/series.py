"""The series of a TIFF file. tifffile's are checked, and completed so that they hold every page."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from streamsor.common.text import count
from streamsor.common.types import DType, Shape
from streamsor.formats.tiff import file as tiff_file
from streamsor.storage.location import Location

_REDUCED_OR_MASK = 0b101
_CONSECUTIVE = ("shaped", "imagej")  # kinds of series whose pages follow one another
_INDEXED = ("mmstack", "ndtiff")  # kinds whose pages are found by an index, not by their chain
# Other kinds leave out pages on purpose: thumbnails, labels and the levels of a pyramid.
_EXHAUSTIVE = (*_CONSECUTIVE, "ome", "generic", "uniform", "scanimage", "fluoview", "nih")


@dataclass
class Series:
    shape: Shape
    dtype: DType
    axes: str
    keyframe: Any
    pages: Sequence[Any]  # of a stack with a single header, only the first
    offset: int | None = None  # in the keyframe's file, if all values lie there in a row
    single_header: bool = False
    spare: bool = False  # made of pages that belong to no other series, and continue none
    revised: bool = False  # see `Source.revision`
    problem: str | None = None
    notes: tuple[str, ...] = ()

    @property
    def length(self) -> int:
        """The number of pages that the shape calls for."""
        return math.prod(self.shape) // max(self.keyframe.size, 1)

    def page(self, number: int) -> Any:
        if not self.single_header or self.offset is None:
            return self.pages[number]
        return _virtual(self.keyframe, number, self.offset + number * self.keyframe.nbytes)


def _virtual(keyframe: Any, number: int, offset: int) -> Any:
    from tifffile import TiffFrame

    place = {"dataoffsets": (offset,), "databytecounts": (keyframe.nbytes,)}
    return TiffFrame(keyframe.parent, number, keyframe=keyframe, **place)


def _at(keyframe: Any, number: int, header: int) -> Any:
    """The page whose header is at that offset in the keyframe's file."""
    from tifffile import TiffFrame

    return TiffFrame(keyframe.parent, number, offset=header, keyframe=keyframe)


def _stack(pages: Sequence[Any]) -> Series:
    page, several = pages[0].keyframe, len(pages) > 1
    shape, axes = (len(pages),) * several + page.shape, "I" * several + page.axes
    return Series(shape=shape, dtype=page.dtype, axes=axes, keyframe=page, pages=pages)


def is_extrapolated(file: Any) -> bool:
    """Whether tifffile may have inferred the pages from the spacing of the first few."""
    return file.is_scanimage and not file.is_bigtiff and file.pages.cache


def is_evenly_spaced(file: Any) -> bool:
    """Whether the last such page that has a header is where it was inferred to be."""
    last = next(page for page in reversed(file.pages) if page.offset)
    try:
        return _at(file.pages.first, last.index, last.offset).dataoffsets == last.dataoffsets
    except (ValueError, RuntimeError, IndexError):
        return False


def find(location: Location, file: Any) -> list[Series]:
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
    if file.is_imagej and kind == "generic":
        found[0].problem = (
            "holds fewer frames than its ImageJ header declares. If it is truncated, copy it "
            "again; if it was cut from a stack, save it again without that header."
        )
    if kind in _EXHAUSTIVE and not any(series.problem for series in found):
        _add_strays(found, _strays(file, theirs, found))
    return found


def _scanimage(location: Location, file: Any) -> Series:
    """tifffile stops one page short if the file ends where its last page does."""
    pages, size, tiff = list(file.pages), file.filehandle.size, file.tiff
    first, listed = pages[0], len(pages)
    step = pages[2].dataoffsets[0] - pages[1].dataoffsets[0]
    while True:
        last = pages[-1]
        if not last.offset:  # past 2 GB, these files have no usable offsets
            if last.dataoffsets[0] + step + first.nbytes > size:
                break
            pages.append(_virtual(first, len(pages), last.dataoffsets[0] + step))
            continue
        tags = tiff_file.number_at(file, last.offset, tiff.tagnosize) or 0
        end = last.offset + tiff.tagnosize + tags * tiff.tagsize
        pointer = tiff_file.number_at(file, end, tiff.offsetsize)
        if pointer in (0, size):
            break
        if pointer is None or not last.offset < pointer < size:
            raise tiff_file.damaged(location, f"it breaks off after page {len(pages)}")
        pages.append(_at(first, len(pages), pointer))
    return replace(_stack(pages), revised=len(pages) > listed)


def _checked(file: Any, theirs: Any) -> Series:
    series = Series(
        shape=theirs.shape,
        dtype=theirs.dtype,
        axes=theirs.axes.upper(),
        keyframe=theirs.keyframe,
        pages=theirs,
        offset=theirs.dataoffset,
    )
    held = len(theirs)
    if theirs.kind in _CONSECUTIVE and not theirs.keyframe.is_subifd:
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


def _has_data(page: Any) -> bool:
    """A tile may be left out of a sparse page, but plain values cannot start at byte 0."""
    return bool(page.dataoffsets) and bool(page.dataoffsets[0] or not page.keyframe.is_contiguous)


def _check_micro_manager(file: Any, series: Series) -> None:
    summary = file.micromanager_metadata["Summary"]
    keys = ("Channels", "Slices", "Positions", "Frames")
    if series.length < (planned := math.prod(int(summary.get(key, 1)) for key in keys)):
        series.problem = (
            f"has {series.length} of the {planned} images that Micro-Manager planned. Put all of "
            "its files in one local folder, under their own names. If the acquisition was "
            "stopped early, save it again as one stack."
        )

    def real(page: Any) -> Any:
        with tiff_file.reopened(page.parent):
            return _at(page.keyframe, page.index, page.offset)

    # tifffile takes the values to lie at a fixed distance from each page's header.
    pages = series.pages
    if any(real(p).dataoffsets != p.dataoffsets for p in (pages[len(pages) // 2], pages[-1])):
        series.pages, series.offset, series.revised = list(map(real, pages)), None, True


def _regrouped(series: Series) -> Series:
    """ScanImage's header counts the frames that were planned, not those that were taken."""
    sizes, result = dict(zip(series.axes, series.shape, strict=True)), _stack(series.pages)
    channels, pages = sizes.get("C", 1), len(series.pages)
    if channels > 1 and pages % channels == 0:
        result.shape = (pages // channels, channels, *series.keyframe.shape)
        result.axes = f"TC{series.keyframe.axes}"
    if "Z" in sizes or pages % channels:
        result.notes = (f"the {pages} pages do not fill ScanImage's plan, and are read in order",)
    return replace(result, revised=True)


def is_preview(page: Any) -> bool:
    return bool(int(page.subfiletype) & _REDUCED_OR_MASK) or page.dtype is None or 0 in page.shape


def _strays(file: Any, theirs: list[Any], found: list[Series]) -> list[Any]:
    """The pages of this file that no series covers."""
    covered: set[int] = set()
    for original, series in zip(theirs, found, strict=True):
        first = series.keyframe
        if first.is_subifd:
            continue
        if original.kind in _CONSECUTIVE or series.single_header:
            length = 1 if series.single_header else series.length
            covered.update(range(first.index, first.index + length))
        else:
            covered.update(page.index for page in series.pages if page.parent is file)
    pages = (file.pages.get(i) for i in range(len(file.pages)) if i not in covered)
    stacks = [
        range(series.offset, series.offset + series.length * series.keyframe.nbytes)
        for series in found
        if series.single_header and series.offset is not None
    ]
    return [
        page
        for page in pages
        if not is_preview(page) and not any(page.dataoffsets[0] in stack for stack in stacks)
    ]


def _add_strays(found: list[Series], strays: list[Any]) -> None:
    """Pages like those of the only stack join it. Any others become series of their own."""
    groups: dict[tuple[Shape, DType], list[Any]] = {}
    for page in strays:
        if (stack := _headed_by(page)) is not None:
            found.append(stack)
        else:
            groups.setdefault((page.shape, page.dtype), []).append(page)
    listed = list(found)
    for kind, pages in groups.items():
        alike = [series for series in listed if (series.keyframe.shape, series.dtype) == kind]
        # Pages like a series' own that come after all of those may be its later frames.
        continues = bool(alike) and all(_precedes(series, pages[0]) for series in alike)
        if continues and len(listed) == 1 and _is_plain(only := listed[0]):
            note = f"{count(len(pages), 'page')} that the metadata omits read as further frames"
            own = [only.page(i) for i in range(only.length)]
            found[0] = replace(_stack(own + pages), revised=True, notes=(note,))
        else:
            found.append(replace(_stack(pages), spare=not continues))


def _is_plain(series: Series) -> bool:
    """Whether each page is one frame."""
    page = series.keyframe.shape
    return page in (series.shape, series.shape[1:]) and "T" not in series.axes[1:]


def _precedes(series: Series, stray: Any) -> bool:
    pages = series.pages if isinstance(series.pages, list) else [series.keyframe]
    return all(page.parent is stray.parent and page.index < stray.index for page in pages)


def _headed_by(page: Any) -> Series | None:
    """tifffile skips whatever follows a stack with a single header, other such stacks included."""
    text = page.shaped_description or ""
    header = json.loads(text) if text.startswith("{") else {}
    if not (header.get("truncated") and page.is_final):
        return None
    shape = tuple(header["shape"])
    return Series(
        shape=shape,
        dtype=page.dtype,
        axes=header.get("axes", page.axes.rjust(len(shape), "Q")).upper(),
        keyframe=page,
        pages=[page],
        offset=page.dataoffsets[0],
        single_header=True,
    )
