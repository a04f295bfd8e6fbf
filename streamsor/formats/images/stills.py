"""One image file as one frame, with the values that it stores."""

import io
import re
from codecs import BOM_UTF8, BOM_UTF16_BE, BOM_UTF16_LE
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from streamsor.common.errors import require
from streamsor.common.types import Array
from streamsor.formats.images import netpbm, signatures
from streamsor.formats.tiff import catalog as tiff
from streamsor.formats.video import file as video_file
from streamsor.formats.video.pixels import Pixels
from streamsor.storage.location import Location

_PURPOSE = "Reading images"
# Pillow also claims these. They are no frames, or have no signature, or need another program.
_NOT_PICTURES = {"BUFR", "EPS", "GRIB", "HDF5", "MPEG", "WMF", "ICO", "CUR", "ICNS", "TGA"}
_GAIN_MAP = re.compile(rb"hdrgm|HDRGainMap|urn:iso:std:iso:ts:21496")
# Revision 0 read these as stored: bitmaps, and a maximum of 255 unless CR LF precedes binary data.
_PLAIN_NETPBM = re.compile(
    rb"P1|P[23]~\d+~\d+~255\s|(P4~\d+~\d+|P[56]~\d+~\d+~255)(?!\r\n)\s".replace(
        b"~", rb"(?:\s|#.*\n)+"
    )
)
_PNG_END = b"IEND\xaeB`\x82"


class StackError(Exception):
    """The file holds more than one frame."""


@dataclass(frozen=True)
class Still:
    values: Array
    revised: bool = False  # see `Source.revision`


def pillow(file: IO[bytes]) -> Any:
    library = require("PIL.Image", "images", _PURPOSE)
    try:
        return library.open(file)
    except library.UnidentifiedImageError:  # whose text is the address of a Python object
        file.seek(0)
        raise ValueError(_unidentified(file.read(3))) from None


def _unidentified(start: bytes) -> str:
    if start.startswith((BOM_UTF8, BOM_UTF16_LE, BOM_UTF16_BE)):
        return "it is text with a byte-order mark, which no image format allows"
    return "it does not start like any image that Pillow reads" if start else "it is empty"


def is_image(path: str) -> bool:
    """Whether the file's content is an image's, whatever its name is."""
    with open(path, "rb") as file:
        if signatures.image_kind(head := file.read(4096)):
            return True
        if b"\0" not in head:  # text, of which there may be a file beside each frame
            return False
        library = require("PIL.Image", "images", _PURPOSE)
        try:
            with library.open(file) as image:
                return image.format not in _NOT_PICTURES
        except Exception as error:
            return isinstance(error, library.DecompressionBombError)


def values(image: Any, head: bytes) -> Array:
    """The samples of Pillow's current frame, which is from a file that starts with `head`."""
    if image.mode in ("P", "PA", "CMYK"):
        image.info.pop("transparency", None)  # which RGB drops anyway, with a warning
        return np.asarray(image.convert("RGB"))
    samples = np.asarray(image)
    if image.mode == "L" and head.startswith(signatures.PNG) and head[24] < 8:
        return samples >> (8 - head[24])  # Pillow repeats the bits to fill a byte
    return samples


def read(path: str) -> Still:
    with open(path, "rb") as file:
        kind = signatures.image_kind(head := file.read(4096))
        file.seek(0)
        if kind == "tiff":
            frame = tiff.only_frame(Location(path), file)
            if frame is None:
                raise StackError
            return Still(values=frame[0], revised=frame[1])
        if kind == "netpbm":
            images = netpbm.images(file, path)
            first = next(images)
            if next(images, None) is not None:
                raise StackError
            return Still(values=first, revised=not _PLAIN_NETPBM.match(head))
        data = file.read()
    if kind in ("exr", "dpx") or (kind == "sgi" and data[3] == 2):
        return Still(values=_by_ffmpeg(path), revised=True)
    if kind == "png" and signatures.is_animated(data):
        raise StackError
    if _followed_by_another(kind, data):
        raise StackError
    if codec := _deep_codec(kind, data):
        samples = _by_imagecodecs(codec, data)
        if kind == "png":  # A colour that is declared transparent adds no stored sample.
            keyed = data[25] == 2 and samples.shape[2] == 4
            return Still(values=samples[..., :3] if keyed else samples, revised=keyed)
        full = signatures.stored_bits(data) == 16 and samples.dtype.kind == "u"
        return Still(values=samples, revised=not full or samples.ndim > 2)
    with pillow(io.BytesIO(data)) as image:
        if _has_more_frames(image, data):
            raise StackError
        if image.format == "FITS" and image.mode != "L":
            raise NotImplementedError("Pillow misreads FITS images of more than 8 bits")
        # Pillow drops a palette that counts up through the greys, and a GIF always has one.
        resolve = kind == "gif" and image.mode != "P"
        samples = values(image.convert("RGB") if resolve else image, head)
        return Still(values=samples, revised=resolve or (kind == "png" and _is_narrow_grey(head)))


def _is_narrow_grey(head: bytes) -> bool:
    return signatures.stored_bits(head) in (2, 4)


def _deep_codec(kind: str | None, data: bytes) -> str | None:
    """The decoder in imagecodecs for a file that Pillow would rescale, or cannot read."""
    if kind == "png":
        return kind if data[24:25] == b"\x10" and data[25:26] != b"\0" else None
    if kind == "jpeg":
        process, bits, _ = signatures.jpeg_frame(data)
        return "jpegls" if process == signatures.JPEG_LS else None if bits in (0, 8) else kind
    if kind == "jpeg2k":
        return None if signatures.stored_bits(data) == 8 and not _is_signed(data) else kind
    return kind if kind in ("avif", "heif", "jpegxl", "jpegxr", "rgbe") else None


def _is_signed(data: bytes) -> bool:
    return data[data.find(signatures.CODESTREAM) + 42] > 127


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
    with video_file.opened(Location(path)) as container:
        frames = container.decode(video=0)
        first = next(frames)
        if next(frames, None) is not None:
            raise StackError
        samples, shift = Pixels.of(first.format).values(first)
        return samples >> shift if shift else samples


def _followed_by_another(kind: str | None, data: bytes) -> bool:
    """Whether PNG or JPEG files were joined end to end, as in Motion JPEG."""
    if kind == "png":
        return _PNG_END + signatures.PNG in data
    if kind != "jpeg" or b"MPF\0" in data[: 2**17]:
        return False
    # Thumbnails lie inside the headers, so the search starts after those.
    at = 2
    while data[at : at + 1] == b"\xff" and data[at + 1 : at + 2] != b"\xda":
        at += 2 + int.from_bytes(data[at + 2 : at + 4])
    end = data.find(b"\xff\xd9", at)
    rest = data[end + 2 :].lstrip(b"\0") if end > 0 else b""
    # Some cameras append a smaller preview.
    alike = signatures.jpeg_frame(rest) == signatures.jpeg_frame(data)
    return alike and rest.startswith(signatures.JPEG)


def _has_more_frames(image: Any, data: bytes) -> bool:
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
