"""The elements that a version 5 file is made of. Each has a tag with its type and size."""

import struct
from typing import NamedTuple

TAG_BYTES = 8
FLAGS_BYTES = 16  # of the element that starts a variable
COMPRESSED = 15  # the type of an element that holds another one, deflated


class Element(NamedTuple):
    kind: int
    start: int  # of its content
    size: int
    following: int  # where the next element starts

    def content(self, buffer: bytes | bytearray) -> memoryview:
        if self.start + self.size > len(buffer):
            raise struct.error("an element ends early")
        return memoryview(buffer)[self.start : self.start + self.size]


def element_at(buffer: bytes | bytearray, at: int, order: str) -> Element:
    kind, size = struct.unpack_from(f"{order}II", buffer, at)
    after_tag = at + TAG_BYTES
    if small_size := kind >> 16:  # up to four bytes are kept inside the tag
        return Element(kind=kind & 0xFFFF, start=at + 4, size=small_size, following=after_tag)
    following = after_tag + size + -size % TAG_BYTES
    return Element(kind=kind, start=after_tag, size=size, following=following)
