"""Presents a `Store` to zarr-python as one of that library's own stores.

Its reads then get the same retries, storage options and URL query as every other read.
"""

import asyncio
from collections.abc import AsyncIterator, Iterable
from typing import TYPE_CHECKING, Any

import zarr
from zarr.abc.store import ByteRequest, RangeByteRequest, SuffixByteRequest
from zarr.abc.store import Store as LibraryStore
from zarr.storage import StorePath

from streamsor.formats.zarr.store import Store
from streamsor.storage.buffers import Buffers

if TYPE_CHECKING:
    from zarr.abc.buffer import Buffer, BufferPrototype
    from zarr.core.metadata import ArrayMetadata


def open_array(store: Store, path: str, metadata: "ArrayMetadata | dict[str, Any]") -> zarr.Array:
    """zarr-python's array at `path`, made from the metadata alone, without reading the store."""
    return zarr.Array(zarr.AsyncArray(metadata, StorePath(Bridge(store), path)))


class Bridge(LibraryStore):
    supports_writes = supports_deletes = supports_listing = False

    def __init__(self, store: Store):
        super().__init__(read_only=True)
        self.store = store
        self.absent: set[str] = set()  # the keys that were asked for and do not exist

    def __eq__(self, other: object) -> bool:
        return self is other

    def __repr__(self) -> str:
        return str(self.store.location)

    async def get(
        self, key: str, prototype: "BufferPrototype", byte_range: ByteRequest | None = None
    ) -> "Buffer | None":
        span = None
        skipped = 0
        if isinstance(byte_range, RangeByteRequest):
            span = int(byte_range.start), int(byte_range.end - byte_range.start)
        elif isinstance(byte_range, SuffixByteRequest):
            span = -byte_range.suffix, byte_range.suffix
        elif byte_range is not None:  # from an offset to the end, which a span cannot express
            skipped = byte_range.offset
        data = await asyncio.to_thread(self.store.get, key, Buffers(), span=span)
        if data is None:
            self.absent.add(key)
            return None
        return prototype.buffer.from_bytes(data[skipped:].data)

    async def get_partial_values(
        self, prototype: "BufferPrototype", key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> "list[Buffer | None]":
        return await asyncio.gather(*(self.get(key, prototype, part) for key, part in key_ranges))

    async def exists(self, key: str) -> bool:
        return await asyncio.to_thread(self.store.edge, key, size=1, at_end=False) is not None

    async def set(self, key: str, value: "Buffer") -> None:
        self._check_writable()

    async def delete(self, key: str) -> None:
        self._check_writable()

    def list(self, prefix: str = "") -> AsyncIterator[str]:
        raise NotImplementedError("an array's chunks are read by their keys, and never listed")

    list_prefix = list_dir = list
