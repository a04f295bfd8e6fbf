"""What a video's packets tell without being decoded: its length, and whether it is whole."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

from streamsor.formats.ffmpeg.bitstream import Bitstream
from streamsor.formats.video.truncation import (
    asf_size,
    ends_early,
    is_partial_gif,
    mp4_lacks_samples,
)
from streamsor.storage.location import Location

if TYPE_CHECKING:
    from av import Packet, VideoStream
    from av.container import InputContainer

_NO_TIMESTAMPS = 0x80  # the flag of a format in FFmpeg whose packets carry no times


@dataclass(kw_only=True)
class Census:
    exact: bool  # False if only decoding every packet can count the frames
    frames: int = 0  # how many there are, if every packet decodes as it should
    packets: int = 0
    broken: bool = False  # truncated or corrupt
    open_h264: bool = False  # the first key frame is not one that resets the decoder
    last: "Packet | None" = None  # the video's last packet
    end: float = 0.0  # when the last of all the streams ends, in seconds
    last_byte: int = 0  # where in the file the last packet of any stream ends
    frame_rate: float | None = None


def take_census(location: Location, container: "InputContainer", stream: "VideoStream") -> Census:
    bitstream = Bitstream(stream)
    transport = container.format.name == "mpegts"
    result = Census(exact=bitstream.regular)
    started = False  # whether a key frame has been met
    clock = None  # the decoding time of the packet before
    # This counts the packets from a corrupt one on. A key frame close behind sets it back to 0.
    since_corrupt = 0
    latest: dict[int, tuple[int, Packet]] = {}  # for each stream, its end and the packet there
    earliest, newest = math.inf, -math.inf  # the times of the video's frames
    for packet in container.demux():
        size = packet.size
        index, dts, duration = packet.stream_index, packet.dts, packet.duration or 0
        time = dts if packet.pts is None else packet.pts
        if time is not None and (index not in latest or time + duration > latest[index][0]):
            latest[index] = (time + duration, packet)
        result.last_byte = max(result.last_byte, (packet.pos or 0) + size)
        if index != stream.index or not size:
            continue
        result.packets += 1
        result.last = packet
        if time is not None:
            earliest, newest = min(earliest, time), max(newest, time)
        if not started and packet.is_keyframe:
            started = True
            result.open_h264 = bitstream.codec == "h264" and bitstream.is_open(packet)
        # Where a transport stream was cut or joined, FFmpeg marks the packets just before the next
        # key frame as corrupt. Those are no damage.
        if packet.is_corrupt and (started or not transport):
            result.exact = False
            result.broken |= not transport
            since_corrupt += 1
        elif since_corrupt:
            since_corrupt = 0 if packet.is_keyframe and since_corrupt < 3 else since_corrupt + 1
        if (frames := bitstream.frames(packet)) is None:
            result.exact = False
        result.frames += frames or 0
        if dts is not None and clock is not None and dts < clock:  # videos were joined end to end
            result.exact = False
        clock = dts
    result.end = max((float(time * last.time_base) for time, last in latest.values()), default=0)
    result.broken |= bool(since_corrupt) or _is_truncated(location, container, stream, result)
    span = (newest - earliest) * float(stream.time_base or 0)
    result.frame_rate = _frame_rate(container, stream, result, span)
    return result


def _frame_rate(
    container: "InputContainer", stream: "VideoStream", found: Census, span: float
) -> float | None:
    """The rate that the video declares, or the mean rate if its frames' times contradict that.

    `span` is the time from the first frame to the last, in seconds.
    """
    # FFmpeg makes up a rate for a bare stream, which has no times unless its codec holds a rate.
    if container.format.name.endswith(("_pipe", "mjpeg")):
        return None
    if container.format.flags & _NO_TIMESTAMPS:
        return float(stream.codec_context.framerate or 0) or None
    declared = float(stream.average_rate or stream.guessed_rate or 0)
    steps = found.frames - 1
    if not (found.exact and steps > 0 and 0 < span < math.inf):
        return declared or None
    # Times are rounded, and a cut may have taken a few frames from between the others.
    agrees = abs(declared * span - steps) <= max(min(3, steps / 4), steps / 100)
    return declared if agrees else steps / span


def _is_truncated(
    location: Location, container: "InputContainer", stream: "VideoStream", found: Census
) -> bool:
    """FFmpeg ends a truncated file quietly, so each container is held to what it declares."""
    name = container.format.name
    slack = 0.25 + 2 * found.end / max(found.packets, 1)  # a quarter second, and two frames
    early = found.end + slack < (container.duration or 0) / 1e6
    if "mp4" in name:
        return found.packets < stream.frames and mp4_lacks_samples(location, stream.index)
    if name.startswith(("matroska", "avi")):
        return ends_early(location, found.last_byte if early else None)
    if name == "yuv4mpegpipe":
        return found.last is not None and location.size() > found.last_byte + len(b"FRAME\n")
    if name == "asf":
        return location.size() < asf_size(location)
    if name == "gif":
        return found.last is not None and is_partial_gif(bytes(found.last))
    return name == "mxf" and early
