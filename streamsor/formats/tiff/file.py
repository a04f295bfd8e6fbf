"""Opens a TIFF file with tifffile, and reads the raw bytes that tifffile does not show."""

import logging
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType, SimpleNamespace
from typing import TYPE_CHECKING, Literal, TypeAlias

from streamsor.common.errors import InputError, require
from streamsor.storage.location import Location

if TYPE_CHECKING:
    from tifffile import TiffFile, TiffFrame, TiffPage

    # A TiffFrame is a page that was parsed only in part. It borrows the rest from a TiffPage, its
    # "keyframe".
    Page: TypeAlias = TiffPage | TiffFrame

# These are the codes of the tags that say how a page is decoded: its width, height, depth,
# compression, colour model, fill order, samples, planes, predictor and number type.
_ENCODING = (256, 257, 258, 259, 262, 266, 277, 284, 317, 339)
_ENCODING_TAGS = {order: {struct.pack(f"{order}H", code) for code in _ENCODING} for order in "<>"}


def library(location: Location) -> ModuleType:
    return require("tifffile", "images", f"Reading the TIFF file {location}")


def damaged(location: Location, what: str) -> InputError:
    return InputError(f"{location} is truncated or damaged: {what}. Copy or write it again.")


@contextmanager
def opened(location: Location, **options: object) -> Iterator["TiffFile"]:
    """Open the file. Its handle can be opened again later, to read the pages that were found."""

    def stream() -> SimpleNamespace:
        # The file's descriptor is hidden. If tifffile saw one, as a cached copy of a URL has, it
        # would look for the other files of the set on this machine.
        file = location.open(buffered=True)
        methods = ("read", "readinto", "seek", "tell", "close")
        return SimpleNamespace(**{name: getattr(file, name) for name in methods})

    target: str | SimpleNamespace = location.path
    if location.remote:
        target = SimpleNamespace(open=stream)
        options["name"] = str(location).rpartition("/")[2]
    # tifffile logs what it finds amiss and carries on. That is silenced, because our own checks
    # raise errors for the same faults.
    logger, quiet = logging.getLogger("tifffile"), logging.NullHandler()
    logger.addHandler(quiet)
    try:
        with library(location).TiffFile(target, **options) as file:
            file.filehandle.set_lock(True)
            if not file.pages:
                raise damaged(location, "it has no pages")
            yield file
    finally:
        logger.removeHandler(quiet)


@contextmanager
def reopened(file: "TiffFile") -> Iterator[None]:
    """Keep a TiffFile's handle open for a while, and leave it as it was."""
    closed = file.filehandle.closed
    file.filehandle.open()
    try:
        yield
    finally:
        if closed:
            file.filehandle.close()


def number_at(file: "TiffFile", offset: int, size: int) -> int | None:
    """An unsigned number in the file's byte order, or None past the end of the file."""
    file.filehandle.seek(offset)
    data = file.filehandle.read(size)
    order: Literal["little", "big"] = "little" if file.byteorder == "<" else "big"
    return int.from_bytes(data, order) if len(data) == size else None


def encoding(page: "Page") -> list[bytes]:
    """The raw tags that say how the page is decoded. This takes a tenth of a full parse."""
    file, tiff = page.parent, page.parent.tiff
    count = number_at(file, page.offset, tiff.tagnosize) or 0
    tags, codes = file.filehandle.read(count * tiff.tagsize), _ENCODING_TAGS[file.byteorder]
    starts = range(0, len(tags), tiff.tagsize)
    found = [tags[at : at + tiff.tagsize] for at in starts if tags[at : at + 2] in codes]
    # A tag with several values may hold only an offset to them, which differs from page to page.
    # So such a tag is cut off after its count.
    one, size = struct.pack(tiff.offsetformat, 1), tiff.offsetsize
    return [tag if tag[4 : 4 + size] == one else tag[: 4 + size] for tag in found]
