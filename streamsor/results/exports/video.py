"""A video: H.264 in MP4 to watch, or FFV1 in Matroska to keep."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import Any

import numpy as np

from streamsor.common.errors import InputError, require
from streamsor.common.labels import Labels
from streamsor.common.text import format_shape, printable
from streamsor.common.types import Array, Box, DType
from streamsor.matrix.framing import Framing
from streamsor.results.exports.levels import choose_levels
from streamsor.results.exports.pictures import Pictures, check_real, pictures_of, refusal
from streamsor.results.exports.pieces import Maker, arranged, room_for
from streamsor.results.labelled import Labelled
from streamsor.results.outputs.output import Output

_USUAL_RATE, _COMPONENT_RATE = 25, 1
_SLOWEST, _FASTEST = 0.01, 1000  # frames a second; Matroska counts time in milliseconds
_LEAST_BYTES = 8 * 2**20  # that any encoder takes
_BT601, _LIMITED_RANGE = 6, 1  # FFmpeg's numbers for what its scaler makes of RGB
# By the bits of a level and the number of colours: the pixel format of an array, and FFV1's.
_PIXELS = {
    (8, 1): ("gray", "gray"),
    (16, 1): ("gray16le", "gray16le"),
    (8, 3): ("rgb24", "bgr0"),
    (16, 3): ("rgb48le", "gbrp16le"),
    (8, 4): ("rgba", "bgra"),
    (16, 4): ("rgba64le", "rgba64le"),
}


@dataclass(frozen=True, kw_only=True)
class _Encoder:
    name: str
    options: dict[str, str] = field(default_factory=dict)
    longest_side: int
    pixel_bytes: int  # the memory that it takes for each pixel of one frame
    thread_bytes: int = 0  # and for each further thread
    sentences: tuple[str, ...] = ()

    def nbytes(self, pixels: int, threads: int) -> int:
        return _LEAST_BYTES + pixels * (self.pixel_bytes + self.thread_bytes * (threads - 1))


_X264 = {"crf": "18", "preset": "veryfast"}
# A mask takes a quarter of the time like this, and comes out closer, in a file that is still small.
_X264_FOR_MASKS = {"preset": "ultrafast", "coder": "1"}
# In each list, the first that is installed and fits the budget is taken.
_ENCODERS = {
    "mkv": [_Encoder(name="ffv1", options={"coder": "1"}, longest_side=16000, pixel_bytes=48)],
    "mp4": [
        _Encoder(
            name="libx264", options=_X264, longest_side=16384, pixel_bytes=140, thread_bytes=20
        ),
        # Without looking ahead, it holds few frames, and makes a somewhat larger file.
        _Encoder(
            name="libx264",
            options=_X264 | {"tune": "zerolatency"},
            longest_side=16384,
            pixel_bytes=40,
        ),
        _Encoder(name="libopenh264", longest_side=4096, pixel_bytes=40),
        _Encoder(
            name="mpeg4",
            options={"qmin": "2", "qmax": "2"},
            longest_side=8190,
            pixel_bytes=40,
            sentences=(
                "This FFmpeg has no H.264 encoder, so the video is MPEG-4 Part 2, which VLC plays "
                "but browsers do not.",
            ),
        ),
    ],
}


def check(format: str, name: str, framing: Framing, dtype: DType) -> int:
    check_real(name, framing, dtype, "a video")
    pictures = pictures_of(framing)
    if pictures is None:
        raise refusal(name, "a video", "its rows are no pictures", ".csv or .npy")
    if pictures.depth:
        reason = f"its frames of {format_shape(framing.frame_shape)} are volumes"
        raise refusal(name, "a video", reason, ".tif or .npy")
    leanest = _installed(format)[-1]
    longest = leanest.longest_side
    if max(framing.shape[axis] for axis in pictures.plane) > longest:
        reason = f"its pictures have a side of more than {longest} pixels"
        raise refusal(name, "a video", reason, ".tif or .npy")
    return leanest.nbytes(pictures.length(pictures.plane), 1) + _frame_room(pictures, dtype)


def write(maker: Maker, output: Output, path: str, part: Labelled) -> list[str]:
    av, lossless = _library(), output.format == "mkv"
    pictures = pictures_of(Framing(shape=part.values.shape, frame_axes=part.frame_axes))
    assert pictures is not None
    axes = pictures.plane + pictures.colours
    values = arranged(part, pictures.order(pictures.time, axes))
    shape = values.shape[-len(axes) :]
    encoder, threads = _fitting(maker, output.format, pictures, values.dtype)
    if encoder.name == "libx264" and values.dtype.kind == "b":
        encoder = replace(encoder, options=encoder.options | _X264_FOR_MASKS)
    maker = replace(maker, reserved=encoder.nbytes(shape[0] * shape[1], threads))
    levels = choose_levels(maker, part, values, bits=16 if lossless else 8)
    rate, on_rate = _rate(part, pictures)
    canvas = _Canvas.of(shape, pictures, part.labels, lossless=lossless)
    given, kept = _PIXELS[levels.bits, canvas.colours]
    stored = kept if lossless else "yuv420p"
    sentences = [*levels.sentences, *pictures.sentences(part.labels), *canvas.sentences]

    def make(box: Box, piece: Array) -> list[Any]:
        scaler, frames = av.video.reformatter.VideoReformatter(), []
        for index in np.ndindex(piece.shape[: -len(axes)]):
            picture = canvas.place(levels.of(canvas.shown(piece[index])))
            frames.append(
                scaler.reformat(av.VideoFrame.from_ndarray(picture, given), format=stored)
            )
        return frames

    def take(pieces: Iterator[list[Any]]) -> None:
        # FFmpeg would take a colon in a bare path for the end of a protocol's name.
        options = {} if lossless else {"movflags": "+faststart"}
        kind = "matroska" if lossless else "mp4"
        with av.open(f"file:{path}", "w", format=kind, container_options=options) as container:
            container.metadata["comment"] = " ".join(sentences)
            stream = container.add_stream(encoder.name, rate, options=dict(encoder.options))
            _configure(stream.codec_context, canvas, stored, rate, threads)
            _encode(container, stream, pieces)

    try:
        maker.walk(values, make, take, whole_axes=len(axes), entry_bytes=_entry_bytes(values.dtype))
    except av.FFmpegError as error:
        if isinstance(error, OSError):
            raise
        raise InputError(
            f"FFmpeg's {encoder.name} cannot write frames of {format_shape(shape)} to "
            f"{output.name}: {printable(error.strerror)}. Choose an output that ends in .tif."
        ) from error
    return [*sentences, *on_rate, *encoder.sentences]


def _configure(codec: Any, canvas: "_Canvas", pixels: str, rate: Fraction, threads: int) -> None:
    codec.height, codec.width, codec.pix_fmt = canvas.height, canvas.width, pixels
    codec.time_base, codec.thread_count = 1 / rate, threads
    if codec.name == "ffv1":
        # Version 3 has checksums, and slices for threads to share. Those need room.
        roomy = min(canvas.height, canvas.width) >= 16
        codec.options = {**codec.options, "level": "3" if roomy else "1"}
        return
    codec.thread_type = "SLICE" if "tune" in codec.options else "AUTO"
    codec.colorspace, codec.color_range = _BT601, _LIMITED_RANGE
    if codec.name == "libopenh264":  # it has no setting for a constant quality
        codec.bit_rate = min(max(int(canvas.height * canvas.width * rate / 2), 10**5), 10**8)


def _encode(container: Any, stream: Any, pieces: Iterator[list[Any]]) -> None:
    number = 0
    for frames in pieces:
        frames.reverse()
        while frames:
            frame = frames.pop()
            frame.pts, number = number, number + 1
            container.mux(stream.encode(frame))
    container.mux(stream.encode(None))


def _library() -> Any:
    return require("av", "video", "writing a video")


def _installed(format: str) -> list[_Encoder]:
    av, found = _library(), []
    for encoder in _ENCODERS[format]:
        with suppress(ValueError):
            av.Codec(encoder.name, "w")
            found.append(encoder)
    if not found:
        raise InputError(
            f"this build of FFmpeg has no encoder for .{format}. Install PyAV from its wheel, or "
            "choose an output that ends in .tif."
        )
    return [encoder for encoder in found if encoder.name == found[0].name]


def _entry_bytes(dtype: DType) -> int:
    """Values that are not levels already pass through floating point on their way to them."""
    return 2 if dtype == np.uint8 else max(dtype.itemsize, 4)


def _frame_room(pictures: Pictures, dtype: DType) -> int:
    return room_for(pictures.length(pictures.plane + pictures.colours), _entry_bytes(dtype))


def _fitting(maker: Maker, format: str, pictures: Pictures, dtype: DType) -> tuple[_Encoder, int]:
    """The encoder and its threads. It gets at most half of the budget, unless none can do so."""
    encoders, budget = _installed(format), maker.job.resources.memory
    room = budget - max(budget // 2, _frame_room(pictures, dtype))
    for encoder in encoders:
        for threads in range(maker.job.workers, 0, -1):
            if encoder.nbytes(pictures.length(pictures.plane), threads) <= room:
                return encoder, threads
    return encoders[-1], maker.job.workers


def _rate(part: Labelled, pictures: Pictures) -> tuple[Fraction, list[str]]:
    rate = None if pictures.maps else part.labels.frame_rate
    if rate and _SLOWEST <= rate <= _FASTEST:
        # MPEG-4 Part 2 has 16 bits for each number of the ratio.
        return Fraction(rate).limit_denominator(min(1001, math.floor(65535 / rate))), []
    if pictures.length(pictures.time) == 1:
        return Fraction(_COMPONENT_RATE), []
    if part.name in ("components", "scores"):
        return Fraction(_COMPONENT_RATE), ["Each mode is shown for a second."]
    cause = f"No video plays at {rate:g} frames a second" if rate else "No frame rate is known"
    return Fraction(_USUAL_RATE), [f"{cause}, so this one has {_USUAL_RATE} frames a second."]


@dataclass(frozen=True, kw_only=True)
class _Canvas:
    """The picture as it is encoded. Only a video that is for watching departs from the frame."""

    height: int
    width: int
    colours: int
    flipped: bool = False
    sentences: tuple[str, ...] = ()

    @classmethod
    def of(
        cls, shape: tuple[int, ...], pictures: Pictures, labels: Labels, *, lossless: bool
    ) -> "_Canvas":
        height, width, colours = *shape[:2], pictures.length(pictures.colours)
        if lossless:
            return cls(height=height, width=width, colours=colours)
        sentences = []
        if flipped := _runs_north(labels, pictures.plane[0]):
            sentences.append("The rows are reversed, so that north is up.")
        if height % 2 or width % 2:
            height, width = height + height % 2, width + width % 2
            sentences.append(
                f"MP4 needs even sides, so the last row or column is repeated to make "
                f"{height} x {width}."
            )
        if colours == 4:
            sentences.append("MP4 has three colours, so the fourth (alpha) is left out.")
        sentences.append("MP4 is lossy, so its levels are approximate; .mkv keeps them exactly.")
        return cls(
            height=height,
            width=width,
            colours=min(colours, 3),
            flipped=flipped,
            sentences=tuple(sentences),
        )

    def shown(self, frame: Array) -> Array:
        frame = frame[::-1] if self.flipped else frame
        return frame[..., : self.colours] if frame.ndim == 3 else frame

    def place(self, picture: Array) -> Array:
        extra = self.height - picture.shape[0], self.width - picture.shape[1], 0
        padding = [(0, more) for more in extra[: picture.ndim]]
        return np.pad(picture, padding, mode="edge") if any(extra) else picture


def _runs_north(labels: Labels, axis: int) -> bool:
    for name, each in labels.along(axis).items():
        names = (name.lower(), each.attrs.get("standard_name"))
        north = each.attrs.get("units", "").lower().replace("degrees", "degree")
        latitude = north in ("degree_north", "degree_n") or "latitude" in names or "lat" in names
        if latitude and each.values.dtype.kind in "iuf":
            return bool(each.values[0] < each.values[-1])
    return False
