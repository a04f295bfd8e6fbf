"""The catalog of a video or an animation, and the source that decodes a video with FFmpeg."""

import math
import os
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from itertools import islice
from typing import TYPE_CHECKING

from streamsor.common.errors import InputError
from streamsor.common.types import Array
from streamsor.formats.ffmpeg import container as ffmpeg
from streamsor.formats.ffmpeg import decoder_threads
from streamsor.formats.ffmpeg.pixels import Pixels, Turn
from streamsor.formats.images import headers
from streamsor.formats.labels.pictures import pictures_labeller
from streamsor.formats.video import animation
from streamsor.formats.video.counting import count_frames, video_stream
from streamsor.formats.video.sequence import Sequential
from streamsor.sources.catalog import Catalog, Entry, single
from streamsor.sources.source import Source
from streamsor.storage.location import Location

if TYPE_CHECKING:
    from av import VideoFrame


_DECODER_FRAMES = 24  # the frames that a decoder may hold, as references or unfinished


def catalog(location: Location) -> Catalog:
    with location.open(buffered=True) as file:
        head = file.read(4096)
        # For a truncated PNG, FFmpeg would blame a feature that it lacks, so its end is sought.
        if head.startswith(headers.PNG):
            file.seek(max(file.seek(0, os.SEEK_END) - 2**16, 0))
            if b"IEND" not in file.read():
                raise InputError(f"{location} is truncated or damaged; copy or write it again")
    source: Source
    if animation.recognises(location, head):
        source = animation.Animation(location, head)
    else:
        with _explaining(location):
            source = _Video(location)
    return single(str(location), "video", Entry.array(source.shape, source.dtype, lambda: source))


@contextmanager
def _explaining(location: Location) -> Iterator[None]:
    """Turn FFmpeg's errors into ours, which tell an unsupported codec from a damaged file."""
    errors = ffmpeg.library(location).error
    try:
        yield
    except (
        errors.PatchWelcomeError,
        errors.DecoderNotFoundError,
        errors.ExperimentalError,
        errors.NotImplementedError,
    ) as error:
        raise ffmpeg.unsupported(location) from error
    # An external error comes from a library that a decoder uses, such as zlib for PNG.
    except (errors.InvalidDataError, errors.EOFError, errors.ExternalError) as error:
        raise InputError(
            f"{location} is truncated or damaged ({error.strerror}); copy or write it again"
        ) from error


class _Video(Sequential["VideoFrame"]):
    def __init__(self, location: Location):
        frames, sample = count_frames(location)
        if (first := sample.first) is None:
            raise InputError(
                f"{location} has no frame that can be decoded. If it was cut from a longer video, "
                "cut it again from a key frame."
            )
        turn = Turn.of(first)
        self.turn = turn or Turn()
        self.pixels = Pixels.of(first.format, sample.stored_bits)
        self.format_name = first.format.name
        self.stored_bits = sample.stored_bits
        self.strict = sample.strict
        self.codec = sample.codec
        self.one_per_packet = sample.one_per_packet
        frame = self.values(first)[0].shape
        super().__init__(location, (frames, *frame), self.pixels.dtype)
        self.traits.layout = f"{sample.codec}, {first.format.name}"
        self.traits.labeller = pictures_labeller(self.shape, sample.frame_rate)
        self.traits.overhead = _DECODER_FRAMES * math.prod(frame) * self.dtype.itemsize
        if turn is None:
            self.traits.notes += (
                "the video is flagged to be shown at a slant, but is read as stored",
            )
        if sample.cut and not first.key_frame:
            self.traits.notes += (
                "the video does not start on a key frame, so its first frames are incomplete",
            )
        # Revision 0 read only upright frames of 8 or 16 bits as they are read here.
        plain = self.pixels.bits in (8, 16) and self.dtype.kind == "u" and not first.format.is_bayer
        self.traits.revision = int(not plain or self.turn != Turn())

    def decode(self, threads: int) -> Generator["VideoFrame"]:
        given: int | None = 0
        if threads > 1 and self.one_per_packet and decoder_threads.can_overlap(self.codec):
            with _explaining(self.location), ffmpeg.opened(self.location) as container:
                stream = video_stream(self.location, container)
                packets = ffmpeg.packets(container, stream)
                given = yield from decoder_threads.overlapped(stream, packets, threads)
            if given is None:
                return
        # After any doubt, a decoder that takes one frame at a time starts again and has the say.
        with _explaining(self.location), ffmpeg.opened(self.location) as container:
            stream = video_stream(self.location, container)
            decoder_threads.in_turn(stream, threads)
            packets = ffmpeg.packets(container, stream)
            yield from islice(ffmpeg.decode(stream, packets, strict=self.strict), given, None)

    def values(self, frame: "VideoFrame") -> tuple[Array, int]:
        name = frame.format.name
        if name != self.format_name and not self.pixels.holds(
            Pixels.of(frame.format, self.stored_bits)
        ):
            raise self.uneven(f"changes its pixel format from {self.format_name} to {name}")
        values, shift = self.pixels.values(frame)
        return self.turn.apply(values), shift
