"""Video files, through PyAV."""

import math
import os
import re
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any

from streamsor.common.errors import InputError, MissingExtraError
from streamsor.common.types import Array
from streamsor.formats.images import signatures
from streamsor.formats.video import animation
from streamsor.formats.video import file as video_file
from streamsor.formats.video import frames as video_frames
from streamsor.formats.video.pixels import Pixels, Turn
from streamsor.formats.video.sequence import Sequential
from streamsor.sources.catalog import Catalog, Entry, single
from streamsor.storage.location import Location

_DECODER_FRAMES = 24  # references and frames in flight
_PROBED_BYTES = 2**27  # a wrong guess at the format may search a whole file for a frame
_PROGRAM_STREAM = re.compile(rb"\0\0\x01\xba[\x21-\x7f]")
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
    """Each packet starts with a G and has a payload or a header, which a G there would deny."""
    return len(marks) > 2 and set(marks) == set(b"G") and all(flag & 0x30 for flag in flags)


def recognises(location: Location, head: bytes) -> bool:
    """Whether this file, which starts with `head`, is a video or an animation."""
    kind = signatures.image_kind(head)
    if kind is None and _is_container(head):
        return True
    if animation.recognises(location, head):
        return True
    # FFmpeg's probe also guesses at raw streams, and opens single images. Two frames of one size
    # that decode without an error settle the matter.
    try:
        with video_file.opened(location, most=_PROBED_BYTES) as container:
            stream = video_file.moving_stream(container)
            strict = stream.codec_context.name != "h264"  # whose cuts look like damage
            frames = video_file.decode(stream, video_file.packets(container, stream), strict=strict)
            first, second = islice(frames, 2)
            return (first.height, first.width) == (second.height, second.width)
    except MissingExtraError:
        return kind == "gif" or head[4:12] == b"ftypavis" or animation.announced(location, head)
    except (OSError, MemoryError) as error:
        if not isinstance(error, video_file.library(location).FFmpegError):
            raise
    except Exception:
        pass
    return animation.announced(location, head)


def catalog(location: Location) -> Catalog:
    with location.open(buffered=True) as file:
        head = file.read(4096)
        if head.startswith(signatures.PNG):  # FFmpeg would blame a feature that it lacks
            file.seek(max(file.seek(0, os.SEEK_END) - 2**16, 0))
            if b"IEND" not in file.read():
                raise InputError(f"{location} is truncated or damaged; copy or write it again")
    source: Sequential
    if animation.recognises(location, head):
        source = animation.Animation(location, head)
    else:
        with _explaining(location):
            source = _Video(location)
    return single(str(location), "video", Entry.array(source.shape, source.dtype, lambda: source))


@contextmanager
def _explaining(location: Location) -> Iterator[None]:
    """FFmpeg's errors tell what it lacks from what the file lacks."""
    errors = video_file.library(location).error
    try:
        yield
    except (
        errors.PatchWelcomeError,
        errors.DecoderNotFoundError,
        errors.ExperimentalError,
        errors.NotImplementedError,
    ) as error:
        raise video_file.unsupported(location) from error
    except (errors.InvalidDataError, errors.EOFError) as error:
        raise InputError(
            f"{location} is truncated or damaged ({error.strerror}); copy or write it again"
        ) from error


class _Video(Sequential):
    def __init__(self, location: Location):
        frames, sample = video_frames.survey(location)
        if (first := sample.first) is None:
            raise InputError(
                f"{location} has no frame that can be decoded. If it was cut from a longer video, "
                "cut it again from a key frame."
            )
        turn = Turn.of(first)
        self.turn, self.pixels = turn or Turn(), Pixels.of(first.format, sample.stored_bits)
        self.format_name, self.stored_bits = first.format.name, sample.stored_bits
        self.strict = sample.strict
        frame = self.values(first)[0].shape
        super().__init__(location, (frames, *frame), self.pixels.dtype)
        self.traits.layout = f"{sample.codec}, {first.format.name}"
        self.traits.overhead = _DECODER_FRAMES * math.prod(frame) * self.dtype.itemsize
        if turn is None:
            self.traits.notes += (
                "the video is flagged to be shown at a slant, but is read as stored",
            )
        if sample.cut and not first.key_frame:
            self.traits.notes += (
                "the video does not start on a key frame, so its first frames are incomplete",
            )
        plain = self.pixels.bits in (8, 16) and self.dtype.kind == "u" and not first.format.is_bayer
        self.traits.revision = int(not plain or self.turn != Turn())

    def decode(self) -> Generator[Any]:
        with _explaining(self.location), video_file.opened(self.location) as container:
            stream = video_file.moving_stream(container)
            packets = video_file.packets(container, stream)
            yield from video_file.decode(stream, packets, strict=self.strict)

    def values(self, frame: Any) -> tuple[Array, int]:
        name = frame.format.name
        if name != self.format_name and not self.pixels.holds(
            Pixels.of(frame.format, self.stored_bits)
        ):
            raise self.uneven(f"changes its pixel format from {self.format_name} to {name}")
        values, shift = self.pixels.values(frame)
        return self.turn.apply(values), shift
