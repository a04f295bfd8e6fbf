"""Reads the bytes under the keys of a Zarr store, which is a folder, a zip file or a URL."""

import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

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

METADATA = ("zarr.json", ".zarray", ".zgroup")  # the keys that mark an array or a group
_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA)
_ENCRYPTED = 1  # a bit in the flags of a zip file's member


def _check_size(size: int, most: int | None) -> None:
    if most is not None and size > most:
        raise WrongSizeError(f"it is stored in more bytes than its shape allows ({most})")


class Store:
    """A store in a local folder, and the base of the other kinds. A key is a relative path."""

    parallel = 1  # requests worth having in flight at once

    def __init__(self, location: Location):
        self.location = location

    def get(
        self, key: str, buffers: Buffers, *, span: Span = None, most: int | None = None
    ) -> Array | None:
        """The bytes under `key`, or None if it is absent. More than `most` bytes are an error."""
        found = self._get(key, buffers, span=span, most=most)
        return None if found is None else found[0]

    def edge(self, key: str, size: int, *, at_end: bool) -> tuple[Array, int | None] | None:
        """The first or last bytes under `key`, and the length of all of them if that is known."""
        return self._get(key, Buffers(), span=(-size if at_end else 0, size), most=None)

    def _get(
        self, key: str, buffers: Buffers, *, span: Span, most: int | None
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
        """The names directly under `prefix`, if the store can be listed."""
        return sorted(os.listdir(self.location.child(prefix).path))

    def parent(self) -> "Store | None":
        """The store of the folder that holds this one."""
        return type(self)(self.location.sibling("."))

    @contextmanager
    def remembering(self) -> Iterator[None]:
        """In this context, a remote store repeats no request, and makes none after a failure."""
        yield

    def _mapped(self, key: str, offset: int, size: int, buffers: Buffers) -> Array | None:
        if not buffers.window:
            return None
        buffers.window.check()  # the previous chunk has been used, so its pages can be unmapped
        return buffers.window.look(self.location.child(key), offset, size)

    def _open(self, key: str) -> tuple[IO[bytes], int]:
        """The bytes under `key` as a file, and their length."""
        file = self.location.child(key).open()
        return file, os.fstat(file.fileno()).st_size

    def advise(self, key: str) -> None:
        if os.path.exists((place := self.location.child(key)).path):
            read_ahead(place, [(0, 0)])  # a size of 0 stands for the whole file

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
        os.stat(root)  # raises if the folder is gone, which would otherwise read as fill values
        return stamp_of(os.path.join(root, key) for key in self.keys(prefix) or ())

    def release(self) -> None:
        """Close what reading opened."""


def _can_be_unzipped(member: zipfile.ZipInfo) -> bool:
    return member.compress_type in _METHODS and not member.flag_bits & _ENCRYPTED


class ZipStore(Store):
    def __init__(self, location: Location):
        super().__init__(location)
        self._archive: zipfile.ZipFile | None = None
        if not all(map(_can_be_unzipped, self.archive.infolist())):
            raise InputError(
                f"{location} is encrypted, or compressed by a method that Python lacks. Unpack it."
            )
        # Zipping a folder puts its name before every key, so the topmost metadata marks the root.
        names = [name for name in self.archive.namelist() if name.rpartition("/")[2] in METADATA]
        top = min(names, key=lambda name: name.count("/"))
        self.root = top[: top.rfind("/") + 1]

    @property
    def archive(self) -> zipfile.ZipFile:
        if (archive := self._archive) is None:
            location = self.location
            file = location.open(buffered=True) if location.remote else location.path
            archive = self._archive = zipfile.ZipFile(file)
        return archive

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_archive": None}

    def names(self, prefix: str) -> list[str] | None:
        return sorted({key.partition("/")[0] for key in self.keys(prefix) or ()})

    def parent(self) -> None:
        """There is none, since the root is the topmost group or array in the archive."""

    def _open(self, key: str) -> tuple[IO[bytes], int]:
        member = self.archive.getinfo(self.root + key)
        return self.archive.open(member), member.file_size

    def _mapped(self, key: str, offset: int, size: int, buffers: Buffers) -> None:
        """A member of an archive is not mapped, since it is not a file of its own."""

    def advise(self, key: str) -> None:
        """No hint is given: the archive is one file, which the kernel reads ahead by itself."""

    def keys(self, prefix: str) -> list[str] | None:
        start = self.root + (prefix + "/" if prefix else "")
        files = {name for name in self.archive.namelist() if not name.endswith("/")}
        return [name.removeprefix(start) for name in files if name.startswith(start)]

    def stamp(self, prefix: str) -> str | None:
        return self.location.stamp()

    def release(self) -> None:
        self._archive = None


class RemoteStore(Store):
    parallel = ranges.PARALLEL

    def __init__(self, location: Location):
        super().__init__(location)
        self._server = location.server()
        # These two are set only inside `remembering`.
        self._replies: dict[tuple[str, Span], Reply | None] | None = None
        self._failure: ServerError | None = None

    def _get(
        self, key: str, buffers: Buffers, *, span: Span, most: int | None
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
            if self._failure:  # the code inside may have swallowed it
                raise self._failure
        finally:
            self._replies = self._failure = None

    def advise(self, key: str) -> None:
        """No hint is given: the engine reads a remote source ahead in a thread of its own."""

    def keys(self, prefix: str) -> list[str] | None:
        return None

    def stamp(self, prefix: str) -> str | None:
        return None
