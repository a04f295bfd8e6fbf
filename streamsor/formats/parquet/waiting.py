"""Keeps what a read has left in the middle of a row group, for the read that follows it.

Each thread leaves one cursor or spill at most, whichever table it is of. So they take no more than
the `overhead` of each worker, however many files are joined.
"""

import threading

import numpy as np

from streamsor.common.types import Array
from streamsor.formats.parquet.cursor import Cursor
from streamsor.formats.parquet.file import ParquetFile
from streamsor.formats.parquet.spill import Spill

_LOCK = threading.Lock()
_WAITING: dict[threading.Thread, Cursor | Spill] = {}


def leave(begun: Cursor | Spill) -> None:
    with _LOCK:
        _WAITING[threading.current_thread()] = begun


def take(file: ParquetFile, leaves: Array, row: int) -> Cursor | Spill | None:
    """That of these columns which has the fewest rows to skip, if any can reach `row`."""
    with _LOCK:
        ours = threading.current_thread()
        free = [thread for thread in _WAITING if thread is ours or not thread.is_alive()]
        usable = {
            thread: begun.row
            for thread, begun in _WAITING.items()
            # Another thread will go on with its own, unless this is the read that follows.
            if thread in free or begun.row == row
            if begun.file == file and begun.reaches(row) and np.array_equal(begun.leaves, leaves)
        }
        nearest = _WAITING.pop(max(usable, key=usable.__getitem__)) if usable else None
        for thread in free:
            _WAITING.pop(thread, None)
        return nearest


def drop(file: ParquetFile) -> None:
    with _LOCK:
        for thread in [thread for thread, begun in _WAITING.items() if begun.file == file]:
            del _WAITING[thread]
