"""A decoded frame as an array: grey or RGB, at the depth that was stored, and upright."""

import re
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np

from streamsor.common.types import Array, DType

if TYPE_CHECKING:
    from av import VideoCodecContext, VideoFormat, VideoFrame


_FLOAT = re.compile(r"f(16|32)[lb]e$")  # the end of the name of a floating-point pixel format
_IMAGE_CODECS = ("jpeg2000", "jpegls", "mjpeg", "png")


@dataclass(frozen=True, kw_only=True)
class Pixels:
    """What the frames of one video are converted to."""

    grey: bool
    bits: int
    dtype: DType

    @classmethod
    def of(cls, format: "VideoFormat", stored_bits: int = 0) -> "Pixels":
        """`stored_bits` is the depth in the file, where the decoder widens it to `format`."""
        grey = format.is_bayer or format.name.startswith(("gray", "mono"))
        bits = format.bits_per_pixel if format.is_bayer else format.components[0].bits
        if not grey and bits <= 8:
            bits = 8
        elif stored_bits and not _FLOAT.search(format.name):
            bits = min(bits, stored_bits)
        return cls(grey=grey, bits=bits, dtype=_sample_type(format).newbyteorder("="))

    def holds(self, other: "Pixels") -> bool:
        """Whether a frame of the `other` kind can join these without loss."""
        return other == self or (other.bits == self.bits == 8 and not self.grey)

    def values(self, frame: "VideoFrame") -> tuple[Array, int]:
        """The samples, and the bits by which they must still be shifted down."""
        if self.bits == 8 and not self.grey:
            return _converted(frame, "rgb24"), 0
        name = frame.format.name
        if name in ("gray", "gray16le"):
            values, bits = frame.to_ndarray(), 8 * self.dtype.itemsize
        elif name.startswith("mono"):
            values, bits = _converted(frame, "gray"), 8
        else:
            values, bits = _samples(frame, grey=self.grey)
        return values, bits - self.bits


def widens(codec: "VideoCodecContext") -> bool:
    """Whether this decoder shifts samples up to fill its pixel format."""
    return codec.name in _IMAGE_CODECS


def _converted(frame: "VideoFrame", format: str) -> Array:
    return frame.to_ndarray(format=format, **_on_this_thread())


@cache
def _on_this_thread() -> dict[str, Any]:
    """The options that keep the scaler from sharing each frame among threads of its own.

    Waking those costs more than they save, and the caller may not be allowed any.
    """
    import av

    try:
        av.VideoFrame(2, 2, "gray").reformat(threads=1)
    except TypeError:  # an older PyAV, whose scaler has no threads
        return {}
    return {"threads": 1}


def _sample_type(format: "VideoFormat") -> DType:
    bits = format.bits_per_pixel if format.is_bayer else format.components[0].bits
    order, kind = ">" if format.is_big_endian else "<", "f" if _FLOAT.search(format.name) else "u"
    return np.dtype(f"{order}{kind}{1 if bits <= 8 else 2 if bits <= 16 else 4}")


def _samples(frame: "VideoFrame", *, grey: bool) -> tuple[Array, int]:
    """Grey or RGB samples, and the bits that they fill.

    They are taken straight from the planes, because FFmpeg's scaler stretches and dithers.
    """
    format = frame.format
    name, dtype, parts = format.name, _sample_type(format), format.components
    word = 8 * dtype.itemsize
    bits = word if format.is_bayer or "msb" in name else parts[0].bits
    if grey:
        return _plane(frame, 0, dtype, 1)[..., 0], bits
    if name.startswith("gbr"):
        return np.concatenate([_plane(frame, i, dtype, 1) for i in (2, 0, 1)], axis=2), bits
    if name.startswith(("rgb", "bgr", "ya")):
        order = [0, 0, 0] if name.startswith("ya") else [2, 1, 0]
        packed = _plane(frame, 0, dtype, len(parts))
        return (packed[..., :3] if name[0] == "r" else packed[..., order]), bits
    if name.startswith("x2"):  # three samples of 10 bits in each word of 32
        words = _plane(frame, 0, np.dtype(f"{dtype.str[0]}u4"), 1)
        shifts = np.array((20, 10, 0) if "rgb" in name else (0, 10, 20), np.uint32)
        return (words >> shifts & 1023).astype(np.uint16), bits
    return _converted(frame, "rgb48le"), 16


def _plane(frame: "VideoFrame", index: int, dtype: DType, samples: int) -> Array:
    plane, size = frame.planes[index], dtype.itemsize
    shape, strides = (frame.height, frame.width, samples), (plane.line_size, samples * size, size)
    first = max(-plane.line_size, 0) * (frame.height - 1)  # rows may be stored bottom up
    return np.ndarray(shape, dtype, plane, first, strides)


@dataclass(frozen=True, kw_only=True)
class Turn:
    """The quarter turns and flips that a player applies."""

    transpose: bool = False
    rows: int = 1  # -1 flips the rows, after any transposition
    columns: int = 1  # and the same for the columns

    @classmethod
    def of(cls, frame: "VideoFrame") -> "Turn | None":
        """What the frame's display matrix asks for. None if that is a slanted angle."""
        matrix = frame.side_data.get("DISPLAYMATRIX")
        if matrix is None:
            return cls()
        # The pixel in column x and row y is shown in column a x + c y and row b x + d y.
        a, b, _, c, d = np.frombuffer(bytes(matrix), np.int32)[:5].tolist()
        straight, across = abs(a) + abs(d), abs(b) + abs(c)
        # An angle within about half a degree of a quarter turn counts as that turn.
        if 100 * min(straight, across) > max(straight, across):
            return None
        transpose = across > straight
        rows, columns = (b, c) if transpose else (d, a)
        return cls(
            transpose=transpose, rows=-1 if rows < 0 else 1, columns=-1 if columns < 0 else 1
        )

    def apply(self, values: Array) -> Array:
        if self.rows == self.columns == 1 and not self.transpose:
            return values
        return (values.swapaxes(0, 1) if self.transpose else values)[:: self.rows, :: self.columns]
