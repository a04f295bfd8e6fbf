"""MATLAB files, with their arrays in the orientation that MATLAB shows.

A version 5 file is read here, a whole variable at a time. A version 7.3 file is HDF5, and the
HDF5 catalog calls `hdf5_entry` for each of its variables.
"""

import math
import struct
import threading
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import BinaryIO

import numpy as np

from streamsor.common.errors import InputError
from streamsor.common.types import Array, Box, DType, Shape
from streamsor.formats.format import Format, InputFile
from streamsor.sources.catalog import SPARSE, Catalog, Entry
from streamsor.sources.limits import check_limits
from streamsor.sources.source import Reversed, Source, Traits
from streamsor.storage.buffers import Buffers
from streamsor.storage.location import Location

# A version 5 file is a header and then elements. Each element has a tag with its type and size.
_HEADER_BYTES = 128
_HEADER_ENDINGS = (b"\0\x01IM", b"\x01\0MI")  # the version and "MI", in either byte order
_TAG_BYTES = 8
_VARIABLE_HEADER_BYTES = 4096  # enough for a variable's flags, shape and name
_COMPRESSED = 15  # the type of an element that holds another one, deflated

# A variable's flags hold the code of its class in the lowest byte, and further bits above that.
_CLASS_MASK = 0xFF
_LOGICAL = 0x200
_COMPLEX = 0x800
_OPAQUE = 17  # the class of strings, tables and other objects, whose header has no shape
_INTEGERS = ("int8", "uint8", "int16", "uint16", "int32", "uint32", "int64", "uint64")
_CLASS_BY_CODE = (
    *("object", "cell", "struct", "object", "char", "sparse", "double", "single"),
    *_INTEGERS,
    "function",
)
_NUMERIC_DTYPES = {
    "double": "f8",
    "single": "f4",
    "logical": "u1",
    **{name: name for name in _INTEGERS},
}

_LOADING = threading.Lock()  # so that workers do not each load a copy of one variable


def hdf5_entry(kind: str, shape: Shape, dtype: DType, build: Callable[[], Source]) -> Entry:
    """The entry for a version 7.3 variable of the MATLAB class `kind`, given its HDF5 dataset.

    The class decides what is numeric, because text and empty arrays are stored as integers too.
    Every array is stored with its axes reversed.
    """
    if kind and kind not in _NUMERIC_DTYPES:
        return _non_numeric_entry(kind)
    return _numeric_entry(shape[::-1], dtype, lambda: Reversed(build()))


def _non_numeric_entry(kind: str) -> Entry:
    what = "text" if kind == "char" else f"a MATLAB {kind}"
    problem = f"is {what}, not a numeric matrix; choose another"
    return Entry(description=kind, problem=problem, candidate=False)


def _numeric_entry(shape: Shape, dtype: DType, build: Callable[[], Source]) -> Entry:
    entry = Entry.array(shape, dtype, build)
    entry.candidate &= math.prod(shape) > 1  # MATLAB stores a scalar as 1 x 1
    return entry


def catalog(file: InputFile) -> Catalog:
    location = file.location
    result = Catalog(name=str(location), format="MATLAB v5")
    with location.open(buffered=True) as opened:
        headers = list(_variable_headers(opened, str(location)))
    for header in headers:
        if header.name:  # the variable without a name is MATLAB's store for its objects' contents
            result.entries[header.name] = _version5_entry(location, header)
    return result


@dataclass(frozen=True, kw_only=True)
class _VariableHeader:
    name: str
    flags: int
    shape: Shape


def _version5_entry(location: Location, header: _VariableHeader) -> Entry:
    code = header.flags & _CLASS_MASK
    kind = _CLASS_BY_CODE[code] if code < len(_CLASS_BY_CODE) else "object"
    if kind == "sparse":
        return Entry(description="sparse", problem=SPARSE)
    if kind not in _NUMERIC_DTYPES:
        return _non_numeric_entry(kind)
    dtype = np.dtype(_NUMERIC_DTYPES["logical" if header.flags & _LOGICAL else kind])
    if header.flags & _COMPLEX:
        dtype = np.result_type(dtype, np.complex64)
    build = partial(_Variable, location, header.name, header.shape, dtype)
    return _numeric_entry(header.shape, dtype, build)


def _variable_headers(file: BinaryIO, filename: str) -> Iterator[_VariableHeader]:
    """Each variable's header. SciPy's `whosmat` is not used, as it fails on a string or a table."""
    order = "<" if file.read(_HEADER_BYTES).endswith(b"IM") else ">"
    while len(tag := file.read(_TAG_BYTES)) == _TAG_BYTES and any(tag):
        element_type, size = struct.unpack(f"{order}II", tag)
        start = file.tell()
        head = file.read(min(size, _VARIABLE_HEADER_BYTES))
        try:
            if element_type == _COMPRESSED:
                head = zlib.decompressobj().decompress(head, _VARIABLE_HEADER_BYTES)[_TAG_BYTES:]
            if size:
                yield _parse_header(head, order)
        except (struct.error, zlib.error) as error:
            raise InputError(
                f"{filename} is truncated or damaged: the variable at byte {start - _TAG_BYTES} "
                "has no readable header. Restore the file from a good copy."
            ) from error
        file.seek(start + size)


def _parse_header(head: bytes, order: str) -> _VariableHeader:
    """A variable starts with three elements: its flags (16 bytes), its shape and its name."""

    def element(at: int) -> tuple[bytes, int]:
        """The content of the element at byte `at`, and where the next element starts."""
        element_type, size = struct.unpack_from(f"{order}II", head, at)
        after_tag = at + _TAG_BYTES
        if small_size := element_type >> 16:  # up to four bytes are kept inside the tag
            return head[at + 4 : at + 4 + small_size], after_tag
        padding = -size % _TAG_BYTES
        return struct.unpack_from(f"{size}s", head, after_tag)[0], after_tag + size + padding

    (flags,) = struct.unpack_from(f"{order}I", head, _TAG_BYTES)
    after_flags = 16
    lengths, at = (b"", after_flags) if flags & _CLASS_MASK == _OPAQUE else element(after_flags)
    shape = struct.unpack(f"{order}{len(lengths) // 4}i", lengths)
    name, _ = element(at)
    return _VariableHeader(name=name.decode("latin-1"), flags=flags, shape=shape)


class _Variable(Source):
    """A version 5 variable. It cannot be read in parts, so it counts against the budget."""

    def __init__(self, location: Location, variable: str, shape: Shape, dtype: DType):
        check_limits(str(location), shape, dtype)
        traits = Traits(
            layout="read whole (save with -v7.3, or use `streamsor convert`, to stream it)",
            files=location.files,
            resident=2 * math.prod(shape) * dtype.itemsize,  # loading may hold a second copy
            c_order=False,
        )
        super().__init__(str(location), shape, dtype, grain=[1] * len(shape), traits=traits)
        self.location = location
        self.variable = variable
        self._values: Array | None = None

    def __getstate__(self) -> dict[str, object]:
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


def _is_version5(file: InputFile) -> bool:
    return file.head[_HEADER_BYTES - 4 : _HEADER_BYTES] in _HEADER_ENDINGS


FORMAT = Format(recognises=_is_version5, catalog=catalog)
