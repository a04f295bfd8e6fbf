"""NumPy's .npy files. This is the simplest format, and the model for a new one."""

from dataclasses import dataclass
from typing import IO

from numpy.lib.format import read_array_header_1_0, read_array_header_2_0, read_magic

from streamsor.common.types import DType, Shape
from streamsor.formats.format import Format, InputFile
from streamsor.sources.catalog import Catalog, Entry, single
from streamsor.sources.raw import RawSource
from streamsor.sources.source import Reversed, Source
from streamsor.storage.location import Location


@dataclass(frozen=True, kw_only=True)
class Header:
    shape: Shape
    fortran_order: bool
    dtype: DType
    nbytes: int  # of the header itself, which the values follow


def read_header(file: IO[bytes]) -> Header:
    """The header of a file that is open at its start."""
    read = read_array_header_1_0 if read_magic(file) == (1, 0) else read_array_header_2_0
    shape, fortran_order, dtype = read(file)
    return Header(shape=shape, fortran_order=fortran_order, dtype=dtype, nbytes=file.tell())


def raw_source(location: Location, header: Header, start: int = 0) -> Source:
    """The array whose header stands at byte `start`."""
    offset = start + header.nbytes
    if header.fortran_order:
        return Reversed(RawSource(location, offset, header.shape[::-1], header.dtype))
    return RawSource(location, offset, header.shape, header.dtype)


def catalog(file: InputFile) -> Catalog:
    with file.location.open(buffered=True) as opened:
        header = read_header(opened)
    entry = Entry.array(header.shape, header.dtype, lambda: raw_source(file.location, header))
    return single(str(file.location), "NumPy", entry)


FORMAT = Format(magic=(b"\x93NUMPY",), catalog=catalog)
