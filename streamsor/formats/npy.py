"""NumPy's .npy files. This is the simplest format, and the model for a new one."""

from numpy.lib.format import read_array_header_1_0, read_array_header_2_0, read_magic

from streamsor.formats.format import Format, InputFile
from streamsor.sources.catalog import Catalog, Entry, single
from streamsor.sources.raw import RawSource
from streamsor.sources.source import Reversed, Source


def catalog(file: InputFile) -> Catalog:
    location = file.location
    with location.open(buffered=True) as opened:
        version = read_magic(opened)
        read_header = read_array_header_1_0 if version == (1, 0) else read_array_header_2_0
        shape, fortran_order, dtype = read_header(opened)
        offset = opened.tell()

    def build() -> Source:
        if fortran_order:
            return Reversed(RawSource(location, offset, shape[::-1], dtype))
        return RawSource(location, offset, shape, dtype)

    return single(str(location), "NumPy", Entry.array(shape, dtype, build))


FORMAT = Format(magic=(b"\x93NUMPY",), catalog=catalog)
