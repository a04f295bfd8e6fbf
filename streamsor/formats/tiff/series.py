"""The record of a series, and the pages that it is made of."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from streamsor.common.types import DType, Shape

if TYPE_CHECKING:
    from streamsor.formats.tiff.file import Page


_REDUCED_OR_MASK = 0b101  # the bits of a page's subfile type that mark a thumbnail or a mask
CONSECUTIVE = ("shaped", "imagej")  # kinds of series whose pages follow one another


@dataclass(frozen=True, kw_only=True)
class Spacing:
    """Where the entries of one axis lie."""

    step: float
    units: str
    start: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Calibration:
    spacings: Mapping[str, Spacing] = field(default_factory=dict)  # by the letters of the axes
    playback_rate: float | None = None  # frames a second


@dataclass(kw_only=True)
class Series:
    """This is tifffile's word for the pages of one array."""

    shape: Shape
    dtype: DType
    axes: str  # one of tifffile's letters for each axis, such as T for time
    keyframe: "Page"  # the page whose tags say how all of them are decoded
    pages: Sequence["Page"]  # a stack with a single header lists only its first page
    offset: int | None = None  # where the values start, if they lie in one piece in one file
    single_header: bool = False  # only the first page has tags, as in ImageJ's large stacks
    spare: bool = False  # its pages belong to no other series, and continue none
    revised: bool = False  # see `Traits.revision`
    problem: str | None = None  # why it cannot be read, as the end of a sentence about it
    notes: tuple[str, ...] = ()
    calibration: Calibration = field(default_factory=Calibration)

    @property
    def length(self) -> int:
        """The number of pages that the shape calls for."""
        return math.prod(self.shape) // max(self.keyframe.size, 1)

    def page(self, number: int) -> "Page":
        if not self.single_header or self.offset is None:
            return self.pages[number]
        return virtual_page(self.keyframe, number, self.offset + number * self.keyframe.nbytes)


def virtual_page(keyframe: "Page", number: int, offset: int) -> "Page":
    """A page that has no header of its own, and whose values start at `offset`."""
    from tifffile import TiffFrame

    place = {"dataoffsets": (offset,), "databytecounts": (keyframe.nbytes,)}
    return TiffFrame(keyframe.parent, number, keyframe=keyframe, **place)


def page_at(keyframe: "Page", number: int, header: int) -> "Page":
    """The page whose header is at that offset in the keyframe's file."""
    from tifffile import TiffFrame

    return TiffFrame(keyframe.parent, number, offset=header, keyframe=keyframe)


def stack_of_pages(pages: Sequence["Page"]) -> Series:
    page, several = pages[0].keyframe, len(pages) > 1
    shape, axes = (len(pages),) * several + page.shape, "I" * several + page.axes
    return Series(shape=shape, dtype=page.dtype, axes=axes, keyframe=page, pages=pages)


def is_preview(page: "Page") -> bool:
    return bool(int(page.subfiletype) & _REDUCED_OR_MASK) or page.dtype is None or 0 in page.shape
