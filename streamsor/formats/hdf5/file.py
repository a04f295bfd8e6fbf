"""Opens an HDF5 file, at a URL or on disk, even if this process has it open already."""

import errno
import gc
import io
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache, partial
from typing import Any

import h5py

from streamsor.common.errors import InputError
from streamsor.formats.netcdf_writers import sync_writers
from streamsor.storage.location import Location

# What h5py raises for an object, a type or a link that it cannot make sense of.
UNREADABLE = (KeyError, OSError, RuntimeError, TypeError, ValueError)
# The values of h5py's `locking` option. HDF5 shares one handle among all who open a file in a
# process, and refuses anyone who asks for another value than the first did, so each may be tried.
LOCKINGS = (None, False, True, "best-effort")
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)  # from a file system without locks

_METADATA_BYTES = 2**12  # a shorter read from a URL is taken to be for metadata, and is cached
_LINKED_CACHE_BYTES = 2**17  # the cache of each remote file that an external link leads to
_PAGE_BYTES = 2**15
_KEPT_PAGES = 256
_COLLECTOR_LOCK = threading.RLock()  # the garbage collector has one switch for all threads


def open_file(location: Location, locking: bool | str | None = None) -> h5py.File:
    """Open the file for reading. `locking` is tried first, and then the other `LOCKINGS`."""
    if location.remote:
        return h5py.File(location.open(buffered=True), "r")
    if sync_writers(location.path):
        # A NetCDF writer in this process has its own copy of HDF5, whose lock would keep ours out.
        locking = False
    lockings = [locking, *(other for other in LOCKINGS if other != locking)]
    swmr = False  # HDF5's "single writer, multiple readers" mode, which must also match
    while True:
        try:
            return h5py.File(location.path, "r", locking=lockings[0], swmr=swmr)
        except OSError as error:
            if "SWMR" in str(error) and "not the same" in str(error) and not swmr:
                swmr = True
            elif (error.errno in _NO_LOCKS or _locking_differs(error)) and len(lockings) > 1:
                del lockings[0]
            elif error.errno == errno.EAGAIN or "already open for write" in str(error):
                raise InputError(
                    f"{location} is locked by a program that is writing it. Wait for that to "
                    "close the file; if it crashed, `h5clear -s` removes the mark."
                ) from error
            else:
                raise


def open_to_list(location: Location, *, linked: bool = False, again: bool = False) -> h5py.File:
    """Open the file to read its metadata and a few chunks, fetching little else from a URL.

    `linked` says that an external link led to it. One file may link to hundreds of others, so
    each of those gets only a small cache. A file that is opened `again` is asked for a few known
    objects, so nothing is fetched ahead.
    """
    if not location.remote:
        return open_file(location)
    cached: io.BufferedIOBase
    if again:
        cached = _Pages(location)
    elif linked:
        cached = io.BufferedReader(location.open(), _LINKED_CACHE_BYTES)
    else:
        cached = location.open(buffered=True)
    return h5py.File(_MetadataCache(location, cached), "r")


class _Pages(io.BufferedIOBase):
    """A remote file of which each page is fetched once, when it is first read."""

    def __init__(self, location: Location):
        self.file = location.open()
        self.page = lru_cache(_KEPT_PAGES)(partial(_fetch_page, self.file))

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self.file.seek(offset, whence)

    def read(self, size: int | None = -1) -> bytes:
        start = self.tell()
        stop = self.seek(0, os.SEEK_END)
        stop = stop if size is None or size < 0 else min(stop, start + size)
        numbers = range(start // _PAGE_BYTES, -(-stop // _PAGE_BYTES))
        data = b"".join(map(self.page, numbers))[start % _PAGE_BYTES :][: max(stop - start, 0)]
        self.seek(start + len(data))
        return data


def _fetch_page(file: io.RawIOBase, number: int) -> bytes:
    file.seek(number * _PAGE_BYTES)
    return file.read(_PAGE_BYTES) or b""


class _MetadataCache(io.RawIOBase):
    """A remote file whose short reads go through a cache, and whose long reads bypass it.

    Through the cache, reading one chunk would fetch whole cache blocks around it.
    """

    def __init__(self, location: Location, cached: io.BufferedIOBase):
        self.location = location
        self.cached = cached
        self.direct: io.RawIOBase | None = None

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self.cached.seek(offset, whence)

    def tell(self) -> int:
        return self.cached.tell()

    def readinto(self, target: Any) -> int:
        if len(target) < _METADATA_BYTES:
            return self.cached.readinto(target)
        self.direct = self.direct or self.location.open()
        self.direct.seek(self.tell())
        done = self.direct.readinto(target)
        self.seek(done, os.SEEK_CUR)
        return done


@contextmanager
def collector_paused(location: Location) -> Iterator[None]:
    """Hold off garbage collection while h5py may be waiting for a URL.

    h5py keeps its lock while fsspec's thread fetches. If a collection in that thread met any
    h5py object, it would wait for the lock, and neither thread would go on.
    """
    if not location.remote:
        yield
        return
    with _COLLECTOR_LOCK:
        was_enabled = gc.isenabled()
        gc.disable()
        try:
            yield
        finally:
            if was_enabled:
                gc.enable()


def flags_differ(error: OSError) -> bool:
    """Whether HDF5 refused a file because this process has it open in another way."""
    others = ("already open for read-only", "not the same for file that is already open")
    return _locking_differs(error) or any(words in str(error) for words in others)


def _locking_differs(error: OSError) -> bool:
    return "locking" in str(error) and "don't match" in str(error)


def is_writable(file: h5py.File) -> bool:
    """Whether this process has the file open for writing, through this handle or another."""
    return bool(file.id.get_intent() & h5py.h5f.ACC_RDWR)


def flush_pending(dataset: h5py.Dataset) -> None:
    """Flush what this process has written, since readers that bypass HDF5 see only the disk."""
    if is_writable(dataset.file):
        dataset.flush()
        dataset.file.flush()


def is_found_by_name(dataset: h5py.Dataset) -> bool:
    """Whether opening the file's path, and the dataset's name in it, would give this dataset.

    That is not so if either has been deleted, renamed or replaced since it was opened.
    """
    file = dataset.file
    try:
        named = os.stat(file.filename)
        # On Windows, Python cannot use HDF5's handle, but nor can an open file be replaced there.
        same_file = os.name == "nt" or os.path.samestat(os.fstat(file.id.get_vfd_handle()), named)
        return same_file and file[dataset.name] == dataset
    except UNREADABLE:
        return False
