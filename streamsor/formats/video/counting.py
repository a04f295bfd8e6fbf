"""How many frames a video has, found with as little decoding as its packets allow."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

from streamsor.common.errors import InputError
from streamsor.formats.ffmpeg import container as ffmpeg
from streamsor.formats.ffmpeg import decoder_threads, pixels
from streamsor.formats.ffmpeg.bitstream import Bitstream
from streamsor.formats.images import headers
from streamsor.formats.video.census import take_census
from streamsor.storage.location import Location

if TYPE_CHECKING:
    from av import Packet, VideoFrame, VideoStream
    from av.container import InputContainer


# A video in these codecs may begin with frames that need a picture from before its start.
_OPEN_GROUPS = ("h264", "hevc", "mpeg1video", "mpeg2video", "mpeg4", "vc1", "wmv3")
# Such frames are stored just after their key frame. A first sample decodes this many packets past
# the key frame, and a more careful one the second number.
_PAST_KEY = 3
_LONGEST_LEAD = 24


@dataclass(kw_only=True)
class Sample:
    """What came of decoding the start of a video, or all of it."""

    codec: str = ""
    first: "VideoFrame | None" = None
    frames: int = 0  # that were decoded
    expected: int = 0  # the frames that their packets promised
    whole: bool = False  # every packet was decoded
    cut: bool = False  # the first packet is no key frame
    strict: bool = True  # see `ffmpeg.decode`
    stored_bits: int = 0  # see `Pixels.of`
    one_per_packet: bool = False  # in the whole video, each packet gives exactly one frame
    frame_rate: float | None = None  # of the whole video

    @property
    def lost(self) -> int:
        return self.expected - self.frames


def count_frames(location: Location) -> tuple[int, Sample]:
    """The number of frames, and a sample that holds the first of them."""
    with ffmpeg.opened(location) as container:
        stream = video_stream(location, container)
        census = take_census(location, container, stream)
    if census.broken:
        raise InputError(f"{location} is truncated or damaged; copy or write it again")
    sample = partial(_sample, location, strict=True, frame_rate=census.frame_rate)
    if census.open_h264:
        # Such a stream may also release frames from before its start. A strict decoder takes
        # that for damage, so this stream is left to one that marks the frames it had to repair.
        try:
            sample(keys=2, past=_LONGEST_LEAD)
        except ffmpeg.library(location).InvalidDataError:
            sample = partial(sample, strict=False)
    start = sample(keys=1 if census.exact else None)
    one_each = census.exact and census.frames == census.packets
    start.one_per_packet = one_each and not (census.open_h264 or start.cut or start.lost)
    if start.whole:
        return start.frames, start
    if start.first is not None and not start.lost and not start.cut:
        return census.frames, start
    # A cut costs frames only at the start. If two longer samples lack the same number, that is all
    # that the whole video lacks. If not, only decoding all of it can count them.
    start = sample(keys=2, past=_LONGEST_LEAD)
    longer = start if start.whole else sample(keys=3, past=_LONGEST_LEAD)
    if longer.whole:
        return longer.frames, longer
    if start.first is not None and start.lost == longer.lost:
        return census.frames - longer.lost, longer
    everything = sample(keys=None)
    return everything.frames, everything


def video_stream(location: Location, container: "InputContainer") -> "VideoStream":
    stream = ffmpeg.moving_stream(container)
    if stream is None:
        raise InputError(f"{location} has sound or data but no video; pass a video")
    if stream.codec_context is None:
        raise ffmpeg.unsupported(location)
    return stream


def _sample(
    location: Location,
    keys: int | None,
    past: int = _PAST_KEY,
    *,
    strict: bool,
    frame_rate: float | None,
) -> Sample:
    """Decode until `past` packets follow key frame number `keys`. With None, decode everything."""
    sample = Sample(strict=strict, frame_rate=frame_rate)
    with ffmpeg.opened(location) as container:
        stream = video_stream(location, container)
        sample.codec = stream.codec_context.name
        decoder_threads.in_turn(stream)
        packets = _start(container, stream, sample, keys, past)
        for frame in ffmpeg.decode(stream, packets, strict=strict):
            sample.frames += 1
            if sample.first is None:
                sample.first = frame
    return sample


def _start(
    container: "InputContainer", stream: "VideoStream", sample: Sample, keys: int | None, past: int
) -> Iterator["Packet"]:
    """The packets that `_sample` decodes. What they promise is noted in `sample`."""
    codec, shown = stream.codec_context, Bitstream(stream).frames
    if codec.name not in _OPEN_GROUPS and keys == 1:
        past = 0
    seen, key_time = 0, None
    for number, packet in enumerate(ffmpeg.packets(container, stream)):
        if not number:
            sample.cut = not packet.is_keyframe and not codec.codec.intra_only
            if pixels.widens(codec):
                sample.stored_bits = headers.stored_bits(bytes(packet))
        if keys is None or seen < keys:
            seen, key_time = seen + packet.is_keyframe, packet.pts
        elif sample.expected and (None in (key_time, packet.pts) or packet.pts >= key_time):
            past -= 1
        if past < 0:
            return
        sample.expected += shown(packet) or 0
        yield packet
    sample.whole = True
