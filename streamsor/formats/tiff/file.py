"""Opens a TIFF file with tifffile, under the OME metadata that describes its whole set."""

import logging
import os
import re
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any
from xml.etree import ElementTree

from streamsor.common.errors import InputError, require
from streamsor.storage.location import Location

# Size, depth, compression, colour model, fill order, samples, planes, predictor and number type.
_ENCODING = (256, 257, 258, 259, 262, 266, 277, 284, 317, 339)
_ENCODING_TAGS = {order: {struct.pack(f"{order}H", code) for code in _ENCODING} for order in "<>"}


def library(location: Location) -> Any:
    return require("tifffile", "images", f"Reading the TIFF file {location}")


def damaged(location: Location, what: str) -> InputError:
    return InputError(f"{location} is truncated or damaged: {what}. Copy or write it again.")


@contextmanager
def opened(location: Location, **options: Any) -> Iterator[Any]:
    """The TiffFile. Its handle can be opened again afterwards, to read the pages found here."""

    def stream() -> Any:
        # Given a descriptor, as of a cached copy, tifffile would seek companions on this machine.
        file = location.open(buffered=True)
        methods = ("read", "readinto", "seek", "tell", "close")
        return SimpleNamespace(**{name: getattr(file, name) for name in methods})

    target: Any = location.path
    if location.remote:
        target, options["name"] = SimpleNamespace(open=stream), str(location).rpartition("/")[2]
    # tifffile logs what it finds amiss and carries on. Our own checks raise errors for those.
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
def reopened(file: Any) -> Iterator[None]:
    """Keep a TiffFile's handle open for a while, and leave it as it was."""
    closed = file.filehandle.closed
    file.filehandle.open()
    try:
        yield
    finally:
        if closed:
            file.filehandle.close()


def number_at(file: Any, offset: int, size: int) -> int | None:
    """An unsigned number in the file's byte order, or None past the end of the file."""
    file.filehandle.seek(offset)
    data = file.filehandle.read(size)
    order: Any = "little" if file.byteorder == "<" else "big"
    return int.from_bytes(data, order) if len(data) == size else None


def encoding(page: Any) -> list[bytes]:
    """The raw tags that say how the page is decoded. This takes a tenth of a full parse."""
    file, tiff = page.parent, page.parent.tiff
    count = number_at(file, page.offset, tiff.tagnosize) or 0
    tags, codes = file.filehandle.read(count * tiff.tagsize), _ENCODING_TAGS[file.byteorder]
    starts = range(0, len(tags), tiff.tagsize)
    found = [tags[at : at + tiff.tagsize] for at in starts if tags[at : at + 2] in codes]
    # A tag with a value for each sample may hold an offset to those, which differs by page.
    one, size = struct.pack(tiff.offsetformat, 1), tiff.offsetsize
    return [tag if tag[4 : 4 + size] == one else tag[: 4 + size] for tag in found]


class Ome:
    """The files that OME metadata names. tifffile passes over those that it cannot open."""

    def __init__(self, location: Location, file: Any):
        self.xml: str | None = None  # to be used in place of the file's own
        self.master: str | None = None  # the file that holds the metadata, if another does
        self.absent: list[list[str]] = []  # for each image, its files that cannot be opened
        self.lost: list[bool] = []  # and whether those are all of its files
        self.unidentified = False  # the only file named may be this one, under an earlier name
        text = file.ome_metadata or ""
        # Micro-Manager's own index takes the place of its OME metadata.
        linked = re.search("FileName|BinaryOnly", text) and not file.is_mmstack
        if not linked or (root := _parse(text)) is None:
            return
        own, name = root.get("UUID"), file.filename
        if (pointer := root.find("{*}BinaryOnly")) is not None:
            self.master = pointer.get("MetadataFile", "")
            if (root := _read_master(location.sibling(self.master))) is None:
                return
        links = root.findall("{*}Image/{*}Pixels/{*}TiffData/{*}UUID")
        pairs = {(link.text, link.get("FileName", name)) for link in links}
        uuids, names = {uuid for uuid, _ in pairs}, {other for _, other in pairs}
        self.unidentified = not own and len(names) == 1
        # tifffile tells files apart by their UUID alone, which some writers repeat or mistake.
        by_name = len(uuids) < len(pairs) or (bool(own) and own not in uuids and name in names)
        here = {
            other
            for uuid, other in pairs
            if (uuid == own and not by_name) or ((by_name or not own) and other == name)
        }
        if by_name or self.master:
            root.set("UUID", "/")
            for link in links:
                other = link.get("FileName", name)
                link.text = "/" if other in here else other
            self.xml = ElementTree.tostring(root, "unicode")
        folder = file.filehandle.dirname
        absent = {
            other
            for other in names - here
            if location.remote or not os.path.isfile(os.path.join(folder, other))
        }
        for image in root.findall("{*}Image"):
            links = image.findall("{*}Pixels/{*}TiffData/{*}UUID")
            files = {link.get("FileName", name) for link in links}
            self.absent.append(sorted(files & absent))
            self.lost.append(bool(files) and files <= absent)

    @property
    def missing(self) -> list[str]:
        return sorted({name for names in self.absent for name in names})


def _parse(text: str | bytes) -> ElementTree.Element | None:
    try:
        return ElementTree.fromstring(text)
    except ElementTree.ParseError:
        return None


def _read_master(location: Location) -> ElementTree.Element | None:
    """The metadata in a companion, which is plain XML or another OME-TIFF."""
    try:
        with location.open(buffered=True) as file:
            if (start := file.read(2)) not in (b"II", b"MM"):
                return _parse(start + file.read()) if start[:1] in b"<\xef \r\n" else None
        with opened(location) as master:
            return _parse(master.ome_metadata or "")
    except OSError:
        return None
