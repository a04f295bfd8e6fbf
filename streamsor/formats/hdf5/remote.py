"""What h5py needs in order to read from a URL."""

import gc
import io
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import h5py

from streamsor.formats.hdf5.file import open_file
from streamsor.storage.location import Location

_METADATA_READ, _LINKED_BUFFER = 2**12, 2**17
_PAUSE = threading.RLock()


@contextmanager
def collector_paused(location: Location) -> Iterator[None]:
    """Hold off garbage collection while h5py may be waiting for a URL.

    h5py keeps its lock while fsspec's thread fetches. If a collection in that thread met any
    h5py object, it would wait for the lock, and neither thread would go on.
    """
    if not location.remote:
        yield
        return
    with _PAUSE:
        enabled = gc.isenabled()
        gc.disable()
        try:
            yield
        finally:
            if enabled:
                gc.enable()


def open_to_list(location: Location, *, linked: bool = False) -> h5py.File:
    """The file, for its metadata and a few of its chunks."""
    if not location.remote:
        return open_file(location)
    # A master may link to hundreds of files, too many to hold a large block of each.
    if linked:
        cached = io.BufferedReader(location.open(), _LINKED_BUFFER)
    else:
        cached = location.open(buffered=True)
    return h5py.File(_Sparing(location, cached), "r")


class _Sparing(io.RawIOBase):
    """A remote file whose long reads fetch what they ask for, and not whole blocks of a cache."""

    def __init__(self, location: Location, cached: Any):
        self.location, self.cached = location, cached
        self.direct: Any = None

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self.cached.seek(offset, whence)

    def tell(self) -> int:
        return self.cached.tell()

    def readinto(self, target: Any) -> int:
        if len(target) < _METADATA_READ:
            return self.cached.readinto(target)
        self.direct = self.direct or self.location.open()
        self.direct.seek(self.tell())
        done = self.direct.readinto(target)
        self.seek(done, os.SEEK_CUR)
        return done
