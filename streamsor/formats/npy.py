"""NumPy's .npy files."""

from numpy.lib import format as npy

from streamsor.sources.catalog import Catalog, Entry, single
from streamsor.sources.raw import RawSource
from streamsor.sources.source import Reversed, Source
from streamsor.storage.location import Location


def catalog(location: Location) -> Catalog:
    with location.open(buffered=True) as file:
        version = npy.read_magic(file)
        header = npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0
        shape, fortran, dtype = header(file)
        offset = file.tell()

    def build() -> Source:
        if fortran:
            return Reversed(RawSource(location, offset, shape[::-1], dtype))
        return RawSource(location, offset, shape, dtype)

    return single(str(location), "NumPy", Entry.array(shape, dtype, build))
