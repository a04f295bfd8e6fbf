"""An ImageJ hyperstack."""

import itertools
import math
import struct
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import deflate
import numpy as np

from streamsor._version import __version__
from streamsor.common.errors import require
from streamsor.common.labels import Labels
from streamsor.common.lazy_array import LazyArray
from streamsor.common.types import Array, Box, DType
from streamsor.engine.disk.writing import require_space
from streamsor.matrix.framing import Framing
from streamsor.results.exports.pictures import Pictures, check_real, pictures_of, refusal
from streamsor.results.exports.pieces import Maker, arranged, room_for
from streamsor.results.labelled import Labelled
from streamsor.results.outputs.output import REMEDY, Output

_MEDIUM = "an ImageJ TIFF"
_STORED = {"b1": "<u1", "u1": "<u1", "i1": "<i2", "i2": "<i2", "u2": "<u2"}  # others are float32
_ADDRESSABLE = 2**32 - 2**25  # a TIFF's offsets reach 4 GiB, and the pages' headers come last
_MOST_HEADERS = 2**16  # tifffile makes them all in memory
_LARGEST_PAGE = 2**31 - 1  # bytes; ImageJ counts them in a Java int
_MASK_LEVEL = 4  # of deflate
_SPACING_TOLERANCE = 1e-3
_SECONDS = {"s": "sec", "second": "sec", "seconds": "sec"}
_MICRONS = dict.fromkeys(("\u00b5m", "\u03bcm", "micrometer", "micrometre"), "um")


def check(name: str, framing: Framing, dtype: DType) -> int:
    check_real(name, framing, dtype, _MEDIUM)
    if len(framing.shape) < 2:
        raise refusal(name, _MEDIUM, "it has only one axis", ".csv or .npy")
    pictures = _pictures(framing)
    if pictures.length(pictures.plane) * _stored(dtype).itemsize > _LARGEST_PAGE:
        raise refusal(name, _MEDIUM, "ImageJ opens no picture of more than 2 GB", ".npy")
    _library()
    return room_for(pictures.length(pictures.plane)) if dtype.kind == "b" else 0


def write(maker: Maker, output: Output, path: str, part: Labelled) -> list[str]:
    dtype, stored = part.values.dtype, _stored(part.values.dtype)
    pictures = _pictures(Framing(shape=part.values.shape, frame_axes=part.frame_axes), part.labels)
    rgb = bool(pictures.colours) and dtype == np.uint8
    channels = pictures.channels + (() if rgb else pictures.colours)
    page = pictures.plane + (pictures.colours if rgb else ())
    groups = (pictures.time, pictures.depth, channels)
    values = arranged(part, pictures.order(*groups, page))
    shape = (*map(pictures.length, groups), *(pictures.shape[axis] for axis in page))
    nbytes = values.size * stored.itemsize
    lone_header = nbytes > _ADDRESSABLE or math.prod(shape[:3]) > _MOST_HEADERS

    sentences = pictures.sentences(part.labels) + _on_channels(pictures, rgb=rgb)
    metadata, resolution = _calibration(pictures, part.labels)
    metadata["axes"] = "TZCYXS"[: len(shape)]
    if pictures.colours and not rgb:
        metadata["mode"] = "composite"
    options = {
        "shape": shape,
        "dtype": stored,
        "photometric": "rgb" if rgb else "minisblack",
        "resolution": resolution,
        "metadata": metadata,
        "software": f"streamsor {__version__}",
    }
    if dtype.kind == "b":
        _write_mask(maker, path, values, options, part.name)
        return [*sentences, "The mask is 255 where it is set, and 0 elsewhere."]
    require_space(output.folder, nbytes, output.name, REMEDY)
    with _library().TiffWriter(path, imagej=True, byteorder="<") as file:
        offset, _ = file.write(None, truncate=lone_header, returnoffset=True, **options)
    if np.can_cast(dtype, stored):
        maker.fill(path, offset, values, stored)
    else:
        narrowing = _Narrowing(name=part.name)
        maker.fill(path, offset, values, stored, narrowing)
        sentences += narrowing.sentences(dtype)
    if lone_header:
        sentences.append(
            "Only the first page has a header, as in ImageJ's own large stacks. ImageJ and "
            "tifffile read every page, but other programs may show just one."
        )
    return sentences


def _library() -> Any:
    return require("tifffile", "images", "writing a TIFF")


def _stored(dtype: DType) -> DType:
    return np.dtype(_STORED.get(dtype.str[1:], "<f4"))


def _pictures(framing: Framing, labels: Labels | None = None) -> Pictures:
    """A plain matrix is one picture."""
    plane = framing.frame_axes + framing.other_axes
    return pictures_of(framing, labels) or Pictures(shape=framing.shape, time=(), plane=plane)


