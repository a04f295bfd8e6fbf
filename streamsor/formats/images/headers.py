"""What the first bytes of an image say about it, where its decoder does not tell."""

import re
from typing import NamedTuple

from streamsor.formats.tiff.signature import TIFF_MAGIC

PNG = b"\x89PNG"
JPEG = b"\xff\xd8\xff"
CODESTREAM = b"\xff\x4f\xff\x51"  # of JPEG 2000
COMMON_MAGIC = (PNG, JPEG, b"\0\0\0\x0cjP")
# A file that starts like this is a single image, unless it is an animation.
IMAGE_MAGIC = (
    *(*COMMON_MAGIC, b"GIF87a", b"GIF89a", b"\0\0\0\x0cJXL ", CODESTREAM),
    *(b"P1\n", b"P2\n", b"P3\n", b"P4\n", b"P5\n", b"P6\n", b"P7\n", b"P5 ", b"P6 "),
)
# A PNG has its bits per sample and its colour type at these bytes.
PNG_BITS = 24
PNG_COLOUR = 25
_KINDS = {
    "tiff": TIFF_MAGIC,
    "png": (PNG,),
    "jpeg": (JPEG,),
    "gif": (b"GIF87a", b"GIF89a"),
    "jpeg2k": (b"\0\0\0\x0cjP", CODESTREAM),
    "jpegxl": (b"\0\0\0\x0cJXL ", b"\xff\x0a"),
    "jpegxr": (b"II\xbc\x01",),
    "rgbe": (b"#?RADIANCE", b"#?RGBE"),
    "exr": (b"v/1\x01",),
    "dpx": (b"SDPX", b"XPDS"),
    "sgi": (b"\x01\xda\0\x01", b"\x01\xda\0\x02", b"\x01\xda\x01\x01", b"\x01\xda\x01\x02"),
}
# These formats share MP4's container, and name themselves in bytes 4 to 12.
_BRANDS = {
    b"ftypavif": "avif",
    b"ftypavis": "avif",
    b"ftypheic": "heif",
    b"ftypheix": "heif",
    b"ftypmif1": "heif",
}
_NETPBM = re.compile(rb"P[1-6Ff](\s|#[^\r\n]*[\r\n])+\d+[\s#]|P7\s+(#|[A-Z]{5,8} )")
# These are the markers of a JPEG's frame header, one for each coding process.
_JPEG_FRAMES = {*range(0xC0, 0xD0), 0xF7} - {0xC4, 0xC8, 0xCC}
JPEG_LS = 0xF7


class JpegFrame(NamedTuple):
    process: int  # the marker that names the coding process
    bits: int  # per sample
    size: bytes  # the height and the width, as they are stored


def image_kind(head: bytes) -> str | None:
    """The image format that starts with these bytes, or None if Pillow is left to find that out."""
    if head.startswith(b"RIFF") and head[8:12] == b"WEBP":
        return "webp"
    if _NETPBM.match(head):
        return "netpbm"
    kinds = (kind for kind, magic in _KINDS.items() if head.startswith(magic))
    return next(kinds, _BRANDS.get(head[4:12]))


def jpeg_frame(data: bytes) -> JpegFrame:
    """A JPEG's frame header, or zeros if it has none."""
    at = 2
    while at + 4 < len(data) and data[at] == 0xFF:
        if data[at + 1] in _JPEG_FRAMES:
            return JpegFrame(process=data[at + 1], bits=data[at + 4], size=data[at + 5 : at + 9])
        at += 1 if data[at + 1] == 0xFF else 2 + int.from_bytes(data[at + 2 : at + 4])
    return JpegFrame(process=0, bits=0, size=b"")


def stored_bits(data: bytes) -> int:
    """The bits per sample of a JPEG, a JPEG 2000 or a grey PNG, and 0 for anything else."""
    kind = image_kind(data[:32])
    if kind == "jpeg":
        return jpeg_frame(data).bits
    if kind == "png":
        return data[PNG_BITS] if data[PNG_COLOUR : PNG_COLOUR + 1] == b"\0" else 0
    if (kind == "jpeg2k" or data[4:8] == b"jp2c") and (at := data.find(CODESTREAM)) >= 0:
        return (int.from_bytes(data[at + 42 : at + 43]) & 0x7F) + 1
    return 0


def is_animated(data: bytes) -> bool:
    """Whether the start of a PNG or a WebP announces an animation."""
    if not data.startswith(PNG):
        return data[12:16] == b"VP8X" and bool(int.from_bytes(data[20:21]) & 2)
    at = 8
    while (chunk := data[at + 4 : at + 8]) not in (b"", b"IDAT", b"acTL"):
        at += 12 + int.from_bytes(data[at : at + 4])
    return chunk == b"acTL" and int.from_bytes(data[at + 8 : at + 12]) > 1
