"""MATLAB files, in MATLAB's orientation. Version 7.3 is HDF5; version 5 is read whole."""

import math
import struct
import threading
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, BinaryIO

import numpy as np

from streamsor.common.errors import InputError
from streamsor.common.types import Array, Box, DType, Shape
from streamsor.sources.catalog import SPARSE, Catalog, Entry
from streamsor.sources.limits import check_limits
from streamsor.sources.source import Reversed, Source, Traits
from streamsor.storage.buffers import Buffers
from streamsor.storage.location import Location

_HEADER_BYTES, _VARIABLE_HEADER_BYTES = 128, 4096
_COMPRESSED, _OPAQUE, _LOGICAL, _COMPLEX = 15, 17, 0x200, 0x800
_CLASS_CODES = (
    *("object", "cell", "struct", "object", "char", "sparse", "double", "single"),
    *(f"{u}int{bits}" for bits in (8, 16, 32, 64) for u in ("", "u")),
    "function",
)
_LOADING = threading.Lock()
_CLASSES = {
    "double": "f8",
    "single": "f4",
    "logical": "u1",
    **{f"{u}int{bits}": f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)},
}


def _other(kind: str) -> Entry:
    what = "text" if kind == "char" else f"a MATLAB {kind}"
    return Entry(kind, problem=f"is {what}, not a numeric matrix; choose another", candidate=False)


def hdf5_entry(kind: str, shape: Shape, dtype: DType, build: Callable[[], Source]) -> Entry:
    """Text and empty arrays are stored as integers, and every array with its axes reversed."""
    if kind and kind not in _CLASSES:
        return _other(kind)
    return _variable(shape[::-1], dtype, lambda: Reversed(build()))


def _variable(shape: Shape, dtype: DType, build: Callable[[], Source]) -> Entry:
    entry = Entry.array(shape, dtype, build)
    entry.candidate &= math.prod(shape) > 1  # MATLAB stores a scalar as 1 x 1
    return entry


def catalog(location: Location) -> Catalog:
    result = Catalog(str(location), "MATLAB v5")
    with location.open(buffered=True) as file:
        headers = list(_headers(file, str(location)))
    for name, flags, shape in headers:
        code = flags & 0xFF
        kind = _CLASS_CODES[code] if code < len(_CLASS_CODES) else "object"
        if not name:  # MATLAB's own store for the contents of objects
            continue
        if kind == "sparse":
            result.entries[name] = Entry("sparse", problem=SPARSE)
        elif kind not in _CLASSES:
            result.entries[name] = _other(kind)
        else:
            dtype = np.dtype(_CLASSES["logical" if flags & _LOGICAL else kind])
            if flags & _COMPLEX:
                dtype = np.result_type(dtype, np.complex64)
            build = partial(_Variable, location, name, shape, dtype)
            result.entries[name] = _variable(shape, dtype, build)
    return result


def _headers(file: BinaryIO, filename: str) -> Iterator[tuple[str, int, Shape]]:
    """Each variable's name, flags and shape. SciPy's whosmat fails on a string or a table."""
    order = "<" if file.read(_HEADER_BYTES).endswith(b"IM") else ">"
    while len(tag := file.read(8)) == 8 and any(tag):
        kind, size = struct.unpack(f"{order}II", tag)
        end, head = file.tell() + size, file.read(min(size, _VARIABLE_HEADER_BYTES))
        try:
            if kind == _COMPRESSED:
                head = zlib.decompressobj().decompress(head, _VARIABLE_HEADER_BYTES)[8:]
            if size:
                yield _header(head, order)
        except (struct.error, zlib.error) as error:
            raise InputError(
                f"{filename} is truncated or damaged: the variable at byte {end - size - 8} has "
                "no readable header. Restore the file from a good copy."
            ) from error
        file.seek(end)


def _header(head: bytes, order: str) -> tuple[str, int, Shape]:
    def element(at: int) -> tuple[bytes, int]:
        kind, size = struct.unpack_from(f"{order}II", head, at)
        if kind >> 16:  # up to four bytes are kept inside the tag
            return head[at + 4 : at + 4 + (kind >> 16)], at + 8
        return struct.unpack_from(f"{size}s", head, at + 8)[0], at + 8 + size + -size % 8

    (flags,) = struct.unpack_from(f"{order}I", head, 8)
    lengths, at = (b"", 16) if flags & 0xFF == _OPAQUE else element(16)
    shape = struct.unpack(f"{order}{len(lengths) // 4}i", lengths)
    return element(at)[0].decode("latin-1"), flags, shape


class _Variable(Source):
    """A version 5 variable. It cannot be read in parts, so it counts against the budget."""

    def __init__(self, location: Location, variable: str, shape: Shape, dtype: DType):
        check_limits(str(location), shape, dtype)
        traits = Traits(
            layout="read whole (save with -v7.3, or use `streamsor convert`, to stream it)",
            files=location.files,
            resident=2 * math.prod(shape) * dtype.itemsize,
            c_order=False,
        )
        super().__init__(str(location), shape, dtype, [1] * len(shape), traits)
        self.location, self.variable = location, variable
        self._values: Array | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_values": None}

    def read(self, box: Box, buffers: Buffers) -> Array:
        from scipy.io import loadmat

        with _LOADING:
            if self._values is None:
                with self.location.open(buffered=True) as file:
                    stored = loadmat(file, variable_names=[self.variable])[self.variable]
                # MATLAB stores whole numbers in the narrowest type that holds them.
                self._values = stored.astype(self.dtype, copy=False)
            return self._values[box]

    def release(self) -> None:
        self._values = None

    def stamp(self) -> str | None:
        return self.location.stamp()
