"""How a table is cut into row groups and pages, and the memory that decoding those takes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from streamsor.common.types import Array
from streamsor.formats.parquet.file import ParquetFile

_USUAL_PAGE = 2**20 + 2**16  # most writers end a page, or a dictionary, once it passes 1 MiB
_HEADER_BYTES = 16  # enough for a page's type and size
_NEXT_INTEGER = 0x15  # in Thrift's compact protocol, the next field follows as a 32-bit integer
_SAMPLED = 4  # the columns whose pages are looked at


def group_edges(footer: Any) -> Array:
    """The first row of each group, and then the number of rows."""
    lengths = [footer.row_group(index).num_rows for index in range(footer.num_row_groups)]
    return np.cumsum([0, *lengths], dtype=np.int64)


def extent(chunk: Any) -> tuple[int, int]:
    """Where one column of one group starts and stops in the file."""
    start = min(chunk.dictionary_page_offset or chunk.data_page_offset, chunk.data_page_offset)
    return start, start + chunk.total_compressed_size


def decoder_bytes(file: ParquetFile, group: int, leaves: Sequence[int]) -> Array:
    """What pyarrow holds for each of these columns while it decodes them.

    That is the dictionary, and one page both as stored and as decompressed.
    """
    chunks = file.chunks(group, leaves)
    sizes = np.array([chunk.total_uncompressed_size for chunk in chunks])
    page = _USUAL_PAGE
    # Some writers make far larger pages, which only the pages' own headers reveal.
    if large := [chunks[i] for i in np.argsort(-sizes)[:_SAMPLED] if sizes[i] > 2 * _USUAL_PAGE]:
        with file.location.open() as opened:
            for chunk in large:
                for offset in {extent(chunk)[0], chunk.data_page_offset}:
                    opened.seek(offset)
                    size = _page_bytes(opened.read(_HEADER_BYTES))
                    page = max(page, size or chunk.total_uncompressed_size)
    dictionaries = np.array([bool(chunk.has_dictionary_page) for chunk in chunks])
    return np.where(sizes > 2 * page, page, sizes) * (2 + dictionaries)


def _page_bytes(header: bytes) -> int | None:
    """The decompressed size of a page, which is the field after its type."""
    if header[:3:2] != bytes([_NEXT_INTEGER] * 2):
        return None
    zigzag = 0
    for index, byte in enumerate(header[3:8]):
        zigzag |= (byte & 0x7F) << 7 * index
        if byte < 0x80:
            return zigzag >> 1
    return None
