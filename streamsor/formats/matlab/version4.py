"""Lists the variables of a version 4 file, which is just a short header and the values of each."""

import re
import struct
from dataclasses import dataclass
from functools import partial

import numpy as np

from streamsor.common.errors import InputError
from streamsor.common.types import DType, Shape
from streamsor.formats.format import Format, InputFile
from streamsor.formats.matlab.dense import Variable
from streamsor.formats.matlab.sparse import version4_entry
from streamsor.formats.matlab_classes import non_numeric_entry, numeric_entry
from streamsor.formats.sparse.arrays import LayoutError, shape_of
from streamsor.sources.catalog import Catalog, Entry
from streamsor.sources.raw import RawSource
from streamsor.storage.buffers import Buffers
from streamsor.storage.location import Location

_FIXED_BYTES = 20  # five integers: the type, the shape, whether it is complex, the name's length
_MOST_BYTES = _FIXED_BYTES + 256
_NAME = re.compile(rb"[A-Za-z][ -~]*\0")
_DTYPES = ("f8", "f4", "i4", "i2", "u2", "u1")
_TEXT, _SPARSE = 1, 2


@dataclass(frozen=True, kw_only=True)
class _Header:
    name: str
    kind: int
    shape: Shape
    dtype: DType
    is_complex: bool
    nbytes: int  # of the header itself


def _parse_header(head: bytes) -> _Header | None:
    """The decimal digits of the type give the byte order, a zero, the dtype and the kind."""
    for machine, order in enumerate("<>" if len(head) > _FIXED_BYTES else ""):
        code, rows, columns, imaginary, length = struct.unpack_from(f"{order}5I", head)
        precision, kind = divmod(code - 1000 * machine, 10)
        name = head[_FIXED_BYTES : _FIXED_BYTES + length]
        known = 0 <= precision < len(_DTYPES) and kind <= _SPARSE and imaginary <= 1
        if known and len(name) == length and _NAME.fullmatch(name):
            return _Header(
                name=name[:-1].decode(),
                kind=kind,
                shape=(rows, columns),
                dtype=np.dtype(order + _DTYPES[precision]),
                is_complex=bool(imaginary),
                nbytes=_FIXED_BYTES + length,
            )
    return None


def catalog(file: InputFile) -> Catalog:
    location = file.location
    result = Catalog(name=str(location), format="MATLAB v4")
    at, size = 0, location.size()
    with location.open(buffered=True) as opened:
        while at < size:
            opened.seek(at)
            if (header := _parse_header(opened.read(_MOST_BYTES))) is None:
                raise _damaged(location, at, "has no readable header")
            rows, columns = header.shape
            start = at + header.nbytes
            stop = start + rows * columns * header.dtype.itemsize * (1 + header.is_complex)
            if stop > size:
                raise _damaged(location, at, "is longer than the rest of the file")
            result.entries[header.name] = _entry(location, header, start)
            at = stop
    return result


def _damaged(location: Location, at: int, words: str) -> InputError:
    return InputError(
        f"{location} is truncated or damaged: the variable at byte {at} {words}. Restore the file "
        "from a good copy."
    )


def _entry(location: Location, header: _Header, start: int) -> Entry:
    if header.kind == _TEXT:
        return non_numeric_entry("char")
    if header.kind != _SPARSE:
        dtype = np.result_type(header.dtype, np.complex64) if header.is_complex else header.dtype
        build = partial(Variable, location, header.name, header.shape, dtype)
        return numeric_entry(header.shape, dtype, build)
    length, fields = header.shape
    try:
        if not length or fields not in (3, 4) or header.is_complex:
            raise LayoutError.damaged("it is not a table of rows, columns and values")
        table = RawSource(location, start, (fields, length), header.dtype)
        shape = shape_of(table.read((slice(0, 2), slice(length - 1, length)), Buffers()))
    except LayoutError as error:
        return error.entry()
    return version4_entry(location, header.name, shape, table)


FORMAT = Format(recognises=lambda file: _parse_header(file.head) is not None, catalog=catalog)
