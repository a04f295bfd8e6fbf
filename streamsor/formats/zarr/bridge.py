"""Lets zarr-python read through one of our stores, with its retries, options and query."""

import asyncio
from collections.abc import AsyncIterator, Iterable
from typing import Any

import zarr
from zarr.abc.store import RangeByteRequest, SuffixByteRequest
from zarr.abc.store import Store as LibraryStore
from zarr.storage import StorePath

from streamsor.formats.zarr.store import Store
from streamsor.storage.buffers import Buffers


def open_array(store: Store, path: str, metadata: Any) -> Any:
    """zarr-python's array for this metadata, parsed or as a dict. Nothing is read."""
    return zarr.Array(zarr.AsyncArray(metadata, StorePath(Bridge(store), path)))


class Bridge(LibraryStore):
    supports_writes = supports_deletes = supports_listing = False

    def __init__(self, store: Store):
        super().__init__(read_only=True)
        self.store = store
        self.absent: set[str] = set()  # the keys that were asked for in vain

    def __eq__(self, other: object) -> bool:
        return self is other

    def __repr__(self) -> str:
        return str(self.store.location)

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        span, skipped = None, 0
        if isinstance(byte_range, RangeByteRequest):
            span = int(byte_range.start), int(byte_range.end - byte_range.start)
        elif isinstance(byte_range, SuffixByteRequest):
            span = -byte_range.suffix, byte_range.suffix
        elif byte_range is not None:
            skipped = byte_range.offset
        data = await asyncio.to_thread(self.store.get, key, span, None, Buffers())
        if data is None:
            self.absent.add(key)
            return None
        return prototype.buffer.from_bytes(data[skipped:].data)

    async def get_partial_values(self, prototype: Any, key_ranges: Iterable[Any]) -> Any:
        return await asyncio.gather(*(self.get(key, prototype, part) for key, part in key_ranges))

    async def exists(self, key: str) -> bool:
        return await asyncio.to_thread(self.store.edge, key, 1, at_end=False) is not None

    async def set(self, key: str, value: Any) -> None:
        self._check_writable()

    async def delete(self, key: str) -> None:
        self._check_writable()

    def list(self, prefix: str = "") -> AsyncIterator[str]:
        raise NotImplementedError("an array's chunks are read by their keys, and never listed")

    list_prefix = list_dir = list
