"""The keys of a Zarr store: a folder, a zip file or a URL."""

import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from streamsor.common.errors import InputError
from streamsor.common.types import Array
from streamsor.storage import ranges
from streamsor.storage.buffers import Buffers
from streamsor.storage.codecs import WrongSizeError
from streamsor.storage.location import Location, read_ahead, read_into, stamp_of
from streamsor.storage.remote.file import page_error
from streamsor.storage.remote.retry import ServerError
from streamsor.storage.remote.web import Reply, Span

METADATA = ("zarr.json", ".zarray", ".zgroup")
_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA)


def _check_size(size: int, most: int | None) -> None:
    if most is not None and size > most:
        raise WrongSizeError(f"it is stored in more bytes than its shape allows ({most})")


class Store:
    """A local folder."""

    parallel = 1  # requests worth having in flight at once

    def __init__(self, location: Location):
        self.location = location

    def get(self, key: str, span: Span, most: int | None, buffers: Buffers) -> Array | None:
        """The bytes under `key`, or None if there are none. More than `most` are refused."""
        found = self._get(key, span, most, buffers)
        return None if found is None else found[0]

    def edge(self, key: str, size: int, *, at_end: bool) -> tuple[Array, int | None] | None:
        """The first or last bytes under `key`, and the length of all of them if that is known."""
        return self._get(key, (-size if at_end else 0, size), None, Buffers())

    def _get(
        self, key: str, span: Span, most: int | None, buffers: Buffers
    ) -> tuple[Array, int | None] | None:
        try:
            file, length = self._open(key)
        except (FileNotFoundError, NotADirectoryError, KeyError):
            return None
        with file:
            offset, size = span or (0, length)
            _check_size(size, most)
            if max(offset, 0) + size > length:
                raise WrongSizeError("it is truncated")
            offset += length if offset < 0 else 0
            if (data := self._mapped(key, offset, size, buffers)) is None:
                data = buffers.get("stored", (size,), np.uint8)
                read_into(file, offset, data.data)
        return data, length

    def names(self, prefix: str) -> list[str] | None:
        """What lies directly under `prefix`, if the store can be listed."""
        return sorted(os.listdir(self.location.child(prefix).path))

    def parent(self) -> "Store | None":
        """The folder around this one."""
        return type(self)(self.location.sibling("."))

    @contextmanager
    def remembering(self) -> Iterator[None]:
        """Within this, bytes that are slow to get are fetched once, and a failure is final."""
        yield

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
        if any(m.flag_bits & 1 or m.compress_type not in _METHODS for m in self.archive.infolist()):
            raise InputError(
                f"{location} is encrypted, or compressed by a method that Python lacks. Unpack it."
            )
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

    def names(self, prefix: str) -> list[str] | None:
        return sorted({key.partition("/")[0] for key in self.keys(prefix) or ()})

    def parent(self) -> None:
        """The root is the topmost node in the archive."""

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
    parallel = ranges.PARALLEL

    def __init__(self, location: Location):
        super().__init__(location)
        self._server = location.server()
        self._replies: dict[tuple[str, Span], Reply | None] | None = None
        self._failure: ServerError | None = None

    def _get(
        self, key: str, span: Span, most: int | None, buffers: Buffers
    ) -> tuple[Array, int | None] | None:
        _check_size(span[1] if span else 0, most)
        replies = {} if self._replies is None else self._replies
        if self._failure:
            raise self._failure
        if (key, span) not in replies:
            try:
                replies[key, span] = self._server.get(key, span, most=most)
            except FileNotFoundError:
                replies[key, span] = None
            except ServerError as error:
                self._failure = error if replies is self._replies else None
                raise
        if (reply := replies[key, span]) is None:
            return None
        if reply.page:
            raise page_error(str(self.location.child(key)))
        _check_size(len(reply.data), most)
        if span and len(reply.data) < span[1]:
            raise WrongSizeError("it is truncated")
        return np.frombuffer(reply.data, np.uint8), reply.length

    def names(self, prefix: str) -> list[str] | None:
        try:
            return self._server.names(prefix) or None
        except FileNotFoundError:  # a web server need not list its folders
            return None
        except ServerError as error:
            if error.refused:
                return None
            raise

    @contextmanager
    def remembering(self) -> Iterator[None]:
        self._replies = {}
        try:
            yield
            if self._failure:
                raise self._failure
        finally:
            self._replies = self._failure = None

    def advise(self, key: str) -> None:
        """Remote sources are read ahead by a thread instead."""

    def keys(self, prefix: str) -> list[str] | None:
        return None

    def stamp(self, prefix: str) -> str | None:
        return None
