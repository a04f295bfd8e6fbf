"""Where bytes live: a local path or an fsspec URL."""

import hashlib
import io
import os
import re
import sys
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import IO, Any, cast

from streamsor.common.errors import InputError
from streamsor.storage.remote import urls
from streamsor.storage.remote.fetched import Fetched
from streamsor.storage.remote.file import RemoteFile
from streamsor.storage.remote.server import Remote

# A protocol of two or more letters, so not a drive, after any links of a chain such as "zip::".
_URL_START = re.compile(r"([a-zA-Z][\w+.-]*::)*[a-zA-Z][\w+.-]+://")


@dataclass(frozen=True, repr=False)
class Location:
    """A file or a folder. `str` of it is safe to show, because it leaves out a URL's secrets."""

    path: str  # absolute, or a URL
    remote: bool = False
    held: bytes | None = None  # the whole of a remote file whose server cannot send part of it
    options: Mapping[str, Any] | None = field(default=None, compare=False)  # for fsspec
    length: int | None = field(default=None, compare=False)  # of a remote file, once it is known
    fetched: Fetched | None = field(default=None, compare=False)  # of a remote file, on opening

    @classmethod
    def of(
        cls, path: str | os.PathLike[str], options: Mapping[str, Any] | None = None
    ) -> "Location":
        """The location for a path or a URL, and storage options, as the user gave them."""
        text = os.fsdecode(path).removeprefix("file://")
        remote = bool(_URL_START.match(text))
        if not remote:
            text = os.path.abspath(os.path.expanduser(text))
        if options is not None and not (
            isinstance(options, Mapping) and all(isinstance(name, str) for name in options)
        ):
            raise InputError(
                "storage_options must be a dict with text keys, such as {'anon': True}, "
                f"and this {type(options).__name__} is not"
            )
        if options and not remote:
            raise InputError(
                f"storage options are for a URL, and {urls.shown(text)} is a local path. Leave "
                "out --storage-options (storage_options= in Python), or give the URL in full."
            )
        return cls(path=text, remote=remote, options=dict(options) if options else None)

    def __str__(self) -> str:
        return urls.shown(self.path) if self.remote else self.path

    def __repr__(self) -> str:
        return f"Location({str(self)!r})"

    @property
    def files(self) -> tuple[str, ...]:
        """The local paths behind this location, for `Traits.files`."""
        return () if self.remote else (self.path,)

    def child(self, key: str) -> "Location":
        if not key:
            return self
        if self.remote:
            return self._at(urls.child(self.path, key))
        return Location(path=f"{self.path.rstrip('/')}/{key}")

    def sibling(self, relative_name: str) -> "Location":
        """The file at a path relative to this one's folder. A URL keeps its query and options."""
        if self.remote:
            return self._at(urls.sibling(self.path, relative_name))
        # The system resolves "..", because the folder may be a symbolic link.
        path = os.path.join(os.path.dirname(self.path), relative_name)
        climbs = os.pardir in path.split(os.sep)
        return Location(path=os.path.realpath(path) if climbs else os.path.normpath(path))

    def _at(self, url: str) -> "Location":
        return Location(path=url, remote=True, options=self.options)

    def server(self) -> Remote:
        return Remote(self.path, self.options)

    def open(self, *, buffered: bool = False) -> Any:
        """A binary file. If it is not buffered, each read goes straight to the caller's memory.

        Callers use it both as a `BinaryIO` and as an `io.RawIOBase`, and no one type says both.
        """
        if self.held is not None:
            return io.BytesIO(self.held)
        if not self.remote:
            return open(self.path, "rb", buffering=-1 if buffered else 0)
        return RemoteFile(self.server(), self.length, buffered=buffered, fetched=self.fetched)

    def seekable(self) -> "Location":
        """This file with its length known, and in memory if its server cannot send part of it."""
        if not self.remote or self.length is not None:
            return self
        with RemoteFile(self.server(), length=None, buffered=False) as file:
            return replace(self, held=file.whole, length=file.length)

    def size(self) -> int:
        with self.open() as file:
            return file.seek(0, os.SEEK_END)

    def stamp(self) -> str | None:
        return None if self.remote else stamp_of([self.path])


def stamp_of(paths: Iterable[str]) -> str:
    """A digest of the files' sizes and modification times."""
    digest = hashlib.sha256()
    for path in paths:
        status = os.stat(path)
        digest.update(f"{status.st_size} {status.st_mtime_ns};".encode())
    return digest.hexdigest()


def read_into(file: IO[bytes], offset: int, target: memoryview) -> None:
    """Fill `target` with the bytes from `offset` on, or raise an EOFError."""
    done = 0
    while done < len(target):
        # One call gives up the GIL once, where a seek and a read would give it up twice.
        if type(file) is io.FileIO and hasattr(os, "preadv"):
            more = os.preadv(file.fileno(), [target[done:]], offset + done)
        else:
            file.seek(offset + done)
            more = cast("io.BufferedIOBase", file).readinto(target[done:])
        if not more:
            raise EOFError(f"the file is truncated: it ends before byte {offset + len(target)}")
        done += more


def blocks_fetched() -> int:
    """The disk blocks that this thread's reads have fetched. Reads from the page cache add none."""
    if sys.platform != "linux":
        return 0
    import resource

    return resource.getrusage(resource.RUSAGE_THREAD).ru_inblock


def read_ahead(location: Location, spans: Iterable[tuple[int, int]]) -> None:
    """Have the kernel fetch (offset, size) spans while the caller computes."""
    if location.remote or not hasattr(os, "posix_fadvise"):
        return
    with location.open() as file:
        for offset, size in spans:
            os.posix_fadvise(file.fileno(), offset, size, os.POSIX_FADV_WILLNEED)
