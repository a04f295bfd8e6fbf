"""Decodes some columns of one row group, a batch of rows at a time."""

from collections.abc import Iterator
from typing import Any

from streamsor.common.errors import InputError
from streamsor.common.text import count, printable
from streamsor.common.types import Array
from streamsor.formats.parquet.file import Reader, damage_named
from streamsor.formats.parquet.values import RaggedError, place


class Cursor:
    """It moves only forward, because pyarrow cannot enter a group in the middle."""

    def __init__(
        self,
        reader: Reader,
        *,
        group: int,
        rows: slice,
        leaves: Array,
        batch_rows: int,
    ):
        self.file = reader.file
        self.rows = rows  # those of the group, in the table
        self.leaves = leaves
        self.row = rows.start  # the next one that it gives
        self._reader = reader
        self._part = f"row group {group}"
        self._batches: Iterator[Any] = reader.batches(group, leaves, batch_rows)
        self._left: Any = None  # the part of the last batch that has not been given

    def reaches(self, row: int) -> bool:
        return self.row <= row < self.rows.stop

    def fill(self, start: int, out: Array) -> None:
        """Put the rows from `start` on into `out`, whose first axis runs through the columns."""
        stop = start + out.shape[1]
        with self._reader.opened(), damage_named(self.file, self._part):
            while self.row < start:
                self._take(start - self.row)
            while (first := self.row) < stop:
                batch = self._take(stop - first)
                targets = out[:, first - start : self.row - start]
                try:
                    for array, target in zip(batch.columns, targets, strict=True):
                        place(array, target)
                except RaggedError as ragged:
                    raise self._refusal(batch.schema.names[0], first, ragged) from None

    def _take(self, most: int) -> Any:
        batch = next(self._batches, None) if self._left is None else self._left
        if batch is None:
            raise OSError(f"it ends after {self.row - self.rows.start} of its rows")
        self._left = None
        if batch.num_rows > most:
            batch, self._left = batch.slice(0, most), batch.slice(most)
        self.row += batch.num_rows
        return batch

    def _refusal(self, name: str, first: int, ragged: RaggedError) -> InputError:
        return InputError(
            f"'{printable(name)}' in {self.file.location} is ragged: row {first + ragged.index} "
            f"(counted from 0) has {count(ragged.length, 'value')} where the first vector has "
            f"{ragged.expected}. Write vectors of one length, with a null for a missing one."
        )
