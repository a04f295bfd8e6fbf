"""Opens one file with FFmpeg, and decodes its packets.

FFmpeg is given that file's bytes and nothing else, so a file cannot make it open another file or
contact a host, as a playlist would.
"""

import errno
import math
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain
from types import ModuleType, SimpleNamespace
from typing import TYPE_CHECKING, Any

from streamsor.common.errors import InputError, require
from streamsor.formats.ffmpeg.bitstream import Bitstream
from streamsor.storage.location import Location

if TYPE_CHECKING:
    from av import Packet, VideoFrame, VideoStream
    from av.container import InputContainer


# These demuxers open the files or URLs that their input names.
_FOLLOW_NAMES = "avisynth concat dash hls image2 imf lavfi rtp rtsp sap sdp vapoursynth vobsub"
# These would draw a text file as pictures.
_DRAW_TEXT = "adf bin idf svg_pipe tty xbin xbm_pipe xpm_pipe"
# FFmpeg takes these for video, but it rescales their values or finds only some of their frames.
_MISREAD = "fits ico pam_pipe pbm_pipe pfm_pipe pgm_pipe pgmyuv_pipe ppm_pipe tiff_pipe"
_BARRED = frozenset(f"{_FOLLOW_NAMES} {_DRAW_TEXT} {_MISREAD}".split())


def library(location: Location) -> ModuleType:
    return require("av", "video", f"Reading the video {location}")


def unsupported(location: Location) -> InputError:
    return InputError(
        f"{location} uses a codec, or a feature of one, that the installed PyAV cannot decode. "
        "Export it from the software that wrote it, for example as FFV1 or TIFF."
    )


@contextmanager
def opened(
    location: Location, *, most: float = math.inf, **options: str
) -> Iterator["InputContainer"]:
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

        # The name is withheld. FFmpeg would guess the format from its suffix, and would quote a
        # URL's token in its errors.
        nameless = SimpleNamespace(read=read, seek=seek, tell=file.tell, name="")
        # Tags need not be UTF-8. PyAV had to be told so until version 19, which dropped the option.
        told = int(av.__version__.partition(".")[0]) < 19
        lenient: dict[str, Any] = {"metadata_errors": "replace"} if told else {}
        with av.open(nameless, "r", container_options=options, **lenient) as container:
            yield container


def moving_stream(container: "InputContainer") -> "VideoStream | None":
    """The first video stream that is not cover art or a poster, or None."""
    covers = ("attached_pic", "timed_thumbnails")
    streams = [
        stream
        for stream in container.streams.video
        if not any(stream.disposition & type(stream.disposition)[name] for name in covers)
    ]
    # A poster may also be a track of one frame, as it is in an AVIF sequence.
    return min(streams, key=lambda stream: stream.frames == 1, default=None)


def packets(container: "InputContainer", stream: "VideoStream") -> Iterator["Packet"]:
    """The stream's packets, without the empty ones of skipped frames, which would end decoding."""
    return (packet for packet in container.demux(stream) if packet.size)


def decode(
    stream: "VideoStream", packets: Iterable["Packet"], *, strict: bool = True
) -> Iterator["VideoFrame"]:
    """The frames in `packets`. A `strict` decoder raises an error wherever it would hide damage.

    A stream that was cut begins with packets that refer to frames from before the cut: those
    before its first key frame, and those that follow an open key frame but are shown before it.
    Their errors are no damage.
    """
    import av

    codec = stream.codec_context
    key = None  # the first key frame's packet
    shown = False  # whether any frame has come out yet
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


def _precedes_cut(
    stream: "VideoStream", packet: "Packet", key: "Packet | None", *, shown: bool
) -> bool:
    """Whether this packet may refer to a frame from before the file's start."""
    if key is None:
        return not shown
    if packet is key or not (bitstream := Bitstream(stream)).is_open(key):
        return False
    if None in (packet.pts, key.pts):
        return bitstream.codec == "hevc" and not shown
    return packet.pts < key.pts
