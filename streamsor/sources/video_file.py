"""Hands one file to FFmpeg, and nothing else: no playlist, no other file and no host."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

from streamsor._errors import require
from streamsor.sources.location import Location

_FOLLOW_NAMES = "avisynth concat dash hls image2 imf lavfi rtp rtsp sap sdp vapoursynth vobsub"
_DRAW_TEXT = "adf bin idf svg_pipe tty xbin xbm_pipe xpm_pipe"
# FFmpeg takes these for video, but it rescales their values or finds only some of their frames.
_MISREAD = "fits ico pam_pipe pbm_pipe pfm_pipe pgm_pipe pgmyuv_pipe ppm_pipe tiff_pipe"
_BARRED = frozenset(f"{_FOLLOW_NAMES} {_DRAW_TEXT} {_MISREAD}".split())


def library(location: Location) -> Any:
    return require("av", "video", f"Reading the video {location}")


@contextmanager
def opened(location: Location, **options: str) -> Iterator[Any]:
    """The file's container. `options` go to FFmpeg's demuxer."""
    av = library(location)
    options["format_whitelist"] = ",".join(av.formats_available - _BARRED)
    options["protocol_whitelist"] = "none"
    with location.open(buffered=True) as file:
        # FFmpeg would go by a name's suffix, and would quote a URL's token in its errors.
        nameless = SimpleNamespace(read=file.read, seek=file.seek, tell=file.tell, name="")
        with av.open(
            nameless, "r", container_options=options, metadata_errors="replace"
        ) as container:
            yield container


def moving_stream(container: Any) -> Any:
    """The first video stream that is not cover art or a poster, or None."""
    covers = ("attached_pic", "timed_thumbnails")
    streams = [
        stream
        for stream in container.streams.video
        if not any(stream.disposition & type(stream.disposition)[name] for name in covers)
    ]
    # A poster may also be a track of one frame, as it is in an AVIF sequence.
    return min(streams, key=lambda stream: stream.frames == 1, default=None)


def packets(container: Any, stream: Any) -> Iterator[Any]:
    """The stream's packets. An empty one marks a skipped frame, and would stop a decoder."""
    return (packet for packet in container.demux(stream) if packet.size)


def decode(stream: Any, packets: Iterable[Any], *, strict: bool = True) -> Iterator[Any]:
    """The frames in `packets`. A `strict` decoder raises an error where it would hide damage."""
    from av import FFmpegError

    codec, started = stream.codec_context, False
    if strict:
        codec.options = {"err_detect": "explode"}
    for packet in packets:
        started = started or packet.is_keyframe
        try:
            frames = codec.decode(packet)
        except FFmpegError:
            if started:
                raise
            continue  # A stream that was cut begins with packets whose key frame is gone.
        started = started or bool(frames)
        yield from frames
    yield from codec.decode(None)
