"""An iterator of row blocks, which can be read only once and has no known length."""

import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from streamsor.common.errors import InputError
from streamsor.common.text import format_shape
from streamsor.common.types import Array, Box, DType, Shape
from streamsor.formats.objects.tables import table_values
from streamsor.sources.limits import unusable
from streamsor.sources.sliced import is_a, is_array, refuse_sparse
from streamsor.sources.source import Source, Traits
from streamsor.storage.buffers import Buffers


def is_iterator(data: object) -> bool:
    """An open file is an iterator too, but of lines."""
    return isinstance(data, Iterator) and not (is_array(data) or hasattr(data, "read"))


class Batches(Source):
    """Its shape counts the rows that have been taken so far, and only the latest can be read.

    The rows are copied as they come, because an iterator may reuse one buffer for every block.
    """

    def __init__(self, iterator: Iterator[Any]):
        self.name = f"the {type(iterator).__name__}"
        self._iterator = iterator
        self._number = -1  # of the latest block
        self._columns: list[object] = []  # their names, if the blocks are tables
        first = self._next_block()
        if first is None:
            raise InputError(f"{self.name} gave no rows. If it has been used already, make it anew")
        if problem := unusable(first.shape, first.dtype):
            raise InputError(f"block {self._number} of {self.name} {problem}")
        traits = Traits(layout="row blocks", rows_only=True, copies=0.0, read_once=True)
        super().__init__(self.name, first.shape, first.dtype, (1, *first.shape[1:]), traits)
        self.shape = (0, *first.shape[1:])
        self.first = 0  # the first row that is held
        self._waiting: Array | None = first  # the rest of the latest block; None after the last
        self._held = np.empty(self.shape, self.dtype)

    @property
    def ended(self) -> bool:
        return self._waiting is None

    @property
    def held(self) -> Array:
        return self._held[: self.shape[0] - self.first]

    def advance(self, rows: int) -> slice:
        """Hold the next rows in place of the last: so many, or all that are left."""
        if rows > len(self._held):
            del self._held  # first, so that the two are never held together
            self._held = np.empty((rows, *self.shape[1:]), self.dtype)
        self.first = self.shape[0]
        self.take_into(self._held[:rows])
        return slice(self.first, self.shape[0])

    def take_into(self, out: Array) -> int:
        """Fill `out` with the next rows, and return how many there were."""
        done = 0
        while done < len(out) and self._waiting is not None:
            part, self._waiting = np.split(self._waiting, [len(out) - done])
            out[done : done + len(part)] = part
            done += len(part)
            if not len(self._waiting):
                self._waiting = self._checked(self._next_block())
        self.shape = (self.shape[0] + done, *self.shape[1:])
        return done

    def read(self, box: Box, buffers: Buffers) -> Array:
        rows = slice(box[0].start - self.first, box[0].stop - self.first)
        return self._held[(rows, *box[1:])]

    def release(self) -> None:
        self._held = self._held[:0].copy()

    def stamp(self) -> str:
        return ""  # there is no second read that could differ

    def _next_block(self) -> Array | None:
        for item in self._iterator:
            self._number += 1
            name = f"block {self._number} of {self.name}"
            if is_a(item, "pandas", "DataFrame"):
                self._check_columns(list(item.columns), name)
            block = _as_rows(item, name)
            if len(block):
                return block
        return None

    def _check_columns(self, columns: list[object], name: str) -> None:
        self._columns = self._columns or columns
        if columns and columns != self._columns:
            raise InputError(
                f"{name} has other columns than the blocks before it, or another order of them. "
                "Select the same ones from every block."
            )

    def _checked(self, block: Array | None) -> Array | None:
        if block is None:
            return None
        name = f"block {self._number} of {self.name}"
        if block.shape[1:] != self.shape[1:]:
            raise InputError(
                f"{name} has rows of {_row(block.shape)}, but the blocks before it have rows of "
                f"{_row(self.shape)}. Blocks count from 0, and may differ only in their first axis."
            )
        if not _holds(self.dtype, block.dtype):
            raise InputError(
                f"{name} is {block.dtype}, which the {self.dtype} of the first block cannot hold. "
                "Give every block one dtype."
            )
        return block


def _as_rows(item: Any, name: str) -> Array:
    """An item as an array whose first axis numbers rows. A vector is a single row."""
    refuse_sparse(item, name, among_others=True)
    if isinstance(item, str | bytes | os.PathLike):
        raise InputError(f"{name} is a path or text. Yield each file's values, or pass one path")
    if is_a(item, "pandas", "DataFrame"):
        item = table_values(item, name)
    if isinstance(item, np.ma.MaskedArray):
        item = np.ma.filled(item.astype(np.result_type(item.dtype, np.float32)), np.nan)
    try:
        # A tuple is most likely (data, labels), which would be taken for two rows if it could.
        block = None if isinstance(item, tuple) else np.asarray(item)
    except (TypeError, ValueError):
        block = None
    if block is None or not block.ndim:
        raise InputError(f"{name} is a {type(item).__name__}; yield one array of rows at a time")
    return block[None] if block.ndim == 1 and block.size else block


def _holds(dtype: DType, other: DType) -> bool:
    return other.kind in "biufc" and bool(np.can_cast(other, dtype))


def _row(shape: Shape) -> str:
    return format_shape(shape[1:]) + (" values" if len(shape) == 2 else "")
