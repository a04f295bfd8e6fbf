"""The OME metadata that ties several TIFF files into one set, and which of those are absent."""

import os
import re
from typing import TYPE_CHECKING
from xml.etree import ElementTree

from streamsor.formats.tiff.file import opened
from streamsor.storage.location import Location

if TYPE_CHECKING:
    from tifffile import TiffFile


class Ome:
    """tifffile silently skips the files of a set that it cannot open, so they are listed here."""

    def __init__(self, location: Location, file: "TiffFile"):
        self.xml: str | None = None  # metadata to give tifffile in place of the file's own
        self.master: str | None = None  # the file that holds the metadata, if another does
        self.absent: list[list[str]] = []  # for each image, its files that cannot be opened
        self.lost: list[bool] = []  # for each image, whether those are all of its files
        # The metadata names one file and gives no UUID, so that may be this file before a rename.
        self.unidentified = False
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
        # tifffile tells files apart by their UUID alone, which some writers repeat or get wrong.
        # The files then go by their names, and the metadata is rewritten with those as UUIDs.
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
    """The metadata in another file of the set, which is plain XML or another OME-TIFF."""
    try:
        with location.open(buffered=True) as file:
            if (start := file.read(2)) not in (b"II", b"MM"):
                return _parse(start + file.read()) if start[:1] in b"<\xef \r\n" else None
        with opened(location) as master:
            return _parse(master.ome_metadata or "")
    except OSError:
        return None
