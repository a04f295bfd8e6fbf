"""One image file as one frame, with the values that it stores."""

import io
import re
from codecs import BOM_UTF8, BOM_UTF16_BE, BOM_UTF16_LE
from dataclasses import dataclass
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from streamsor.common.errors import require
from streamsor.common.types import Array
from streamsor.formats.ffmpeg import container as ffmpeg
from streamsor.formats.ffmpeg.pixels import Pixels
from streamsor.formats.images import headers, netpbm
from streamsor.formats.tiff.single_frame import only_frame
from streamsor.storage.location import Location

if TYPE_CHECKING:
    from PIL.Image import Image


_PURPOSE = "Reading images"
# Pillow opens these formats too, but their content does not make a file a frame. Some are not
# pictures, some have no signature to tell them by, and some need another program.
_NOT_PICTURES = {"BUFR", "EPS", "GRIB", "HDF5", "MPEG", "WMF", "ICO", "CUR", "ICNS", "TGA"}
# A photograph with one of these marks has a second image that only maps its brightness.
_GAIN_MAP = re.compile(rb"hdrgm|HDRGainMap|urn:iso:std:iso:ts:21496")
# Revision 0 read only these Netpbm files as they are stored: bitmaps, and those with a maximum of
# 255, unless CR LF precedes binary data. In the pattern, ~ stands for blanks and comments.
_PLAIN_NETPBM = re.compile(
    rb"P1|P[23]~\d+~\d+~255\s|(P4~\d+~\d+|P[56]~\d+~\d+~255)(?!\r\n)\s".replace(
        b"~", rb"(?:\s|#.*\n)+"
    )
)
_PNG_END = b"IEND\xaeB`\x82"


class StackError(Exception):
    """The file holds more than one frame."""


@dataclass(frozen=True, kw_only=True)
class Still:
    values: Array
    revised: bool = False  # see `Traits.revision`


def pillow(file: IO[bytes]) -> Any:
    """The file as Pillow opens it. Which attributes that has depends on the file's format."""
    library = require("PIL.Image", "images", _PURPOSE)
    try:
        return library.open(file)
    except library.UnidentifiedImageError:  # its text gives only the address of a Python object
        file.seek(0)
        raise ValueError(_unidentified(file.read(3))) from None


def _unidentified(start: bytes) -> str:
    if start.startswith((BOM_UTF8, BOM_UTF16_LE, BOM_UTF16_BE)):
        return "it is text with a byte-order mark, which no image format allows"
    return "it does not start like any image that Pillow reads" if start else "it is empty"


def is_image(path: str) -> bool:
    """Whether the file's content is an image's, whatever its name is."""
    with open(path, "rb") as file:
        if headers.image_kind(head := file.read(4096)):
            return True
        if b"\0" not in head:  # this is text, and there may be a text file beside each frame
            return False
        library = require("PIL.Image", "images", _PURPOSE)
        try:
            with library.open(file) as image:
                return image.format not in _NOT_PICTURES
        except Exception as error:
            return isinstance(error, library.DecompressionBombError)


def values(image: "Image", head: bytes) -> Array:
    """The samples of Pillow's current frame, which is from a file that starts with `head`."""
    if image.mode in ("P", "PA", "CMYK"):
        image.info.pop("transparency", None)  # RGB would drop this anyway, but with a warning
        return np.asarray(image.convert("RGB"))
    samples = np.asarray(image)
    if image.mode == "L" and head.startswith(headers.PNG) and head[headers.PNG_BITS] < 8:
        return samples >> (8 - head[headers.PNG_BITS])  # Pillow repeats the bits to fill a byte
    return samples


def read(path: str) -> Still:
    """Each kind of image goes to a decoder that does not rescale its values."""
    with open(path, "rb") as file:
        kind = headers.image_kind(head := file.read(4096))
        file.seek(0)
        if kind == "tiff":
            frame = only_frame(Location(path), file)
            if frame is None:
                raise StackError
            samples, from_palette = frame
            return Still(values=samples, revised=from_palette)
        if kind == "netpbm":
            images = netpbm.images(file, path)
            first = next(images)
            if next(images, None) is not None:
                raise StackError
            return Still(values=first, revised=not _PLAIN_NETPBM.match(head))
        data = file.read()
    if kind in ("exr", "dpx") or (kind == "sgi" and data[3] == 2):  # SGI with 2 bytes a sample
        return Still(values=_by_ffmpeg(path), revised=True)
    if kind == "png" and headers.is_animated(data):
        raise StackError
    if _followed_by_another(kind, data):
        raise StackError
    if codec := _deep_codec(kind, data):
        samples = _by_imagecodecs(codec, data)
        if kind == "png":
            # For an RGB file that declares one colour transparent, the decoder adds an alpha
            # sample that is not stored.
            keyed = data[headers.PNG_COLOUR] == 2 and samples.shape[2] == 4
            return Still(values=samples[..., :3] if keyed else samples, revised=keyed)
        full = headers.stored_bits(data) == 16 and samples.dtype.kind == "u"
        return Still(values=samples, revised=not full or samples.ndim > 2)
    with pillow(io.BytesIO(data)) as image:
        if _has_more_frames(image, data):
            raise StackError
        if image.format == "FITS" and image.mode != "L":
            raise NotImplementedError("Pillow misreads FITS images of more than 8 bits")
        # Pillow drops a GIF's palette if it counts up through the greys. Such a frame is made RGB
        # all the same, so that it is like the other GIFs in its folder.
        resolve = kind == "gif" and image.mode != "P"
        samples = values(image.convert("RGB") if resolve else image, head)
        return Still(values=samples, revised=resolve or (kind == "png" and _is_narrow_grey(head)))


