"""What a file format declares about itself, and what it is told about a file."""

from collections.abc import Callable
from dataclasses import dataclass

from streamsor.sources.catalog import Catalog
from streamsor.storage.location import Location

HEAD_BYTES = 4096


@dataclass(frozen=True, kw_only=True)
class InputFile:
    """A file that is being opened."""

    location: Location
    head: bytes  # the first `HEAD_BYTES` bytes, or all of a shorter file
    only: str | None  # the array that the user named; a catalog may leave the others out
    has_known_magic: bool  # whether the head starts with the `magic` of a format in the registry


@dataclass(frozen=True, kw_only=True)
class Format:
    """How to recognise the files of one format, and how to list their arrays."""

    catalog: Callable[[InputFile], Catalog]
    magic: tuple[bytes, ...] = ()  # a file of this format starts with one of these
    recognises: Callable[[InputFile], bool] | None = None  # for a format that needs a closer look

    def matches(self, file: InputFile) -> bool:
        if file.head.startswith(self.magic):
            return True
        return self.recognises is not None and self.recognises(file)
