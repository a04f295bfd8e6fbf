"""Inflates a member of a zip archive, whole or a stretch at a time, and checks its CRC."""

import zlib
from bisect import bisect_left, bisect_right
from dataclasses import dataclass, field, replace
from typing import IO

import deflate

from streamsor.common.errors import InputError
from streamsor.common.text import printable
from streamsor.storage.location import Location, read_into

# All of these are in bytes.
_PIECE = 2**20  # the most that one call of zlib inflates
_FED = 2**18  # and the most that it is given
_LEAST_FED = 2**14
_LARGEST_REQUEST = 2**22
PLACE_BYTES = 2**16  # zlib's window and tables, and the input that it has not used
WORKING_BYTES = 2 * _PIECE + 2 * _FED


@dataclass(frozen=True, kw_only=True, slots=True)
class Member:
    location: Location
    name: str
    start: int  # of its deflated bytes in the archive
    stop: int
    nbytes: int  # once it is inflated
    crc: int

    def inflated(self) -> bytearray:
        """All of it, from libdeflate, which is faster than zlib but cannot stop on the way."""
        stored = bytearray(self.stop - self.start)
        with self.location.open() as file:
            read_into(file, self.start, memoryview(stored))
        try:
            plain = deflate.deflate_decompress(stored, self.nbytes)
        except deflate.DeflateError:
            raise self.damaged("it cannot be inflated") from None
        if len(plain) != self.nbytes:
            raise self.damaged("it ends early")
        self.verify(deflate.crc32(plain))
        return plain

    def verify(self, crc: int) -> None:
        if crc != self.crc:
            raise self.damaged("its checksum does not match")

    def damaged(self, how: str) -> InputError:
        return InputError(
            f"'{printable(self.name)}' in {self.location} is damaged: {how}. "
            "Restore the file from a good copy."
        )

    @property
    def request_bytes(self) -> int:
        """The most that is read from the archive at a time."""
        return _LARGEST_REQUEST if self.location.remote else _FED


@dataclass(kw_only=True, slots=True)
class _Place:
    """The state of zlib at one point of the member, from which it can go on."""

    offset: int  # of the next byte to be fed, in the archive
    position: int = 0  # how many bytes have come out
    crc: int = 0  # of those
    stream: "zlib._Decompress" = field(default_factory=lambda: zlib.decompressobj(-zlib.MAX_WBITS))


class Inflater:
    """Remembers where its last stretches ended, so that the next ones can go on from there.

    It keeps `most` such places. With one for each column, rows can be read in order from an array
    that is stored by columns.
    """

    def __init__(self, member: Member, most: int):
        self._member = member
        self._most = most
        self._places: list[_Place] = []  # in the order of their positions
        self._input = memoryview(b"")
        self._input_offset = 0

    def fill(self, file: IO[bytes], position: int, target: memoryview) -> None:
        """Fill `target` with the inflated bytes from `position` on."""
        place = self._before(position)
        while place.position < position:
            self._inflate(file, place, position - place.position)
        done = 0
        while done < len(target):
            piece = self._inflate(file, place, len(target) - done)
            target[done : done + len(piece)] = piece
            done += len(piece)
        if place.position == self._member.nbytes:
            self._member.verify(place.crc)
            self._input = memoryview(b"")
            self._places.clear()
            return
        index = bisect_left(self._places, place.position, key=lambda each: each.position)
        self._places.insert(index, place)
        if len(self._places) > self._most:
            del self._places[0 if index else -1]

    def _before(self, position: int) -> _Place:
        """The nearest place to go on from. One that lies further back may yet be needed itself."""
        index = bisect_right(self._places, position, key=lambda each: each.position) - 1
        if index < 0:
            return _Place(offset=self._member.start)
        place = self._places[index]
        if place.position == position or self._most == 1:
            return self._places.pop(index)
        return replace(place, stream=place.stream.copy())

    def _inflate(self, file: IO[bytes], place: _Place, wanted: int) -> bytes:
        """The next bytes from `place`, which moves on. There are at most `wanted`, perhaps none."""
        # zlib keeps a copy of the input that is left over, so it is fed little if places are many.
        fed = self._stored(file, place.offset, wanted)[: _FED if self._most == 1 else _LEAST_FED]
        try:
            piece = place.stream.decompress(fed, min(wanted, _PIECE))
        except zlib.error:
            raise self._member.damaged("it cannot be inflated") from None
        if not piece and (place.stream.eof or not fed):
            raise self._member.damaged("it ends early")
        place.offset += len(fed) - len(place.stream.unconsumed_tail)
        place.position += len(piece)
        place.crc = deflate.crc32(piece, place.crc) if piece else place.crc
        return piece

    def _stored(self, file: IO[bytes], offset: int, wanted: int) -> memoryview:
        """Deflated bytes from `offset` on, which are seldom more than those that they stand for."""
        if not 0 <= offset - self._input_offset < len(self._input):
            member = self._member
            size = min(max(wanted, _LEAST_FED), member.request_bytes, member.stop - offset)
            self._input, self._input_offset = memoryview(bytearray(max(size, 0))), offset
            read_into(file, offset, self._input)
        return self._input[offset - self._input_offset :]
