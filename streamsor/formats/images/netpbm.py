"""The Netpbm formats: PBM, PGM, PPM, PAM and PFM.

They are parsed here because Pillow and FFmpeg both rescale the values by the declared maximum.
"""

import math
import re
from collections.abc import Iterator
from typing import IO

import numpy as np

from streamsor.common.types import Array, DType, Shape
from streamsor.sources.limits import check_limits

_COMMENT = re.compile(rb"#[^\r\n]*")
_TEXT_BYTES = 2**16  # decimal values are parsed this many bytes at a time


def images(file: IO[bytes], name: str) -> Iterator[Array]:
    """Each image of the file in turn. Bytes after an image that start no other are ignored."""
    while re.fullmatch(rb"P[1-7Ff]", magic := _word(file)):
        yield _image(file, name, magic[1:].decode())


def _word(file: IO[bytes]) -> bytes:
    """The next word of a header. One blank after it is consumed too."""
    word, comment = b"", False
    while len(word) < 64 and (byte := file.read(1)):
        comment = byte not in b"\r\n" if comment else byte == b"#"
        if not comment and not byte.isspace():
            word += byte
        elif not comment and word:
            break
    return word


def _line_end(file: IO[bytes]) -> bytes:
    """The blank that `_word` consumed last, with the LF that follows it if it is a CR."""
    start = file.seek(file.tell() - 1)
    found = file.read(2)
    file.seek(start + 1)
    return found if found == b"\r\n" else found[:1]


def _image(file: IO[bytes], name: str, kind: str) -> Array:
    """`kind` follows the P at the start.

    1, 2 and 3 are a bitmap, grey and colour as text, and 4, 5 and 6 the same in binary. 7 is PAM.
    f and F are grey and colour in floating point.
    """
    samples = 3 if kind in "36F" else 1
    # Where lines end in a lone CR, an LF after the header is the first value.
    lone_returns = _line_end(file) == b"\r"
    if kind == "7":
        fields = {}
        for line in iter(file.readline, b""):
            if (words := line.split())[:1] == [b"ENDHDR"]:
                break
            fields[b"".join(words[:1])] = b"".join(words[1:])
        keys = (b"WIDTH", b"HEIGHT", b"DEPTH", b"MAXVAL")
        width, height, samples, top = (int(fields[key]) for key in keys)
        scale = float(top)
    else:
        width, height = int(_word(file)), int(_word(file))
        scale = 1.0 if kind in "14" else float(_word(file))
    shape = (height, width, samples) if samples > 1 else (height, width)
    dtype: DType = np.dtype("u1" if scale < 256 else ">u2")
    if kind in "Ff":
        dtype = np.dtype("<f4" if scale < 0 else ">f4")  # the sign gives the byte order
    elif not 0 < scale < 2**16:
        raise ValueError(f"its maximum value is {scale:g}, outside 1 to 65535")
    check_limits(name, shape, dtype, shape)
    if windows := not lone_returns and _line_end(file) == b"\r\n":
        file.read(1)
    # A bitmap marks its black pixels. White is True here, as in every other format.
    if kind == "4":
        packed = _binary(file, (height, -(-width // 8)), dtype, windows=windows)
        return np.unpackbits(packed, axis=1, count=width) == 0
    if kind in "123":
        values = _text(file, math.prod(shape), bits=kind == "1").reshape(shape)
        if not 0 <= values.min() <= values.max() <= np.iinfo(dtype).max:
            raise ValueError(f"it has values outside 0 to {scale:g}")
        return values == 0 if kind == "1" else values.astype(dtype)
    values = _binary(file, shape, dtype, windows=windows)
    return values[::-1] if kind in "Ff" else values  # PFM stores its bottom row first


def _binary(file: IO[bytes], shape: Shape, dtype: DType, *, windows: bool) -> Array:
    data = file.read(size := math.prod(shape) * dtype.itemsize)
    if len(data) < size:
        raise ValueError("it is truncated")
    # A file that was written as text on Windows has a byte added before each value of 10.
    if windows and 0 < data.count(b"\r\n") == data.count(b"\n") and _has_surplus(file):
        raise ValueError("it was written or copied as text, which added bytes to its values")
    return np.frombuffer(data, dtype).reshape(shape)


def _has_surplus(file: IO[bytes]) -> bool:
    """Whether bytes follow that are neither a last line end nor the next image."""
    start, after = file.tell(), file.read(4)
    file.seek(start)
    return not re.match(rb"(\r?\n)?(\Z|P[1-7Ff])", after)


def _text(file: IO[bytes], count: int, *, bits: bool) -> Array:
    """Decimal values, up to the next image or the end of the file."""
    parts = [np.empty(0, np.int32)]
    while piece := file.read(_TEXT_BYTES) + file.readline():
        text = _COMMENT.sub(lambda comment: b" " * len(comment[0]), piece)
        text, magic, rest = text.partition(b"P")
        if bits:  # a bitmap's digits need no blanks between them
            parts.append(np.frombuffer(b"".join(text.split()), np.uint8) - np.int32(ord("0")))
        else:
            parts.append(np.array(text.split(), np.int32))
        if magic:
            file.seek(file.tell() - len(rest) - 1)
            break
    values = np.concatenate(parts)
    if len(values) != count:
        raise ValueError(f"it has {len(values)} values where its header declares {count}")
    return values
