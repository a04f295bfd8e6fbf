"""Video files, through PyAV. Frames depend on earlier ones, so a pass decodes them in order."""

import math
import threading
from collections.abc import Generator
from itertools import islice
from typing import Any

import numpy as np

from streamsor._errors import InputError
from streamsor._types import Array, Box, box_shape
from streamsor.sources import video_file
from streamsor.sources.base import Buffers, Source, check_limits
from streamsor.sources.catalog import Catalog, Entry, single
from streamsor.sources.location import Location

_DECODER_FRAMES = 24  # references and frames in flight
_STILL_BRANDS = (b"avif", b"heic", b"heix", b"mif1")


def is_video(head: bytes) -> bool:
    """Only real containers are handed to FFmpeg, which would also follow a playlist."""
    starts = (b"\x1aE\xdf\xa3", b"OggS", b"FLV\x01", b"GIF8", b"\0\0\x01\xba", b"0&\xb2u", b"YUV4M")
    return (
        head.startswith(starts)
        or head[4:8] in (b"ftyp", b"moov", b"mdat", b"wide", b"free")
        or (head.startswith(b"RIFF") and head[8:12] == b"AVI ")
        or head[0:377:188] == b"GGG"  # the packets of an MPEG transport stream
    )


def recognises(location: Location, head: bytes) -> bool:
    """Whether this file, which starts with `head`, is a video or an animation."""
    if is_video(head) and not head.startswith(b"GIF8") and head[8:12] not in _STILL_BRANDS:
        return True
    try:
        with video_file.opened(location) as container:
            stream = video_file.moving_stream(container)
            frames = video_file.decode(stream, video_file.packets(container, stream))
            first, second = islice(frames, 2)
            return (first.height, first.width) == (second.height, second.width)
    except Exception:
        return False


def catalog(location: Location) -> Catalog:
    source = _Video(location)
    return single(str(location), "video", Entry.array(source.shape, source.dtype, lambda: source))


def _open(location: Location) -> Any:
    return video_file.opened(location)


def _count_frames(container: Any, stream: Any) -> int | None:
    """Count packets, which decodes nothing. None if the file holds less than it declares."""
    stored = shown = 0
    end = 0.0
    for packet in container.demux():
        if packet.size and packet.stream is stream:
            if packet.is_corrupt:
                return None
            stored, shown = stored + 1, shown + (not packet.is_discard)
        if (time := packet.dts if packet.pts is None else packet.pts) is not None:
            end = max(end, float((time + (packet.duration or 0)) * packet.time_base))
    # FFmpeg ends a truncated file quietly. MP4 declares its frames, and these two a duration.
    name, slack = container.format.name, 0.25 + 2 * end / max(stored, 1)
    if "mp4" in name and stored < stream.frames:
        return None
    if name.startswith(("matroska", "avi")) and end + slack < (container.duration or 0) / 1e6:
        return None
    return shown


class _Video(Source):
    sequential = latent = rows_only = True

    def __init__(self, location: Location):
        with _open(location) as container:
            if not container.streams.video:
                raise InputError(f"{location} has sound or data but no video; pass a video")
            stream = container.streams.video[0]
            codec = stream.codec_context
            frames = _count_frames(container, stream)
            if frames is None:
                raise InputError(f"{location} is truncated or damaged; copy or write it again")
            deep = codec.format.components[0].bits > 8
            grey = codec.format.name.startswith(("gray", "mono"))
            shape = (frames, codec.height, codec.width)
            self.layout = f"{codec.name}, {codec.format.name}"
        self.pixels = ("gray16le" if deep else "gray") if grey else ("rgb48le" if deep else "rgb24")
        frame, dtype = shape[1:] if grey else (*shape[1:], 3), np.dtype("u2" if deep else "u1")
        check_limits(str(location), (shape[0], *frame), dtype, (1, *frame))
        super().__init__(str(location), (shape[0], *frame), dtype, (1, *frame))
        self.location, self.files, self.frame_axis = location, location.files, 0
        self.overhead = _DECODER_FRAMES * math.prod(frame) * dtype.itemsize
        self.__setstate__({})

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_frames": None, "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._lock, self._next = threading.Lock(), 0
        self._frames: Generator[Any] | None = None

    def _decode(self) -> Generator[Any]:
        with _open(self.location) as container:
            stream = container.streams.video[0]
            stream.codec_context.options = {"err_detect": "explode"}  # do not paint over damage
            yield from container.decode(stream)

    def read(self, box: Box, buffers: Buffers) -> Array:
        out = buffers.get("band", box_shape(box), self.dtype)
        with self._lock:
            if self._frames is None or box[0].start < self._next:
                self._frames, self._next = self._decode(), 0
            while self._next < box[0].stop:
                if (frame := next(self._frames, None)) is None:
                    raise self._uneven(f"ends after {self._next} of its {self.shape[0]} frames")
                if (frame.height, frame.width) != self.shape[1:3]:
                    raise self._uneven(f"changes size at frame {self._next}")
                if self._next >= box[0].start:
                    out[self._next - box[0].start] = frame.to_ndarray(format=self.pixels)[box[1:]]
                self._next += 1
            if self._next == self.shape[0] and next(self._frames, None) is not None:
                raise self._uneven(f"holds more than the {self.shape[0]} frames that it lists")
        return out

    def _uneven(self, what: str) -> InputError:
        return InputError(f"{self.name} {what}. Encode it again, for example with ffmpeg.")

    def release(self) -> None:
        self._frames = None

    def stamp(self) -> str | None:
        return self.location.stamp()
