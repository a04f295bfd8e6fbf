"""Tells whether a file is a video or an animation, by its first bytes or by decoding two frames."""

import re
from itertools import islice

from streamsor.common.errors import MissingExtraError
from streamsor.formats.ffmpeg import container as ffmpeg
from streamsor.formats.images import headers
from streamsor.formats.video import animation
from streamsor.storage.location import Location

# If FFmpeg guesses a wrong format, it may search a whole file for a frame. This is its limit.
_PROBED_BYTES = 2**27
_PROGRAM_STREAM = re.compile(rb"\0\0\x01\xba[\x21-\x7f]")
# The starts of Matroska, Ogg, FLV, ASF, Y4M, IVF, MXF, NUT, RealMedia and SER.
_CONTAINERS = (
    *(b"\x1aE\xdf\xa3", b"OggS", b"FLV\x01", b"0&\xb2u", b"YUV4MPEG", b"DKIF"),
    *(b"\x06\x0e\x2b\x34\x02\x05", b"nut/multimedia", b".RMF\0", b"LUCAM-RECORDER"),
)


def _is_container(head: bytes) -> bool:
    """Whether a file starts like a video, even if FFmpeg is absent or cannot open it."""
    return (
        head.startswith(_CONTAINERS)
        or _PROGRAM_STREAM.match(head) is not None
        or head[4:8] in (b"ftyp", b"moov", b"mdat", b"wide", b"free")
        or (head.startswith(b"RIFF") and head[8:12] == b"AVI ")
        or _is_transport_stream(head[0::188], head[3::188])
        or _is_transport_stream(head[4::192], head[7::192])
    )


def _is_transport_stream(marks: bytes, flags: bytes) -> bool:
    """Whether packets of MPEG-TS start at `marks`, given the fourth byte of each as `flags`.

    Each packet starts with a G, and flags a payload or a header. A G as the flags has neither bit,
    so a file of nothing but Gs does not pass.
    """
    return len(marks) > 2 and set(marks) == set(b"G") and all(flag & 0x30 for flag in flags)


def recognises(location: Location, head: bytes) -> bool:
    """Whether this file, which starts with `head`, is a video or an animation."""
    kind = headers.image_kind(head)
    if kind is None and _is_container(head):
        return True
    if animation.recognises(location, head):
        return True
    # FFmpeg's probe also guesses at raw streams, and opens single images. Two frames of one size
    # that decode without an error settle the matter.
    try:
        with ffmpeg.opened(location, most=_PROBED_BYTES) as container:
            stream = ffmpeg.moving_stream(container)
            if stream is None:
                return animation.announced(location, head)
            strict = stream.codec_context.name != "h264"  # in H.264, a cut looks like damage
            frames = ffmpeg.decode(stream, ffmpeg.packets(container, stream), strict=strict)
            first, second = islice(frames, 2)
            return (first.height, first.width) == (second.height, second.width)
    except MissingExtraError:
        return kind == "gif" or head[4:12] == b"ftypavis" or animation.announced(location, head)
    except (OSError, MemoryError) as error:
        if not isinstance(error, ffmpeg.library(location).FFmpegError):
            raise
    except Exception:  # whatever else goes wrong, FFmpeg has not found a video
        pass
    return animation.announced(location, head)
