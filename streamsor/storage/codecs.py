"""Chunk decoders that run outside the GIL and never produce more than the declared size."""

import zlib
from collections.abc import Callable, Sequence
from importlib import import_module

import deflate
import numpy as np

from streamsor.common.types import Array
from streamsor.storage.buffers import Buffers

CHECKSUMS = ("crc32c", "fletcher32")
QUICK = frozenset(("blosc", "lz4", "zstd"))  # each core decodes these at about a disk's speed
_CHECKSUM_BYTES = 4
_ZLIB_OR_GZIP = 32 + zlib.MAX_WBITS  # tells zlib to accept either header
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"

# A codec's name and, for "shuffle", its element size.
Stage = tuple[str, int]
# Takes the stored bytes and a target of the declared size, and returns the plain bytes. They may
# be in the target or in new memory.
_Decompress = Callable[[Array, Array], Array]


class WrongSizeError(ValueError):
    """A chunk holds more or fewer bytes than its shape declares."""


def supported(stages: Sequence[Stage]) -> bool:
    """Whether `decode` can undo `stages`.

    Two compressors are not supported, because nothing declares the size between them.
    """
    names = [name for name, _ in stages]
    known = all(name in (*_COMPRESSORS, *CHECKSUMS, "shuffle") for name in names)
    return known and sum(name in _COMPRESSORS for name in names) <= 1


def largest_encoding(nbytes: int) -> int:
    """An upper bound on the size of `nbytes` bytes once any of these codecs has encoded them."""
    return nbytes + nbytes // 4 + 4096


def decode(data: Array, stages: Sequence[Stage], out: Array, buffers: Buffers) -> None:
    """Undo `stages`, given in the order of writing, so that the bytes `data` fill `out` exactly."""
    for position in reversed(range(len(stages))):
        name, itemsize = stages[position]
        if name in CHECKSUMS:
            data = _verify(name, data)
            continue
        # Checksums that were added before this stage are still attached once it is undone.
        checksums = sum(earlier in CHECKSUMS for earlier, _ in stages[:position])
        size = data.size if name == "shuffle" else out.size + _CHECKSUM_BYTES * checksums
        is_last = position == 0 and size == out.size
        target = out if is_last else buffers.get(f"stage{position % 2}", (size,), np.uint8)
        if name == "shuffle":
            data = _unshuffle(data, itemsize, target)
        else:
            data = _COMPRESSORS[name](data, target)
    _expect(data.size, out)
    if data is not out:
        out[:] = data


def _expect(size: int, target: Array) -> None:
    if size != target.size:
        raise WrongSizeError(f"it holds {size} bytes where its shape declares {target.size}")


def _verify(name: str, data: Array) -> Array:
    """`data` without the checksum at its end, which must match."""
    payload = data[:-_CHECKSUM_BYTES]
    if name == "fletcher32":
        from numcodecs import Fletcher32

        Fletcher32().decode(data)
        return payload
    import google_crc32c

    if google_crc32c.value(payload.tobytes()) != _little_endian(data[-_CHECKSUM_BYTES:]):
        raise ValueError("its checksum does not match")
    return payload


def _little_endian(data: Array) -> int:
    return int.from_bytes(data.tobytes(), "little")


def _unshuffle(data: Array, itemsize: int, target: Array) -> Array:
    used = data.size - data.size % itemsize
    elements = target[:used].reshape(-1, itemsize)
    # Copying one plane at a time is several times faster than NumPy's transpose of this matrix.
    for byte, plane in enumerate(data[:used].reshape(itemsize, -1)):
        elements[:, byte] = plane
    target[used:] = data[used:]
    return target


def _inflater(inflate: Callable[[memoryview, int], bytes | bytearray]) -> _Decompress:
    def run(data: Array, target: Array) -> Array:
        try:
            return np.frombuffer(inflate(data.data, target.size), np.uint8)
        except deflate.DeflateError:
            if _inflates_past(data, target.size):
                raise WrongSizeError("it inflates past its declared size") from None
            raise ValueError("it is corrupt") from None

    return run


def _inflates_past(data: Array, size: int) -> bool:
    """Ask zlib whether `data` is too long, which libdeflate does not tell from being corrupt."""
    try:
        return len(zlib.decompressobj(_ZLIB_OR_GZIP).decompress(data.data, size + 1)) > size
    except zlib.error:
        return False


# numcodecs accepts a chunk that is too short for its target, so each header is checked here.


def _zstd(data: Array, target: Array) -> Array:
    from numcodecs import zstd

    if data[:4].tobytes() != _ZSTD_MAGIC or data.size < 6:
        raise ValueError("it is not zstd data")
    # The frame header (RFC 8878, 3.1.1.1) has flags, an optional window byte, an optional
    # dictionary number, and then the plain size, whose two-byte form counts from 256.
    flags = int(data[4])
    single_segment = flags >> 5 & 1
    size_bytes = (single_segment, 2, 4, 8)[flags >> 6]
    if size_bytes:  # streaming writers leave the size out, and numcodecs then checks it itself
        dictionary_bytes = (0, 1, 2, 4)[flags & 3]
        start = 6 - single_segment + dictionary_bytes
        _expect(
            _little_endian(data[start : start + size_bytes]) + (256 if size_bytes == 2 else 0),
            target,
        )
    try:
        zstd.decompress(data, target)
    except (RuntimeError, ValueError) as error:
        if size_bytes:
            raise
        raise WrongSizeError(f"it is corrupt, or not of its declared size ({error})") from None
    return target


def _blosc(data: Array, target: Array) -> Array:
    from numcodecs import blosc

    # The 16-byte header has the plain size at byte 4, and the stored size at byte 12.
    if data.size < 16 or _little_endian(data[12:16]) > data.size:
        raise WrongSizeError("it is truncated")
    _expect(_little_endian(data[4:8]), target)
    blosc.decompress(data, target)
    return target


def _lz4(data: Array, target: Array) -> Array:
    from numcodecs import lz4

    _expect(_little_endian(data[:4]), target)  # numcodecs writes the plain size first
    lz4.decompress(data, target)
    return target


def _bounded(module: str, decompressor: str) -> _Decompress:
    """A decompressor of the standard library, stopped one byte past the declared size."""

    def run(data: Array, target: Array) -> Array:
        stream = getattr(import_module(module), decompressor)()
        plain = stream.decompress(data.data, target.size + 1)
        if not stream.eof:
            raise WrongSizeError("it is truncated, or inflates past its declared size")
        return np.frombuffer(plain, np.uint8)

    return run


_COMPRESSORS: dict[str, _Decompress] = {
    "zlib": _inflater(deflate.zlib_decompress),
    "gzip": _inflater(deflate.gzip_decompress),
    "zstd": _zstd,
    "blosc": _blosc,
    "lz4": _lz4,
    "bz2": _bounded("bz2", "BZ2Decompressor"),
    "lzma": _bounded("lzma", "LZMADecompressor"),
}
