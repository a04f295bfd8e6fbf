"""Temporary files: where they go, and that they go away again."""

import errno
import glob
import math
import os
import re
import shutil
import socket
import tempfile
import uuid
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import psutil

from streamsor.common.errors import InputError, StorageError, StreamsorError
from streamsor.common.text import format_size
from streamsor.common.types import Array, Box, box_shape
from streamsor.storage import spans
from streamsor.storage.location import read_into

SCRATCH_REMEDY = "Free some space, or choose another folder with --scratch (scratch= in Python)."
_PREFIX = "streamsor-scratch-"
_PAGE_BYTES = 4096


@contextmanager
def writing(path: str, remedy: str = SCRATCH_REMEDY) -> Iterator[None]:
    """Name `path` in any failure to write it."""
    try:
        yield
    except StreamsorError:
        raise
    except OSError as error:
        if error.errno == errno.ENOENT:
            remedy = "Its folder must exist and, on a cluster, be shared by every worker."
        elif error.errno in (errno.EACCES, errno.EROFS, errno.ENOTDIR):
            remedy = "Choose a folder that can be written."
        raise StorageError(f"cannot write {path}: {error.strerror or error}. {remedy}") from error


def require_space(folder: str, nbytes: int, purpose: str, remedy: str = SCRATCH_REMEDY) -> None:
    if (free := shutil.disk_usage(folder).free) < nbytes:
        raise StorageError(
            f"{purpose} needs {format_size(nbytes)} of disk space, but {folder} has only "
            f"{format_size(free)} free. {remedy}"
        )


def _host() -> str:
    # Containers may share a host name and a disk, but not their process numbers.
    space = 0
    with suppress(OSError):
        space = os.stat("/proc/self/ns/pid").st_ino
    return re.sub(r"\W", "_", f"{socket.gethostname()[:32]}_{space:x}")


def owned_name(folder: str, prefix: str) -> str:
    """A new path that records its process. Those whose process was killed are removed."""
    start = os.path.join(folder, f"{prefix}{_host()}-")
    for path in glob.glob(glob.escape(start) + "*"):
        owner = re.fullmatch(r"(\d+)-[0-9a-f]{8}", path[len(start) :])
        if owner and not psutil.pid_exists(int(owner[1])):
            remove(path)
    return f"{start}{os.getpid()}-{uuid.uuid4().hex[:8]}"


def remove(path: str) -> None:
    if os.path.isdir(path) and not os.path.islink(path):
        shutil.rmtree(path, ignore_errors=True)
    else:
        with suppress(OSError):
            os.unlink(path)


def default_parent() -> str:
    """The temporary folder, unless that is held in memory."""
    folder = tempfile.gettempdir()
    mounts = [m for m in psutil.disk_partitions(all=True) if m.mountpoint == folder]
    in_memory = any(mount.fstype == "tmpfs" for mount in mounts)
    if in_memory and "TMPDIR" not in os.environ and os.access("/var/tmp", os.W_OK):
        return "/var/tmp"
    return folder


class Scratch:
    """A private folder, made when first needed and removed when nothing refers to it."""

    def __init__(self, parent: str | None = None, *, root: str | None = None):
        if parent is not None and os.path.exists(parent) and not os.path.isdir(parent):
            raise InputError(f"the scratch folder {parent} is a file; give a folder")
        self._parent, self._root = parent, root
        self._finalizer: Any = None

    @property
    def root(self) -> str:
        if self._root is None:
            parent = os.path.abspath(self._parent or default_parent())
            with writing(parent):
                os.makedirs(parent, exist_ok=True)
                self._root = owned_name(parent, _PREFIX)
                self.expire()
                os.mkdir(self._root, 0o700)
        return self._root

    def expire(self) -> None:
        """From now on the folder lasts only as long as this object."""
        if self._root is not None and self._finalizer is None:
            self._finalizer = weakref.finalize(self, _remove_own, self._root, os.getpid())

    def folder(self, name: str) -> str:
        path = os.path.join(self.root, name)
        with writing(path):
            os.makedirs(path, exist_ok=True)
        return path

    def keep_only(self, folders: set[str]) -> None:
        if self._root is None:
            return
        self.expire()
        if not folders:
            self.close()
            return
        for entry in os.scandir(self._root):
            if entry.path not in folders:
                remove(entry.path)

    def close(self) -> None:
        if self._finalizer is not None:
            self._finalizer()

    def __reduce__(self) -> Any:
        return Scratch, ()  # a worker's copy owns nothing


def _remove_own(path: str, owner: int) -> None:
    if os.getpid() == owner:  # not in a forked child
        remove(path)


@dataclass(frozen=True)
class Filed:
    """A C-ordered array in a file."""

    path: str
    shape: tuple[int, ...]
    dtype: str
    offset: int = 0

    @contextmanager
    def _reading(self) -> Iterator[Any]:
        try:
            with open(self.path, "rb", buffering=0) as file:
                yield file
        except (FileNotFoundError, EOFError) as error:
            raise StorageError(
                f"the scratch file {self.path} is gone or cut short. A result's parts on disk "
                "last until it is closed; a damaged checkpoint must be deleted."
            ) from error

    def read(self, rows: slice | None = None, out: Array | None = None) -> Array:
        rows = rows or slice(0, self.shape[0])
        if out is None:
            out = np.empty((rows.stop - rows.start, *self.shape[1:]), self.dtype)
        if out.size:
            with self._reading() as file:
                read_into(file, self.offset + rows.start * out[0].nbytes, spans.bytes_of(out))
        return out

    def pick(self, places: Array) -> Array:
        """The values at these flat indices."""
        out = np.empty(len(places), self.dtype)
        if len(places) * _PAGE_BYTES > math.prod(self.shape) * out.itemsize:
            return self.read().reshape(-1)[places]
        with self._reading() as file:
            for value, place in zip(out[:, None], places.tolist(), strict=True):
                read_into(file, self.offset + place * out.itemsize, spans.bytes_of(value))
        return out

    def write(self, file: Any, box: Box, values: Array) -> None:
        """Write `values` into `box`, through the open `file`."""
        values = np.ascontiguousarray(values, self.dtype).reshape(box_shape(box))
        offsets, size = spans.of_box(
            box, spans.c_strides(self.shape, values.itemsize), values.itemsize
        )
        memory = spans.bytes_of(values)
        for index, start in enumerate(offsets):
            file.seek(self.offset + start)
            file.write(memory[index * size : (index + 1) * size])


def write_file(path: str, values: Array, *, durable: bool) -> None:
    with writing(path), open(path, "xb") as file:
        file.write(spans.bytes_of(np.ascontiguousarray(values)))
        if durable:
            sync(file)


def sync(file: Any) -> None:
    file.flush()
    os.fsync(file.fileno())


Piece = Array | Filed


@dataclass(frozen=True)
class Shelf:
    """Where a task leaves a piece: in memory, or in a folder."""

    folder: str | None = None
    durable: bool = False

    def put(self, values: Array) -> Piece:
        if self.folder is None:
            return values
        # A name of its own for each attempt, so that a repeated task overwrites nothing.
        path = os.path.join(self.folder, uuid.uuid4().hex)
        write_file(path, values, durable=self.durable)
        return Filed(path, values.shape, values.dtype.str)


def load(piece: Piece, rows: slice | None = None) -> Array:
    if isinstance(piece, Filed):
        return piece.read(rows)
    return piece if rows is None else piece[rows]
