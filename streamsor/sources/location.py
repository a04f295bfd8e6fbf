"""Where bytes live: a local path or an fsspec URL."""

import hashlib
import io
import os
import re
import sys
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from streamsor._errors import InputError, MissingExtraError, missing_extra
from streamsor.sources import urls

# A server that cannot send part of a file is still usable for a file this small.
_HOLD_BYTES = 64 * 10**6


@dataclass(frozen=True)
class Location:
    path: str  # absolute, or a URL
    remote: bool = False
    held: bytes | None = None
    options: Mapping[str, Any] | None = field(default=None, repr=False, compare=False)

    @classmethod
    def of(
        cls, path: str | os.PathLike[str], options: Mapping[str, Any] | None = None
    ) -> "Location":
        text = os.fsdecode(path).removeprefix("file://")
        if re.match(r"([a-zA-Z][\w+.-]*::)*[a-zA-Z][\w+.-]+://", text):
            return cls(text, remote=True, options=options)
        return cls(os.path.abspath(os.path.expanduser(text)))

    def __str__(self) -> str:
        # Names end up in messages and in results, where a password or a token must not.
        if self.remote:
            return re.sub(r"//[^/@]*@", "//", self.path.partition("?")[0])
        return self.path

    @property
    def files(self) -> tuple[str, ...]:
        return () if self.remote else (self.path,)

    def child(self, key: str) -> "Location":
        return replace(self, path=f"{self.path.rstrip('/')}/{key}", held=None) if key else self

    def sibling(self, relative_name: str) -> "Location":
        """A file named from this one's folder. A URL keeps its server, query and options."""
        if self.remote:
            return replace(self, path=urls.sibling(self.path, relative_name), held=None)
        # The system resolves "..", because the folder may be a symbolic link.
        path = os.path.join(os.path.dirname(self.path), relative_name)
        climbs = os.pardir in path.split(os.sep)
        return Location(os.path.realpath(path) if climbs else os.path.normpath(path))

    def filesystem(self) -> tuple[Any, str]:
        import fsspec

        try:
            return fsspec.url_to_fs(self.path, **(self.options or {}))
        except ImportError as error:
            if "http" in self.path.partition("://")[0]:
                raise missing_extra("remote", f"Reading {self}") from error
            raise MissingExtraError(f"{self} needs another package: {error}") from error

    def open(self, *, buffered: bool = False) -> Any:
        """A binary file. Unbuffered, each read goes straight into the caller's memory."""
        if self.held is not None:
            return io.BytesIO(self.held)
        if not self.remote:
            return open(self.path, "rb", buffering=-1 if buffered else 0)
        system, path = self.filesystem()
        return system.open(path, "rb", cache_type="blockcache" if buffered else "none")

    def seekable(self) -> "Location":
        """This file, in memory if its server cannot send part of it."""
        if not self.remote:
            return self
        try:
            with self.open() as file:
                file.seek(1)
                file.read(1)
        except ValueError:
            system, path = self.filesystem()
            with system.open(path, "rb", block_size=0) as stream:
                held = bytearray()
                while len(held) <= _HOLD_BYTES and (more := stream.read(2**20)):
                    held += more
            if len(held) > _HOLD_BYTES:
                raise InputError(
                    f"the server of {self} cannot send part of a file; download it first"
                ) from None
            return replace(self, held=bytes(held))
        return self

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


def read_into(file: Any, offset: int, target: memoryview) -> None:
    done = 0
    while done < len(target):
        if type(file) is io.FileIO and hasattr(os, "preadv"):  # gives up the GIL once, not twice
            more = os.preadv(file.fileno(), [target[done:]], offset + done)
        else:
            file.seek(offset + done)
            more = file.readinto(target[done:])
        if not more:
            raise EOFError(f"the file is truncated: it ends before byte {offset + len(target)}")
        done += more


def blocks_fetched() -> int:
    """How much this thread has had read from storage, as opposed to the page cache."""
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
