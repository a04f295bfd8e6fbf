"""A Parquet file as pyarrow needs it: its footer, and its bytes without a lasting descriptor."""

import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import lru_cache
from typing import IO, Any

import pyarrow as pa
import pyarrow.parquet as pq

from streamsor.common.errors import InputError
from streamsor.common.text import printable
from streamsor.storage.location import Location, read_into

_TAIL_BYTES = 8  # the footer's length, and the magic again
_FOOTERS_KEPT = 4
LEAST_BUFFER = 2**12  # bytes; pages are longer, and are read whole anyway
_POOL = pa.system_memory_pool()  # the default one holds on to some 10 MB for each thread


@dataclass(frozen=True, kw_only=True, slots=True)
class ParquetFile:
    """One opening of a file. It is small, because only the last few footers are kept."""

    location: Location
    # A file that is opened again may have been written again, so it shares no footer.
    opening: int = field(default_factory=lambda: uuid.uuid4().int)

    def footer(self) -> Any:
        """pyarrow's `FileMetaData`."""
        return _footer(self)

    def schema(self) -> Any:
        """The columns' Arrow types, with the metadata of pandas."""
        return Reader(self).arrow.schema_arrow

    def chunks(self, group: int, leaves: Iterable[int]) -> list[Any]:
        """What the footer says of these stored columns in one row group.

        pyarrow aborts the process if it is asked for a damaged description, but raises an error if
        it meets one in preparing to decode. So it is first made to prepare, with nothing to read.
        """
        numbers = list(map(int, leaves))
        with damage_named(self, "its footer"), suppress(_UnopenedError):
            next(Reader(self).batches(group, numbers, 1), None)
        return list(map(self.footer().row_group(group).column, numbers))


@lru_cache(_FOOTERS_KEPT)
def _footer(file: ParquetFile) -> Any:
    with file.location.open() as opened:
        size = opened.seek(0, os.SEEK_END)
        tail = _read(opened, max(size - _TAIL_BYTES, 0), min(size, _TAIL_BYTES))
        length = int.from_bytes(tail[:4], "little") + _TAIL_BYTES
        if not tail.endswith(b"PAR1") or length > size:
            raise InputError(
                f"{file.location} is truncated or damaged: it starts like a Parquet table, but "
                "does not end with a footer. Check that its writer finished, or copy it again."
            )
        data = _read(opened, size - length, length)
    with damage_named(file, "its footer"):
        return pq.read_metadata(pa.BufferReader(data))


def _read(file: IO[bytes], offset: int, size: int) -> bytearray:
    read_into(file, offset, memoryview(data := bytearray(size)))
    return data


@contextmanager
def damage_named(file: ParquetFile, part: str) -> Iterator[None]:
    """pyarrow reports bytes that make no sense as invalid, or as an OSError without a number."""
    try:
        yield
    except (pa.ArrowInvalid, pa.ArrowIndexError, OSError, UnicodeDecodeError) as error:
        if isinstance(error, OSError) and (error.errno or type(error) is not OSError):
            raise  # the disk or the server has failed
        words = printable(str(error).strip()).rstrip(".")
        raise InputError(
            f"{file.location} is damaged: {part} cannot be decoded ({words}). "
            "Restore the file from a good copy."
        ) from error


class _UnopenedError(Exception):
    """A reader has needed bytes outside `Reader.opened`."""


class _Bytes:
    """What pyarrow takes for an open file. It can be read only while it is lent a real one."""

    mode = "rb"
    closed = False

    def __init__(self, size: int):
        self.file: IO[bytes] | None = None
        self.fetched = (0, memoryview(b""))  # an offset, and the bytes from there on
        self._size = size
        self._position = 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def tell(self) -> int:
        return self._position

    def read_buffer(self, size: int) -> Any:
        if self.file is None:
            raise _UnopenedError
        offset, size = self._position, max(0, min(size, self._size - self._position))
        self._position += size
        start, fetched = self.fetched
        if start <= offset and offset + size <= start + len(fetched):
            return fetched[offset - start :][:size]
        data = pa.allocate_buffer(size, _POOL)
        read_into(self.file, offset, memoryview(data).cast("B"))
        return data

    read = read_buffer

    def close(self) -> None:
        """There is nothing to close, but pyarrow calls this."""


class Reader:
    """Decodes on the caller's thread. It reads a page at a time, or `buffer_bytes` if more."""

    def __init__(self, file: ParquetFile, buffer_bytes: int = LEAST_BUFFER):
        self.file = file
        self._bytes = _Bytes(file.location.size())
        # Unlike `pq.ParquetFile`, this takes columns by number. Names may repeat or contain dots.
        self.arrow = pq.ParquetReader(_POOL)
        with damage_named(file, "its footer"):
            self.arrow.open(
                self._bytes,
                metadata=file.footer(),
                buffer_size=buffer_bytes,
                pre_buffer=False,
                page_checksum_verification=True,
            )

    @contextmanager
    def opened(self) -> Iterator[None]:
        """Batches can be taken only in this context, but may be continued in a later one."""
        with self.file.location.open() as self._bytes.file:
            yield

    def fetch(self, start: int, stop: int) -> None:
        """Get these bytes in one request, in place of one for each page in them."""
        self._bytes.fetched = (0, memoryview(b""))  # first, so that the two are never held together
        with self.file.location.open() as opened:
            self._bytes.fetched = start, memoryview(_read(opened, start, stop - start))

    def batches(self, group: int, leaves: Iterable[int], rows: int) -> Iterator[Any]:
        """These stored columns of one row group, as record batches of so many rows."""
        return self.arrow.iter_batches(rows, [group], list(map(int, leaves)), use_threads=False)


def column_batches(
    file: ParquetFile, leaf: int, rows: int, buffer_bytes: int = LEAST_BUFFER
) -> Iterator[Any]:
    """One stored column from its start, so many rows at a time. The file is shut between them."""
    reader = Reader(file, buffer_bytes)
    for group in range(file.footer().num_row_groups):
        batches = reader.batches(group, [leaf], rows)
        while True:
            with reader.opened(), damage_named(file, f"row group {group}"):
                batch = next(batches, None)
            if batch is None:
                break
            yield batch.column(0)
