"""A TIFF file as one frame in a folder of images."""

import json
import math
from itertools import islice
from typing import IO, TYPE_CHECKING

from streamsor.common.errors import InputError
from streamsor.common.types import Array
from streamsor.formats.tiff import file as tiff_file
from streamsor.formats.tiff import pages as tiff_pages
from streamsor.formats.tiff.series import is_preview
from streamsor.sources.limits import check_limits
from streamsor.storage.location import Location

if TYPE_CHECKING:
    from tifffile import TiffFile

    from streamsor.formats.tiff.file import Page


def only_frame(location: Location, stream: IO[bytes]) -> tuple[Array, bool] | None:
    """The values of a file that is one frame, and whether they are its palette's. None for a stack.

    tifffile is not asked for its series, because that would open every other file of an OME set.
    """
    with tiff_file.library(location).TiffFile(stream, is_scanimage=False) as file:
        if not file.pages:
            raise tiff_file.damaged(location, "it has no pages")
        pages = list(islice((page for page in file.pages if not is_preview(page)), 2))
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


def _declared(file: "TiffFile", page: "Page") -> int:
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


def _heads_a_stack(file: "TiffFile", page: "Page") -> bool:
    """Whether this one page stands for several frames.

    A page that was cut from a stack may keep the stack's description, so the file must also have
    room for more.
    """
    if (text := page.shaped_description or "").startswith("{"):
        header = json.loads(text)
        sizes = dict(zip(header.get("axes", "").upper(), header.get("shape", ()), strict=False))
        if sizes.get("T", 1) > 1 and math.prod(header["shape"]) == page.size:
            return True
    room = file.filehandle.size >= page.dataoffsets[0] + 2 * page.nbytes
    return room and page.is_contiguous and _declared(file, page) > 1
