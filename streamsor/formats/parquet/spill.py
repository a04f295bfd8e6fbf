"""Gives the rows of a large group of many columns, in little memory.

To decode all the columns side by side, a page and a dictionary of each would have to be held. So
they are decoded one after another into a temporary file, from which any rows can then be read.
"""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager

from streamsor.common.errors import StorageError
from streamsor.common.text import format_size
from streamsor.common.types import Array, DType
from streamsor.formats.parquet.file import ParquetFile
from streamsor.storage.location import read_into
from streamsor.storage.spans import bytes_of


class Spill:
    """The file has no name, so that not even a kill leaves it behind."""

    def __init__(self, file: ParquetFile, *, rows: slice, leaves: Array, dtype: DType):
        self.file = file
        self.rows = rows  # those of the group, in the table
        self.leaves = leaves
        self.row = rows.start  # the one after the last that it gave
        self._itemsize = dtype.itemsize
        self._column_bytes = (rows.stop - rows.start) * dtype.itemsize
        with self._writing():
            self._values = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115

    def append(self, values: Array) -> None:
        """Add the next values. All the rows of one column come before the next column."""
        left = bytes_of(values)
        with self._writing():
            while left:
                left = left[self._values.write(left) :]

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            nbytes = format_size(len(self.leaves) * self._column_bytes)
            raise StorageError(
                f"cannot unpack a row group of {self.file.location} ({nbytes}) in "
                f"{tempfile.gettempdir()}: {error.strerror}. Set TMPDIR to a folder with room, or "
                "write the table with a smaller row_group_size."
            ) from error

    def reaches(self, row: int) -> bool:
        return self.rows.start <= row < self.rows.stop

    def fill(self, start: int, out: Array) -> None:
        """Put the rows from `start` on into `out`, whose first axis runs through the columns."""
        first = (start - self.rows.start) * self._itemsize
        for index, target in enumerate(out):
            read_into(self._values, first + index * self._column_bytes, target.view("u1").data)
        self.row = start + out.shape[1]

    def __del__(self) -> None:
        if hasattr(self, "_values"):
            self._values.close()
