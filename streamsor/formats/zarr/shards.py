"""The indexes of a Zarr array's shards, each fetched once and checked before it is believed."""

import math
import threading
from collections.abc import Sequence

import numpy as np

from streamsor.common.types import Array, DType, Shape
from streamsor.formats.zarr.store import Store
from streamsor.storage import codecs
from streamsor.storage.buffers import Buffers

ABSENT = 2**64 - 1
_KEPT_BYTES = 2**23
_ENTRY_BYTES = 256  # what Python needs to keep one more table


class Shards:
    def __init__(
        self,
        store: Store,
        *,
        grid: Shape,
        order: Shape,
        stored: DType,
        steps: Sequence[codecs.Step],
        at_end: bool,
    ):
        self.store, self.grid = store, grid  # `grid` counts the chunks in a shard
        self.order, self.stored, self.steps, self.at_end = order, stored, steps, at_end
        self.nbytes = 16 * math.prod(grid) + 4 * len(steps)
        self.tables: dict[str, Array | None] = {}
        self._locks = [threading.Lock() for _ in range(17)]

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "tables": {}, "_locks": len(self._locks)}

    def __setstate__(self, state: dict[str, int]) -> None:
        self.__dict__.update(state, _locks=[threading.Lock() for _ in range(state["_locks"])])

    def table(self, key: str) -> Array | None:
        """The offset and size of each chunk, or None if the shard was never written."""
        # Workers that need one index wait for the first of them, and seldom for other indexes.
        with self._locks[hash(key) % len(self._locks)]:
            tables = self.tables
            if key not in tables:
                if len(tables) * (self.nbytes + _ENTRY_BYTES) > _KEPT_BYTES:
                    tables = self.tables = {}
                tables[key] = self._read(key)
            return tables[key]

    def _read(self, key: str) -> Array | None:
        found = self.store.edge(key, self.nbytes, at_end=self.at_end)
        if found is None:
            return None
        data, length = found
        shape = (*self.grid, 2)
        table = np.empty([shape[axis] for axis in self.order], self.stored)
        try:
            codecs.decode(data, self.steps, table.reshape(-1).view(np.uint8), Buffers())
            table = table.transpose(np.argsort(self.order))
            self._check(table.reshape(-1, 2), length)
        except ValueError as error:
            # zarr-python reads some such chunks as the fill value, so it must not take over.
            raise codecs.WrongSizeError(f"the index of its shard is wrong ({error})") from None
        return table

    def _check(self, entries: Array, length: int | None) -> None:
        entries = entries[(entries != ABSENT).any(axis=1)]
        first = 0 if self.at_end else self.nbytes
        end = 2**62 if length is None else length - self.nbytes * self.at_end
        offsets, sizes = entries[np.argsort(entries[:, 0])].T
        if ((offsets < first) | (offsets > end) | (sizes > end) | (offsets + sizes > end)).any():
            raise ValueError("a chunk lies outside the shard's data")
        if not sizes.all():
            raise ValueError("a chunk has no bytes")
        overlaps = offsets[1:] < (offsets + sizes)[:-1]
        if self.steps:  # a checksum vouches for a writer that stored equal chunks once
            overlaps &= (offsets[1:] != offsets[:-1]) | (sizes[1:] != sizes[:-1])
        if overlaps.any():
            raise ValueError("two chunks overlap")
