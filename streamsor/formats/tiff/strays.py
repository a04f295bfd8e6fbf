"""Stray pages, which none of tifffile's series covers. Leaving them out could drop frames."""

import json
from dataclasses import replace
from typing import TYPE_CHECKING

from streamsor.common.text import count
from streamsor.common.types import DType, Shape
from streamsor.formats.tiff.series import CONSECUTIVE, Series, is_preview, stack_of_pages

if TYPE_CHECKING:
    from tifffile import TiffFile, TiffPageSeries

    from streamsor.formats.tiff.file import Page


def find_strays(
    file: "TiffFile", theirs: list["TiffPageSeries"], found: list[Series]
) -> list["Page"]:
    """The pages of this file that no series covers."""
    covered: set[int] = set()
    for original, series in zip(theirs, found, strict=True):
        first = series.keyframe
        if first.is_subifd:
            continue
        if original.kind in CONSECUTIVE or series.single_header:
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


def add_strays(found: list[Series], strays: list["Page"]) -> None:
    """Add the strays to `found`: to its only stack if they continue that, or as new series."""
    groups: dict[tuple[Shape, DType], list[Page]] = {}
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
            found[0] = replace(stack_of_pages(own + pages), revised=True, notes=(note,))
        else:
            found.append(replace(stack_of_pages(pages), spare=not continues))


def _is_plain(series: Series) -> bool:
    """Whether each page is one frame."""
    page = series.keyframe.shape
    return page in (series.shape, series.shape[1:]) and "T" not in series.axes[1:]


def _precedes(series: Series, stray: "Page") -> bool:
    pages = series.pages if isinstance(series.pages, list) else [series.keyframe]
    return all(page.parent is stray.parent and page.index < stray.index for page in pages)


def _headed_by(page: "Page") -> Series | None:
    """The stack with a single header that this page starts, if it starts one.

    tifffile finds only the first such stack of a file, and skips whatever follows it.
    """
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
