"""Requests to the file system behind a URL. Each is retried, and no failure quotes a secret."""

import copy
import os
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any, BinaryIO, TypeVar

from streamsor.common.errors import MissingExtraError, missing_extra
from streamsor.storage.remote import urls, web
from streamsor.storage.remote.retry import ServerError, ShortReplyError, patiently
from streamsor.storage.remote.web import Reply, Span

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

T = TypeVar("T")

# A path's hash picks one of these locks, so that few downloads have to wait for each other.
_DOWNLOADS = [threading.Lock() for _ in range(17)]


class Remote:
    """One file, or a folder whose files are named by keys."""

    def __init__(self, url: str, options: Mapping[str, Any] | None):
        self._url = url
        self._options = options
        self.name = urls.shown(url)
        self._lock = threading.Lock()
        self._opened: tuple[AbstractFileSystem, str] | None = None
        self._file: BinaryIO | None = None
        # If the URL goes through a cache, `_direct` reaches the same file without it.
        direct = urls.uncached(url, options)
        self._direct = direct and Remote(*direct)

    def __reduce__(self) -> tuple[Any, ...]:
        return Remote, (self._url, self._options)

    def get(
        self, key: str = "", span: Span = None, *, most: int | None = None, once: bool = False
    ) -> Reply:
        """The bytes of `span` under `key`, which are fewer only at the end of the file.

        Without a span the whole file is fetched, but one of more than `most` bytes may be cut off
        just past that. With `once`, a failed request is not tried again.
        """

        def request(system: "AbstractFileSystem", path: str) -> Reply:
            if urls.is_web(self._url):
                return web.get(system, self._at(key), span, most)
            if span and not key:
                return self._read(system, path, span)
            return _cat(system, path, span)

        if self._direct:
            # A cache reports any failure as an absent file, so after a failure the server is asked
            # directly.
            with suppress(ServerError, FileNotFoundError):
                return self._ask(lambda system, path: _cached(system, path, span), key, once=True)
            return self._direct.get(key, span, most=most, once=once)
        return self._ask(request, key, once=once)

    def size(self) -> int | None:
        return self._ask(lambda system, path: system.size(path), key="")

    def names(self, key: str) -> list[str]:
        """The files and folders in the folder `key`."""

        def request(system: "AbstractFileSystem", path: str) -> list[str]:
            if urls.is_web(self._url):
                folder = urls.child(self._at(key), "")
                return web.linked_names(web.get(system, folder, span=None, most=None).data, folder)
            system.invalidate_cache(path)
            found = {name.rstrip("/") for name in system.ls(path, detail=False)}
            return sorted(name.rpartition("/")[2] for name in found - {path.rstrip("/")})

        return self._direct.names(key) if self._direct else self._ask(request, key)

    def close(self) -> None:
        file = self._file
        self._file = self._opened = None
        if file is not None:
            with suppress(Exception):  # its connection may be the one that failed
                file.close()

    def _at(self, key: str) -> str:
        return urls.child(self._url, key) if key else self._url

    def _ask(
        self, request: "Callable[[AbstractFileSystem, str], T]", key: str, *, once: bool = False
    ) -> T:
        """Call `request` with the file system and the path of `key` in it, with retries."""

        def attempt() -> T:
            system, root = self._system()
            # Behind a cache or an archive the root may be a URL, whose query must stay at the end.
            if key and "://" in root:
                return request(system, urls.child(root, key))
            return request(system, f"{root.rstrip('/')}/{key}" if root and key else root or key)

        return patiently(attempt, urls.shown(self._at(key)), self._scrub, once=once)

    def _scrub(self, text: str) -> str:
        return urls.scrubbed(text, self._url, self._options)

    def _system(self) -> "tuple[AbstractFileSystem, str]":
        """The URL's file system and the URL's path in it, which are opened on first use."""
        import fsspec

        with self._lock:
            if opened := self._opened:
                return opened
            # The options are copied, because fsspec writes into those of a chain's links.
            options = {
                name: copy.copy(value) if isinstance(value, dict) else value
                for name, value in (self._options or {}).items()
            }
            try:
                if urls.is_web(self._url):  # fsspec would take "::" in an address for a chain
                    options |= options.pop(self._url.partition("://")[0], {})
                    opened = fsspec.filesystem("http", **options), self._url
                else:
                    opened = fsspec.url_to_fs(self._url, **options)
            except ImportError as error:
                if urls.uses_web(self._url):
                    raise missing_extra("remote", f"Reading {self.name}") from error
                raise MissingExtraError(f"{self.name} needs another package: {error}") from error
            if "::" in self._url and hasattr(opened[0], "_get_dirs"):
                # An archive lists itself on first use, and a second thread would see half of that.
                opened[0].ls("")
            self._opened = opened
            return opened

    def _read(self, system: "AbstractFileSystem", path: str, span: tuple[int, int]) -> Reply:
        """Read from a file that is kept open, since reopening a member of an archive is slow."""
        try:
            if self._file is None:
                system.invalidate_cache(path)
                self._file = system.open(path, "rb", cache_type="none")
                self._length: int = self._file.seek(0, os.SEEK_END)
            size = max(min(span[1], self._length - span[0]), 0)
            self._file.seek(span[0])
            if len(data := self._file.read(size) if size else b"") < size:
                raise ShortReplyError("a reply was cut short")
        except Exception:
            self.close()
            raise
        return Reply(data=data, length=self._length)


def _cached(system: "AbstractFileSystem", path: str, span: Span) -> Reply:
    """Read through one of fsspec's caches.

    A cache takes any file that it finds on disk for complete. So only one thread at a time may
    download a file, and a download that fails is deleted.
    """
    with _DOWNLOADS[hash(path) % len(_DOWNLOADS)]:
        try:
            file = system.open(path, "rb")
        except Exception:
            with suppress(Exception):
                partial = system._check_file(path)
                os.remove(partial if isinstance(partial, str) else partial[1])
            raise
    with file:
        length = file.seek(0, os.SEEK_END)
        offset, size = span or (0, length)
        file.seek(max(offset + length, 0) if offset < 0 else offset)
        return Reply(data=file.read(size), length=length)


def _cat(system: "AbstractFileSystem", path: str, span: Span) -> Reply:
    """Read with one call, leaving no file open."""
    if span is None:
        return Reply(data=system.cat_file(path))
    offset, size = span
    # The second argument of some file systems' cat_file is not the start, so both are named.
    data = system.cat_file(path, start=offset, end=offset + size if offset >= 0 else None)
    if len(data) > size:  # the server ignored the range and sent everything
        return Reply(data=data[offset:][:size], length=len(data), ranged=False)
    if len(data) < size and len(data) < system.size(path) - max(offset, 0):
        raise ShortReplyError("a reply was cut short")
    return Reply(data=data)
