"""What a video's packets tell without being decoded: its length, and whether it is whole."""

import re
from dataclasses import dataclass
from typing import Any

from streamsor.formats.video import file as video_file
from streamsor.formats.video.bitstream import Bitstream
from streamsor.storage.location import Location

_AFTER_MATROSKA_FRAMES = (b"\x1c\x53\xbb\x6b", b"\x12\x54\xc3\x67", b"\x11\x4d\x9b\x74")
# An empty block has only its track, time and flags. It may open a group of blocks or a cluster.
_EMPTY_BLOCK = re.compile(rb"[\xa1\xa3]\x84[\x81-\xfe]...", re.DOTALL)
_AROUND_BLOCK = 48  # bytes, at most, of the headers between two blocks


@dataclass
class Census:
    exact: bool  # False if only decoding every packet can count the frames
    frames: int = 0  # if each packet that should give a frame does
    packets: int = 0
    broken: bool = False  # truncated or corrupt
    open_h264: bool = False  # the first key frame is not one that resets the decoder
    last: Any = None  # packet of the video
    end: float = 0.0  # of any stream, in seconds
    last_byte: int = 0  # of any packet


def census(location: Location, container: Any, stream: Any) -> Census:
    bitstream, transport = Bitstream(stream), container.format.name == "mpegts"
    result, h264 = Census(exact=bitstream.regular), bitstream.codec == "h264"
    started, clock, since_corrupt = False, None, 0
    latest: dict[int, tuple[int, Any]] = {}
    for packet in container.demux():
        size = packet.size
        index, dts, duration = packet.stream_index, packet.dts, packet.duration or 0
        time = dts if packet.pts is None else packet.pts
        if time is not None and (index not in latest or time + duration > latest[index][0]):
            latest[index] = (time + duration, packet)
        result.last_byte = max(result.last_byte, (packet.pos or 0) + size)
        if index != stream.index or not size:
            continue
        result.packets, result.last = result.packets + 1, packet
        if not started and packet.is_keyframe:
            started, result.open_h264 = True, h264 and bitstream.is_open(packet)
        # FFmpeg also marks what precedes a key frame where a transport stream was cut or joined.
        if packet.is_corrupt and (started or not transport):
            result.exact, result.broken = False, result.broken or not transport
            since_corrupt += 1
        elif since_corrupt:
            since_corrupt = 0 if packet.is_keyframe and since_corrupt < 3 else since_corrupt + 1
        if (frames := bitstream.frames(packet)) is None:
            result.exact = False
        result.frames += frames or 0
        if dts is not None and clock is not None and dts < clock:  # pieces were joined
            result.exact = False
        clock = dts
    result.end = max((float(time * last.time_base) for time, last in latest.values()), default=0)
    result.broken |= bool(since_corrupt) or _is_truncated(location, container, stream, result)
    return result


def _is_truncated(location: Location, container: Any, stream: Any, found: Census) -> bool:
    """FFmpeg ends a truncated file quietly, so each container is held to what it declares."""
    name, slack = container.format.name, 0.25 + 2 * found.end / max(found.packets, 1)
    early = found.end + slack < (container.duration or 0) / 1e6
    if "mp4" in name:
        return found.packets < stream.frames and _lacks_samples(location, stream.index)
    if name.startswith(("matroska", "avi")):
        return _ends_early(location, found.last_byte if early else None)
    if name == "yuv4mpegpipe":
        return found.last is not None and location.size() > found.last_byte + len(b"FRAME\n")
    if name == "asf":
        return location.size() < _asf_size(location)
    if name == "gif":
        return found.last is not None and _is_partial_gif(bytes(found.last))
    return name == "mxf" and early


def _asf_size(location: Location) -> int:
    """The size in the file's properties, or 0 if they mark it as a live broadcast."""
    with location.open(buffered=True) as file:
        properties = file.read(2**16).partition(b"\xa1\xdc\xab\x8c\x47\xa9\xcf\x11")[2]
    live = int.from_bytes(properties[80:81]) & 1
    return 0 if live else int.from_bytes(properties[32:40], "little")


def _is_partial_gif(data: bytes) -> bool:
    """Whether the packet ends inside a block. A whole GIF may lack its closing byte."""

    def table(flags: bytes) -> int:
        return 6 << (flags[0] & 7) if flags >= b"\x80" else 0

    at = 13 + table(data[10:11]) if data.startswith(b"GIF8") else 0
    while (block := data[at : at + 1]) in (b"!", b","):
        at += 2 if block == b"!" else 11 + table(data[at + 9 : at + 10])
        while at < len(data) and data[at]:
            at += data[at] + 1
        at += 1
    return at > len(data)


def _lacks_samples(location: Location, index: int) -> bool:
    """Count again without the edit list, which hides packets that are in the file."""
    with video_file.opened(location, ignore_editlist="1") as container:
        stream = container.streams[index]
        found = [packet.is_corrupt for packet in container.demux(stream) if packet.dts is not None]
        return any(found) or len(found) < stream.frames


def _ends_early(location: Location, last_byte: int | None) -> bool:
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


def _closes_matroska(file: Any) -> bool:
    """Whether the frames end here, but for empty blocks, which FFmpeg passes over."""
    while True:
        start, after = file.tell(), file.read(_AROUND_BLOCK)
        if len(after) < 32 or any(mark in after for mark in _AFTER_MATROSKA_FRAMES):
            return True
        if (empty := _EMPTY_BLOCK.search(after)) is None:
            return False
        file.seek(start + empty.end())


def _avi_size(file: Any) -> int:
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
