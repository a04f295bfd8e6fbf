"""Arrays in scratch files, and the choice between such a file and memory."""

import math
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import BinaryIO, TypeAlias

import numpy as np

from streamsor.common.errors import StorageError
from streamsor.common.types import Array, Box, box_shape
from streamsor.engine.disk.writing import sync, writing
from streamsor.storage import spans
from streamsor.storage.location import read_into

_PAGE_BYTES = 4096


@dataclass(frozen=True, kw_only=True)
class Filed:
    """A C-ordered array in a file."""

    path: str
    shape: tuple[int, ...]
    dtype: str
    offset: int = 0

    @contextmanager
    def _reading(self) -> Iterator[BinaryIO]:
        try:
            with open(self.path, "rb", buffering=0) as file:
                yield file
        except (FileNotFoundError, EOFError) as error:
            raise StorageError(
                f"the scratch file {self.path} is gone or cut short. A result's parts on disk "
                "last until it is closed; a damaged checkpoint must be deleted."
            ) from error

    def read(self, rows: slice | None = None, out: Array | None = None) -> Array:
        rows = rows or slice(0, self.shape[0])
        if out is None:
            out = np.empty((rows.stop - rows.start, *self.shape[1:]), self.dtype)
        if out.size:
            with self._reading() as file:
                read_into(file, self.offset + rows.start * out[0].nbytes, spans.bytes_of(out))
        return out

    def mapped(self) -> Array:
        """All of it, read only as it is used. Tasks in one process then share its memory."""
        with self._reading() as file:
            if os.fstat(file.fileno()).st_size <= self.offset:
                raise EOFError
            return np.asarray(np.memmap(file, self.dtype, "r", self.offset, self.shape))

    def pick(self, places: Array) -> Array:
        """The values at these flat indices."""
        out = np.empty(len(places), self.dtype)
        # Each single value costs a page, so beyond some number it is cheaper to read them all.
        if len(places) * _PAGE_BYTES > math.prod(self.shape) * out.itemsize:
            return self.read().reshape(-1)[places]
        with self._reading() as file:
            for value, place in zip(out[:, None], places.tolist(), strict=True):
                read_into(file, self.offset + place * out.itemsize, spans.bytes_of(value))
        return out

    def write(self, file: BinaryIO, box: Box, values: Array) -> None:
        """Write `values` into `box`, through the open `file`."""
        values = np.ascontiguousarray(values, self.dtype).reshape(box_shape(box))
        offsets, size = spans.of_box(
            box, spans.c_strides(self.shape, values.itemsize), values.itemsize
        )
        memory = spans.bytes_of(values)
        for index, start in enumerate(offsets):
            file.seek(self.offset + start)
            file.write(memory[index * size : (index + 1) * size])


def write_file(path: str, values: Array, *, durable: bool) -> None:
    with writing(path), open(path, "xb") as file:
        file.write(spans.bytes_of(np.ascontiguousarray(values)))
        if durable:
            sync(file)


Shelved: TypeAlias = Array | Filed  # an array that `Shelf.put` has taken


@dataclass(frozen=True, kw_only=True)
class Shelf:
    """Where a task leaves an array for later: in memory, or in a file of this folder."""

    folder: str | None = None
    durable: bool = False  # files reach the disk before `put` returns, as a checkpoint needs

    @classmethod
    def holding(cls, array: Shelved) -> "Shelf":
        return cls(folder=os.path.dirname(array.path) if isinstance(array, Filed) else None)

    def put(self, values: Array) -> Shelved:
        if self.folder is None:
            return values
        # Each attempt gets a name of its own, so that a repeated task overwrites nothing.
        path = os.path.join(self.folder, uuid.uuid4().hex)
        write_file(path, values, durable=self.durable)
        return Filed(path=path, shape=values.shape, dtype=values.dtype.str)


def mapped(array: Shelved) -> Array:
    return array.mapped() if isinstance(array, Filed) else array


def load(array: Shelved, rows: slice | None = None) -> Array:
    if isinstance(array, Filed):
        return array.read(rows)
    return array if rows is None else array[rows]