def _is_narrow_grey(head: bytes) -> bool:
    return headers.stored_bits(head) in (2, 4)


def _deep_codec(kind: str | None, data: bytes) -> str | None:
    """The decoder in imagecodecs for a file that Pillow would rescale, or cannot read."""
    if kind == "png":
        bits_and_colour = data[headers.PNG_BITS : headers.PNG_COLOUR + 1]
        deep_colour = bits_and_colour[:1] == b"\x10" and bits_and_colour[1:] != b"\0"
        return kind if deep_colour else None
    if kind == "jpeg":
        frame = headers.jpeg_frame(data)
        if frame.process == headers.JPEG_LS:
            return "jpegls"
        return None if frame.bits in (0, 8) else kind
    if kind == "jpeg2k":
        return None if headers.stored_bits(data) == 8 and not _is_signed(data) else kind
    return kind if kind in ("avif", "heif", "jpegxl", "jpegxr", "rgbe") else None


def _is_signed(data: bytes) -> bool:
    """Whether the first component of a JPEG 2000 is signed, by the top bit of its depth."""
    return data[data.find(headers.CODESTREAM) + 42] > 127


def _by_imagecodecs(codec: str, data: bytes) -> Array:
    codecs = require("imagecodecs", "images", _PURPOSE)
    if not getattr(codecs, codec.upper()).available:
        raise NotImplementedError(f"the installed imagecodecs has no decoder for {codec.upper()}")
    # Asking for one frame of an AVIF sequence crashes imagecodecs, so all frames are decoded.
    samples = getattr(codecs, f"{codec}_decode")(data)
    if codec in ("avif", "jpegxl") and is_sequence(samples):
        raise StackError
    return samples


def is_sequence(samples: Array) -> bool:
    """Whether imagecodecs returned several frames. One frame has at most four samples a pixel."""
    return samples.ndim > 3 or (samples.ndim == 3 and samples.shape[2] > 4)


def _by_ffmpeg(path: str) -> Array:
    with ffmpeg.opened(Location(path)) as container:
        frames = container.decode(video=0)
        first = next(frames)
        if next(frames, None) is not None:
            raise StackError
        samples, shift = Pixels.of(first.format).values(first)
        return samples >> shift if shift else samples


def _followed_by_another(kind: str | None, data: bytes) -> bool:
    """Whether PNG or JPEG files were joined end to end, as in Motion JPEG."""
    if kind == "png":
        return _PNG_END + headers.PNG in data
    if kind != "jpeg" or b"MPF\0" in data[: 2**17]:
        return False
    # Thumbnails lie inside the headers, so the search starts after those.
    at = 2
    while data[at : at + 1] == b"\xff" and data[at + 1 : at + 2] != b"\xda":
        at += 2 + int.from_bytes(data[at + 2 : at + 4])
    end = data.find(b"\xff\xd9", at)
    rest = data[end + 2 :].lstrip(b"\0") if end > 0 else b""
    # Some cameras append a smaller preview, so only an image of the same size counts.
    alike = headers.jpeg_frame(rest) == headers.jpeg_frame(data)
    return alike and rest.startswith(headers.JPEG)


def _has_more_frames(image: Any, data: bytes) -> bool:
    """Whether Pillow's `image` holds a second frame. MPO is JPEG with several pictures."""
    if image.format != "MPO":
        return image.format not in ("PNG", "PSD") and getattr(image, "is_animated", False)
    # A camera also stores previews and brightness maps this way, and they are no frames.
    kinds = [entry["Attribute"]["MPType"] for entry in image.mpinfo[0xB002][1:]]
    size, alike = image.size, False
    for number, kind in enumerate(kinds, 1):
        image.seek(number)
        alike |= image.size == size and "Thumbnail" not in kind
    image.seek(0)
    return alike and not _GAIN_MAP.search(data)
