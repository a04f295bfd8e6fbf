"""Hands one file to FFmpeg, and nothing else: no playlist, no other file and no host."""

import errno
import math
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain
from types import SimpleNamespace
from typing import Any

from streamsor.common.errors import InputError, require
from streamsor.formats.video.bitstream import Bitstream
from streamsor.storage.location import Location

_FOLLOW_NAMES = "avisynth concat dash hls image2 imf lavfi rtp rtsp sap sdp vapoursynth vobsub"
_DRAW_TEXT = "adf bin idf svg_pipe tty xbin xbm_pipe xpm_pipe"
# FFmpeg takes these for video, but it rescales their values or finds only some of their frames.
_MISREAD = "fits ico pam_pipe pbm_pipe pfm_pipe pgm_pipe pgmyuv_pipe ppm_pipe tiff_pipe"
_BARRED = frozenset(f"{_FOLLOW_NAMES} {_DRAW_TEXT} {_MISREAD}".split())


def library(location: Location) -> Any:
    return require("av", "video", f"Reading the video {location}")


def unsupported(location: Location) -> InputError:
    return InputError(
        f"{location} uses a codec, or a feature of one, that the installed PyAV cannot decode. "
        "Export it from the software that wrote it, for example as FFV1 or TIFF."
    )


@contextmanager
def opened(location: Location, *, most: float = math.inf, **options: str) -> Iterator[Any]:
    """The file's container, which ends once `most` bytes are read. `options` go to the demuxer."""
    av = library(location)
    options["format_whitelist"] = ",".join(av.formats_available - _BARRED)
    options["protocol_whitelist"] = "none"
    with location.open(buffered=True) as file:
        length = file.seek(0, os.SEEK_END)
        file.seek(0)

        def read(size: int) -> bytes:
            nonlocal most
            most -= size
            return file.read(size) if most >= 0 else b""

        def seek(offset: int, whence: int) -> int:
            # A demuxer may look for an index anywhere, and expects an error code outside the file.
            outside = whence == os.SEEK_SET and not 0 <= offset < max(2 * length, 2**32)
            return -errno.EINVAL if outside else file.seek(offset, whence)

        # FFmpeg would go by a name's suffix, and would quote a URL's token in its errors.
        nameless = SimpleNamespace(read=read, seek=seek, tell=file.tell, name="")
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
    """The frames in `packets`. A `strict` decoder raises an error wherever it would hide damage.

    A stream that was cut begins with packets that refer to frames from before the cut: those
    before its first key frame, and those that follow an open key frame but are shown before it.
    Their errors are no damage.
    """
    import av

    codec, key, shown = stream.codec_context, None, False
    codec.options = {"err_detect": "explode"} if strict else {}
    for packet in chain(packets, [None]):
        if key is None and packet is not None and packet.is_keyframe:
            key = packet
        try:
            frames = codec.decode(packet)
        except av.FFmpegError:
            if packet is None or not _precedes_cut(stream, packet, key, shown=shown):
                raise
            continue
        if not strict and any(frame.is_corrupt for frame in frames):
            raise av.InvalidDataError(errno.EILSEQ, "a frame is corrupt")
        shown = shown or bool(frames)
        yield from frames


def _precedes_cut(stream: Any, packet: Any, key: Any, *, shown: bool) -> bool:
    if key is None:
        return not shown
    if packet is key or not (bitstream := Bitstream(stream)).is_open(key):
        return False
    if None in (packet.pts, key.pts):
        return bitstream.codec == "hevc" and not shown
    return packet.pts < key.pts
