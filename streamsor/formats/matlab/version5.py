"""Lists the variables of a version 5 file, which is what MATLAB writes without -v7.3."""

import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import BinaryIO

import numpy as np

from streamsor.common.errors import InputError
from streamsor.common.types import Shape
from streamsor.formats.format import Format, InputFile
from streamsor.formats.matlab.dense import Variable
from streamsor.formats.matlab.elements import (
    COMPRESSED,
    FLAGS_BYTES,
    TAG_BYTES,
    Element,
    element_at,
)
from streamsor.formats.matlab.sparse import Place, version5_entry
from streamsor.formats.matlab_classes import (
    INTEGERS,
    NUMERIC_DTYPES,
    non_numeric_entry,
    numeric_entry,
)
from streamsor.sources.catalog import Catalog, Entry
from streamsor.storage.location import Location

# A version 5 file is a header and then an element for each variable.
_HEADER_BYTES = 128
_HEADER_ENDINGS = (b"\0\x01IM", b"\x01\0MI")  # the version and "MI", in either byte order
_VARIABLE_HEADER_BYTES = 4096  # enough for a variable's flags, shape and name

# A variable's flags hold the code of its class in the lowest byte, and further bits above that.
_CLASS_MASK = 0xFF
_LOGICAL = 0x200
_COMPLEX = 0x800
_OPAQUE = 17  # the class of strings, tables and other objects, whose header has no shape
_CLASS_BY_CODE = (
    *("object", "cell", "struct", "object", "char", "sparse", "double", "single"),
    *INTEGERS,
    "function",
)


def catalog(file: InputFile) -> Catalog:
    location = file.location
    result = Catalog(name=str(location), format="MATLAB v5")
    with location.open(buffered=True) as opened:
        headers = list(_variable_headers(opened, location))
    for header in headers:
        if header.name:  # the variable without a name is MATLAB's store for its objects' contents
            result.entries[header.name] = _version5_entry(location, header)
    return result


@dataclass(frozen=True, kw_only=True)
class _VariableHeader:
    name: str
    flags: int
    shape: Shape
    place: Place
    rows: Element | None  # a sparse variable's first array


def _version5_entry(location: Location, header: _VariableHeader) -> Entry:
    code = header.flags & _CLASS_MASK
    kind = _CLASS_BY_CODE[code] if code < len(_CLASS_BY_CODE) else "object"
    kind = "double" if header.rows else kind
    if kind not in NUMERIC_DTYPES:
        return non_numeric_entry(kind)
    dtype = np.dtype(NUMERIC_DTYPES["logical" if header.flags & _LOGICAL else kind])
    if header.flags & _COMPLEX:
        dtype = np.result_type(dtype, np.complex64)
    if header.rows:
        return version5_entry(header.place, header.name, header.shape, dtype, header.rows)
    build = partial(Variable, location, header.name, header.shape, dtype)
    return numeric_entry(header.shape, dtype, build)


def _variable_headers(file: BinaryIO, location: Location) -> Iterator[_VariableHeader]:
    """Each variable's header. SciPy's `whosmat` is not used, as it fails on a string or a table."""
    order = "<" if file.read(_HEADER_BYTES).endswith(b"IM") else ">"
    while len(tag := file.read(TAG_BYTES)) == TAG_BYTES and any(tag):
        element_type, size = struct.unpack(f"{order}II", tag)
        start = file.tell()
        head = file.read(min(size, _VARIABLE_HEADER_BYTES))
        try:
            inflated = size
            if size and element_type == COMPRESSED:
                head = zlib.decompressobj().decompress(head, _VARIABLE_HEADER_BYTES)
                head, inflated = head[TAG_BYTES:], element_at(head, 0, order).size
            if size:
                place = Place(
                    location=location,
                    order=order,
                    start=start,
                    stored=size,
                    compressed=element_type == COMPRESSED,
                    size=inflated,
                )
                yield _parse_header(head, place)
        except (struct.error, zlib.error) as error:
            raise InputError(
                f"{location} is truncated or damaged: the variable at byte {start - TAG_BYTES} "
                "has no readable header. Restore the file from a good copy."
            ) from error
        file.seek(start + size)


def _parse_header(head: bytes, place: Place) -> _VariableHeader:
    """A variable starts with three elements: its flags, its shape and its name."""
    order = place.order
    (flags,) = struct.unpack_from(f"{order}I", head, TAG_BYTES)
    name = element_at(head, FLAGS_BYTES, order)
    shape: Shape = ()
    if flags & _CLASS_MASK != _OPAQUE:
        lengths, name = name, element_at(head, name.following, order)
        shape = struct.unpack(f"{order}{lengths.size // 4}i", lengths.content(head))
    is_sparse = flags & _CLASS_MASK == _CLASS_BY_CODE.index("sparse")
    return _VariableHeader(
        name=str(name.content(head), "latin-1"),
        flags=flags,
        shape=shape,
        place=place,
        rows=element_at(head, name.following, order) if is_sparse else None,
    )


def _is_version5(file: InputFile) -> bool:
    return file.head[_HEADER_BYTES - 4 : _HEADER_BYTES] in _HEADER_ENDINGS


FORMAT = Format(recognises=_is_version5, catalog=catalog)
