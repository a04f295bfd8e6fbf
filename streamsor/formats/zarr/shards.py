"""Fetches, checks and caches the indexes of a Zarr array's shards.

A shard holds many chunks under one key. Its index, at its start or its end, gives each chunk's
offset and size as two 64-bit integers.
"""

import math
import threading

import numpy as np
import zarr

from streamsor.common.errors import InputError
from streamsor.common.types import Array, Shape
from streamsor.formats.zarr.encoding import Json, Pipeline, v3_pipeline
from streamsor.formats.zarr.store import Store
from streamsor.sources.limits import chunk_grid
from streamsor.storage import codecs
from streamsor.storage.buffers import Buffers

ABSENT = 2**64 - 1  # the offset and size that an index gives for an unwritten chunk
_BYTES_PER_CHUNK = 16  # in an index
_CHECKSUM_BYTES = 4
_MAX_CHUNKS = 2**24  # in one shard, whose index then takes 256 MiB
_UNKNOWN_LENGTH = 2**62  # longer than any shard, yet an offset plus a size cannot overflow
_CACHE_BYTES = 2**23  # the cache of indexes is emptied when it grows past this
_CACHE_ENTRY_BYTES = 256  # what Python needs to cache one more index, beside its values
_LOCKS = 17  # keys are spread over this many locks


def shards_of(array: zarr.Array, store: Store, options: Json, name: str) -> "Shards | None":
    """The shards that the sharding codec's `options` describe, or None for an unusual index."""
    grid = chunk_grid(array.shards, array.chunks)
    if math.prod(grid) > _MAX_CHUNKS:
        raise InputError(
            f"the shards of {name} declare more than the limit of {_MAX_CHUNKS} chunks. "
            "Write it again with larger chunks."
        )
    pipeline = v3_pipeline(options["index_codecs"], array.ndim + 1, np.dtype("u8"))
    if pipeline is None or any(codec != "crc32c" for codec, _ in pipeline.stages):
        return None
    return Shards(store, grid=grid, pipeline=pipeline, at_end=options["index_location"] == "end")


class Shards:
    """The indexes of one array's shards. A decoded index is called a table."""

    def __init__(self, store: Store, *, grid: Shape, pipeline: Pipeline, at_end: bool):
        self.store = store
        self.grid = grid  # how many chunks a shard has along each axis
        self.pipeline = pipeline  # of an index, whose only stages are checksums
        self.at_end = at_end
        self.nbytes = _BYTES_PER_CHUNK * math.prod(grid) + _CHECKSUM_BYTES * len(pipeline.stages)
        self.tables: dict[str, Array | None] = {}
        self._locks = [threading.Lock() for _ in range(_LOCKS)]

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "tables": {}, "_locks": None}

    def __setstate__(self, state: dict[str, object]) -> None:
        self.__dict__.update(state, _locks=[threading.Lock() for _ in range(_LOCKS)])

    def table(self, key: str) -> Array | None:
        """The offset and size of each chunk, or None if the shard was never written."""
        # Threads that need the same index share one fetch. Other indexes seldom share its lock.
        with self._locks[hash(key) % _LOCKS]:
            tables = self.tables
            if key not in tables:
                if len(tables) * (self.nbytes + _CACHE_ENTRY_BYTES) > _CACHE_BYTES:
                    tables = self.tables = {}
                tables[key] = self._read(key)
            return tables[key]

    def _read(self, key: str) -> Array | None:
        found = self.store.edge(key, self.nbytes, at_end=self.at_end)
        if found is None:
            return None
        data, length = found
        shape = (*self.grid, 2)
        table = np.empty([shape[axis] for axis in self.pipeline.order], self.pipeline.stored)
        try:
            codecs.decode(data, self.pipeline.stages, table.reshape(-1).view(np.uint8), Buffers())
            table = table.transpose(np.argsort(self.pipeline.order))
            self._check(table.reshape(-1, 2), length)
        except ValueError as error:
            # This kind of error keeps the spot check from handing the array to zarr-python,
            # which would read some of these chunks as the fill value.
            raise codecs.WrongSizeError(f"the index of its shard is wrong ({error})") from None
        return table

    def _check(self, entries: Array, length: int | None) -> None:
        """Raise `ValueError` unless each chunk has bytes of its own in a shard of `length`."""
        entries = entries[(entries != ABSENT).any(axis=1)]
        first = 0 if self.at_end else self.nbytes
        end = _UNKNOWN_LENGTH if length is None else length - self.nbytes * self.at_end
        offsets, sizes = entries[np.argsort(entries[:, 0])].T
        if ((offsets < first) | (offsets > end) | (sizes > end) | (offsets + sizes > end)).any():
            raise ValueError("a chunk lies outside the shard's data")
        if not sizes.all():
            raise ValueError("a chunk has no bytes")
        overlaps = offsets[1:] < (offsets + sizes)[:-1]
        if self.pipeline.stages:
            # A writer may store equal chunks once. A checksum shows that this is not damage.
            overlaps &= (offsets[1:] != offsets[:-1]) | (sizes[1:] != sizes[:-1])
        if overlaps.any():
            raise ValueError("two chunks overlap")
