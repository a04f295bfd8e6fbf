"""The keys of a Zarr store: a folder, a zip file or a URL."""

import os
import zipfile
from collections.abc import Callable
from typing import Any

import numpy as np

from streamsor._types import Array
from streamsor.sources.base import Buffers
from streamsor.sources.location import Location, read_ahead, read_into, stamp_of

METADATA = ("zarr.json", ".zarray", ".zgroup")
# (offset, size); a negative offset counts from the end, and None asks for the whole value.
Span = tuple[int, int] | None


class Store:
    """A local folder."""

    parallel = 1  # requests worth having in flight at once

    def __init__(self, location: Location):
        self.location = location

    def for_zarr(self) -> Any:
        """The same store as zarr-python opens it."""
        from zarr.storage import LocalStore

        return LocalStore(self.location.path, read_only=True)

    def get(
        self, key: str, span: Span, check: Callable[[int], None], buffers: Buffers
    ) -> Array | None:
        """The bytes under `key`, or None if there are none. `check` sees their size first."""
        try:
            file, length = self._open(key)
        except (FileNotFoundError, KeyError):
            return None
        with file:
            offset, size = span or (0, length)
            check(size)
            if size > length:
                raise EOFError("it is truncated")
            offset += length if offset < 0 else 0
            if (data := self._mapped(key, offset, size, buffers)) is None:
                data = buffers.get("stored", (size,), np.uint8)
                read_into(file, offset, data.data)
        return data

    def _mapped(self, key: str, offset: int, size: int, buffers: Buffers) -> Array | None:
        if not buffers.window:
            return None
        buffers.window.check()  # which lets the last chunk's pages go
        return buffers.window.look(self.location.child(key), offset, size)

    def _open(self, key: str) -> tuple[Any, int]:
        file = self.location.child(key).open()
        return file, os.fstat(file.fileno()).st_size

    def advise(self, key: str) -> None:
        if os.path.exists((place := self.location.child(key)).path):
            read_ahead(place, [(0, 0)])

    def keys(self, prefix: str) -> list[str] | None:
        """Every key under `prefix`, relative to it, if the store can be listed."""
        root = self.location.child(prefix).path
        return sorted(
            os.path.join(folder, name)[len(root) + 1 :].replace(os.sep, "/")
            for folder, _, names in os.walk(root, followlinks=True)
            for name in names
        )

    def stamp(self, prefix: str) -> str | None:
        root = self.location.child(prefix).path
        os.stat(root)  # an absent folder would read as an array of fill values
        return stamp_of(os.path.join(root, key) for key in self.keys(prefix) or ())

    def release(self) -> None:
        """Close what reading opened."""


class ZipStore(Store):
    def __init__(self, location: Location):
        super().__init__(location)
        self._archive: zipfile.ZipFile | None = None
        # Zipping a folder puts every key under that folder's name.
        names = [n for n in self.archive.namelist() if n.rpartition("/")[2] in METADATA]
        top = min(names, key=lambda name: name.count("/"))
        self.root = top[: top.rfind("/") + 1]

    @property
    def archive(self) -> zipfile.ZipFile:
        if (archive := self._archive) is None:
            location = self.location
            file = location.open(buffered=True) if location.remote else location.path
            archive = self._archive = zipfile.ZipFile(file)
        return archive

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_archive": None}

    def for_zarr(self) -> Any:
        from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
        from fsspec.implementations.zip import ZipFileSystem
        from zarr.storage import FsspecStore

        system = ZipFileSystem(self.location.open(buffered=True), skip_instance_cache=True)
        wrapped = AsyncFileSystemWrapper(system, asynchronous=True)
        return FsspecStore(wrapped, read_only=True, path=self.root.rstrip("/"))

    def _open(self, key: str) -> tuple[Any, int]:
        member = self.archive.getinfo(self.root + key)
        return self.archive.open(member), member.file_size

    def _mapped(self, key: str, offset: int, size: int, buffers: Buffers) -> None:
        """A member is no file of its own."""

    def advise(self, key: str) -> None:
        """The kernel's own read-ahead follows a single file."""

    def keys(self, prefix: str) -> list[str] | None:
        start = self.root + (prefix + "/" if prefix else "")
        names = set(self.archive.namelist())
        return [n[len(start) :] for n in names if n.startswith(start) and not n.endswith("/")]

    def stamp(self, prefix: str) -> str | None:
        return self.location.stamp()

    def release(self) -> None:
        self._archive = None


class RemoteStore(Store):
    parallel = 8

    def for_zarr(self) -> Any:
        from zarr.storage import FsspecStore

        return FsspecStore.from_url(self.location.path.rstrip("/"), read_only=True)

    def get(
        self, key: str, span: Span, check: Callable[[int], None], buffers: Buffers
    ) -> Array | None:
        system, path = self.location.child(key).filesystem()
        offset, size = span or (0, 0)
        check(size)
        try:
            if span is None:
                data = system.cat_file(path)
            else:
                data = system.cat_file(path, offset, offset + size if offset >= 0 else None)
        except FileNotFoundError:
            return None
        if span and len(data) > size:  # the server ignored the range and sent everything
            data = data[offset:][:size]
        return np.frombuffer(data, np.uint8)

    def advise(self, key: str) -> None:
        """Remote sources are read ahead by a thread instead."""

    def keys(self, prefix: str) -> list[str] | None:
        return None

    def stamp(self, prefix: str) -> str | None:
        return None