def _on_channels(pictures: Pictures, *, rgb: bool) -> list[str]:
    if pictures.colours and not rgb:
        return [
            "ImageJ's RGB is for 8-bit values, so the colours are channels, and their axis comes "
            "before a picture's rows and columns."
        ]
    inner = [*pictures.depth, *pictures.channels, *pictures.plane]
    if pictures.channels and inner != sorted(inner):
        return ["A frame's axes are put in ImageJ's order: depth, channels, rows, columns."]
    return []


def _write_mask(
    maker: Maker, path: str, values: LazyArray, options: dict[str, Any], name: str
) -> None:
    """Each page is one deflated strip, which the threads that make it also compress."""
    height, width = values.shape[-2:]

    def make(box: Box, piece: Array) -> list[bytes]:
        pages = np.multiply(piece, np.uint8(255), order="C").reshape(-1, height * width)
        return [bytes(deflate.zlib_compress(page.data, _MASK_LEVEL)) for page in pages]

    def take(pieces: Iterator[list[bytes]]) -> None:
        strips = itertools.chain.from_iterable(pieces)
        with _library().TiffWriter(path, imagej=True, byteorder="<") as file:
            file.write(strips, compression="zlib", rowsperstrip=height, **options)

    try:
        maker.walk(values, make, take, whole_axes=2)
    except struct.error as error:  # an offset that does not fit in 32 bits
        raise refusal(name, _MEDIUM, "even compressed it exceeds 4 GB", ".mkv") from error


@dataclass(kw_only=True)
class _Narrowing:
    """Turns pieces into float32, from any thread, and keeps account of what that loses."""

    name: str
    peaks: list[float] = field(default_factory=list)

    def __call__(self, piece: Array) -> Array:
        narrow = piece.astype(np.float32, order="C")
        if np.isinf(narrow).any() and np.isfinite(piece[np.isinf(narrow)]).any():
            raise refusal(self.name, _MEDIUM, "its values are too large for float32", ".npy")
        ends = np.fmin.reduce(piece, axis=None), np.fmax.reduce(piece, axis=None)
        self.peaks.extend(abs(float(end)) for end in ends if not np.isnan(end))
        return narrow

    def sentences(self, dtype: DType) -> list[str]:
        peak = max(self.peaks, default=0)
        if 0 < peak < float(np.finfo(np.float32).tiny):
            raise refusal(self.name, _MEDIUM, "its values are too small for float32", ".npy")
        exact = dtype.kind in "iu" and peak <= 2**24
        effect = "holds them exactly" if exact else "rounds them to about 7 digits"
        return [f"ImageJ has no {dtype.name}, so the values are float32, which {effect}."]


def _calibration(
    pictures: Pictures, labels: Labels
) -> tuple[dict[str, Any], tuple[float, float] | None]:
    """ImageJ's fields for the frame interval and the pixel size, and the pixels in one unit."""
    fields: dict[str, Any] = {}
    rate = 0 if pictures.maps else labels.frame_rate or 0
    # A time lapse keeps the unit of its coordinate, and is not played at its own speed.
    if rate >= 1:
        fields |= {"finterval": 1 / rate, "fps": rate}
    elif interval := _spacing(labels, pictures.time):
        unit = interval[1].partition(" since ")[0]
        fields |= {"finterval": interval[0], "tunit": _SECONDS.get(unit, unit)}
    elif rate:
        fields["finterval"] = 1 / rate
    down, across = (_spacing(labels, (axis,)) for axis in pictures.plane)
    # A TIFF stores the resolution as a ratio of two 32-bit numbers.
    if not (down and across and all(1e-6 < step < 1e6 for step, _ in (down, across))):
        return fields, None
    fields["unit"] = across[1]
    if down[1] != across[1]:
        fields["yunit"] = down[1]
    if deep := _spacing(labels, pictures.depth):
        fields["spacing"] = deep[0]
        if deep[1] != across[1]:
            fields["zunit"] = deep[1]
    return fields, (1 / across[0], 1 / down[0])


def _spacing(labels: Labels, axes: tuple[int, ...]) -> tuple[float, str] | None:
    """The step and the unit of an evenly spaced coordinate, if this is one axis that has one."""
    for each in labels.along(axes[0]).values() if len(axes) == 1 else ():
        unit = each.attrs.get("units", "").strip()
        if not unit or each.values.dtype.kind not in "iuf" or len(each.values) < 2:
            continue
        places = each.values.astype(float)
        step = float(places[-1] - places[0]) / (len(places) - 1)
        if step and np.allclose(np.diff(places), step, rtol=_SPACING_TOLERANCE, atol=0):
            return abs(step), _escaped(_MICRONS.get(unit, unit))
    return None


def _escaped(text: str) -> str:
    """ImageJ's description is ASCII with one field a line, and is read with Java's escapes."""
    return "".join(
        c if " " <= c <= "~" and c not in "\\=" else f"\\u{min(ord(c), 0xFFFD):04X}" for c in text
    )
