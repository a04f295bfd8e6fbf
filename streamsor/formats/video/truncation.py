"""Each container's own signs that a file is cut short, which FFmpeg does not report."""

import re
from typing import BinaryIO

from streamsor.formats.ffmpeg import container as ffmpeg
from streamsor.storage.location import Location

# These are the IDs of Matroska's cues, tags and seek head, which follow its last frame.
_AFTER_MATROSKA_FRAMES = (b"\x1c\x53\xbb\x6b", b"\x12\x54\xc3\x67", b"\x11\x4d\x9b\x74")
# An empty block has only its track, time and flags. It may open a group of blocks or a cluster.
_EMPTY_BLOCK = re.compile(rb"[\xa1\xa3]\x84[\x81-\xfe]...", re.DOTALL)
_AROUND_BLOCK = 48  # bytes, at most, of the headers between two blocks


def asf_size(location: Location) -> int:
    """The size in the file's properties, or 0 if they mark it as a live broadcast."""
    with location.open(buffered=True) as file:
        properties = file.read(2**16).partition(b"\xa1\xdc\xab\x8c\x47\xa9\xcf\x11")[2]
    live = int.from_bytes(properties[80:81]) & 1
    return 0 if live else int.from_bytes(properties[32:40], "little")


def is_partial_gif(data: bytes) -> bool:
    """Whether the packet ends inside a block. A whole GIF may lack its closing byte."""

    def table(flags: bytes) -> int:
        """The bytes of the colour table that these flags announce."""
        return 6 << (flags[0] & 7) if flags >= b"\x80" else 0

    at = 13 + table(data[10:11]) if data.startswith(b"GIF8") else 0
    while (block := data[at : at + 1]) in (b"!", b","):
        at += 2 if block == b"!" else 11 + table(data[at + 9 : at + 10])
        while at < len(data) and data[at]:
            at += data[at] + 1
        at += 1
    return at > len(data)


def mp4_lacks_samples(location: Location, index: int) -> bool:
    """Whether packets are really absent. An edit list can hide some, so it is ignored here."""
    with ffmpeg.opened(location, ignore_editlist="1") as container:
        stream = container.streams[index]
        found = [packet.is_corrupt for packet in container.demux(stream) if packet.dts is not None]
        return any(found) or len(found) < stream.frames


def ends_early(location: Location, last_byte: int | None) -> bool:
    """Whether a Matroska or AVI file is shorter than it says.

    `last_byte` is where its packets end, if they do so before its declared duration.
    """
    with location.open(buffered=True) as file:
        head, size = file.read(256), file.seek(0, 2)
        declared = _avi_size(file) if head.startswith(b"RIFF") else _matroska_size(head)
        if last_byte is None or declared > size:
            return declared > size
        file.seek(last_byte)
        # A whole file may outlast its packets, by skipped frames or by a long last one.
        if head.startswith(b"RIFF"):
            return not re.search(rb"\d\dd[bc]\0\0\0\0", file.read(32))
        return not (declared and _closes_matroska(file))


def _closes_matroska(file: BinaryIO) -> bool:
    """Whether the frames end here, but for empty blocks, which FFmpeg passes over."""
    while True:
        start, after = file.tell(), file.read(_AROUND_BLOCK)
        if len(after) < 32 or any(mark in after for mark in _AFTER_MATROSKA_FRAMES):
            return True
        if (empty := _EMPTY_BLOCK.search(after)) is None:
            return False
        file.seek(start + empty.end())


def _avi_size(file: BinaryIO) -> int:
    """A large AVI is several RIFF chunks in a row. A size that was never filled in counts as 0."""
    end = file.seek(0)
    while (header := file.read(8)).startswith(b"RIFF"):
        if (size := int.from_bytes(header[4:], "little")) in (0, 2**32 - 1):
            break
        end += 8 + size
        file.seek(end + end % 2)
    return end


def _matroska_size(head: bytes) -> int:
    """Where the segment ends, or 0 if its writer did not say."""
    at = head.find(b"\x18\x53\x80\x67") + 4
    if not 4 <= at < len(head) - 8:
        return 0
    width = 9 - head[at].bit_length()
    unknown = 2 ** (7 * width) - 1
    size = int.from_bytes(head[at : at + width]) & unknown
    return 0 if size == unknown else at + width + size
