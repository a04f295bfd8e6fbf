"""Says what a file that no format reads seems to be, and what the user can do with it.

Each description is the end of a sentence that starts with the file's name.
"""

import zlib
from contextlib import suppress
from importlib.util import find_spec

from streamsor.common.errors import missing_extra
from streamsor.formats.images.headers import IMAGE_MAGIC

PICKLE_MAGIC = (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")  # protocols 2 to 5
_COMPRESSED_MAGIC = (b"\x1f\x8b", b"BZh", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd")  # gzip, bzip2, xz, zstd
_MATRIX_MARKET = b"%%MatrixMarket matrix coordinate"
_MAYBE_ANIMATED_MAGIC = (b"\x89PNG", b"RIFF", b"GIF8")
_UTF16_MARKS = (b"\xff\xfe", b"\xfe\xff")
_SAVE = "Load it in Python and pass the array, or save that as .npy, HDF5 or Zarr."
MATRIX_MARKET_WORDS = (
    "a sparse matrix as MatrixMarket text, which cannot be read in blocks. Load it with "
    "scipy.io.mmread, and pass the matrix or save its .tocsr() with scipy.sparse.save_npz. "
    "10x Genomics puts the genes in the rows, so transpose such a matrix first."
)
_DESCRIPTIONS: dict[bytes | tuple[bytes, ...], str] = {
    _MATRIX_MARKET: f"is {MATRIX_MARKET_WORDS}",
    b"\x0e\x03\x13\x01": "is HDF4. Convert it with `h4toh5`.",
    _COMPRESSED_MAGIC: "is a compressed archive. Unpack it.",
    (b"ARROW1", b"FEA1"): "is an Arrow or Feather table. Write it as Parquet.",
    b"SIMPLE  =": f"is a FITS file. {_SAVE}",
    PICKLE_MAGIC: f"is a Python pickle. {_SAVE}",
    b"version https://git-lfs": "is a Git LFS pointer, not the data. Run `git lfs pull`.",
    IMAGE_MAGIC: "is a single image. Pass the folder of frames.",
}


def is_text(head: bytes) -> bool:
    """Whether a file that starts with `head` is text, in UTF-16 or an encoding like ASCII."""
    if head.startswith(_UTF16_MARKS):
        return True
    # In UTF-16 without its byte order mark, every second byte of Latin text is zero.
    for high_bytes, low_bytes in ((head[::2], head[1::2]), (head[1::2], head[::2])):
        if not any(high_bytes):
            head = low_bytes
    # Text has no control characters but white space (9 to 13) and a few such as escape (26 to 31).
    return not any(byte < 9 or 13 < byte < 26 for byte in head)


def is_known_unreadable(head: bytes) -> bool:
    """Whether `head` is text, or starts a kind of file that has a description here."""
    return is_text(head) or any(map(head.startswith, _DESCRIPTIONS))


def describe_zip(names: list[str]) -> str:
    """The description of a zip archive that has the members `names` and no arrays."""
    if any(name.endswith("/data.pkl") for name in names):  # as `torch.save` writes
        return "is a PyTorch pickle. Load it in Python, and save its tensors as safetensors."
    if "[Content_Types].xml" in names or "content.xml" in names:
        return f"is a spreadsheet or an office document. {_SAVE}"
    return "is a zip archive with no Zarr store or .npy file in it. Unpack it."


def describe_unreadable(head: bytes) -> str:
    """The description of a file that starts with `head`."""
    if not head:
        return "is empty. Copy or write it again."
    with suppress(zlib.error):
        gzip = zlib.decompressobj(16 + zlib.MAX_WBITS)
        if gzip.decompress(head, len(_MATRIX_MARKET)) == _MATRIX_MARKET:
            return _DESCRIPTIONS[_MATRIX_MARKET]
    for magic, description in _DESCRIPTIONS.items():
        if head.startswith(magic):
            maybe_animated = head.startswith(_MAYBE_ANIMATED_MAGIC)
            return description + (_video_hint("an animation") if maybe_animated else "")
    if is_text(head):
        return f"is text (a table such as CSV, perhaps), which cannot be read in blocks. {_SAVE}"
    return (
        "is in no format that streamsor reads (HDF5, Zarr, .npy, .npz, MATLAB, NetCDF, Parquet, "
        "safetensors, TIFF, a folder of images, video). For raw binary data, pass a numpy.memmap "
        "from Python."
    ) + _video_hint("a video")


def _video_hint(kind: str) -> str:
    """Advice to install PyAV if it is absent, since not every video is recognised without it."""
    if find_spec("av"):
        return ""
    return f" If it is {kind}: {missing_extra('video', 'reading it')}"
