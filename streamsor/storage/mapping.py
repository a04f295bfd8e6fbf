"""Maps stretches of a file that are in the page cache, so that they need not be copied.

Only a stretch at a time is mapped, since mapped pages count as the process's resident memory.
Touching a mapped page that cannot be read would kill the process. The compiled guard,
`_map_guard.c`, turns that into an error, and nothing is mapped if the guard was not built.
"""

import mmap
import os
from importlib import import_module
from typing import Protocol, cast

import numpy as np

from streamsor.common.types import Array
from streamsor.storage.location import Location


class _Guard(Protocol):
    """The functions of `_map_guard.c`, which documents them."""

    def watch(self, pages: mmap.mmap, /) -> int | None: ...
    def lost(self, slot: int | None, /) -> bool: ...
    def forget(self, slot: int, /) -> None: ...


GUARD: _Guard | None
try:
    GUARD = cast(_Guard, import_module("streamsor.storage._map_guard"))
except ImportError:  # no C compiler, or not Linux
    GUARD = None

LEAST_BYTES = 4 * 2**20  # a shorter stretch is copied faster than it is mapped
# Maps are widened to multiples of this, since a whole huge page is mapped with a single fault.
_HUGE_PAGE = 2**21


class _Map(mmap.mmap):
    slot: int | None = None  # the guard's number for this map, once it is watched

    # The default keeps the guard at hand while the interpreter clears this module at exit.
    def __del__(self, guard: _Guard | None = GUARD) -> None:
        if guard and self.slot is not None:
            guard.forget(self.slot)


class Window:
    """Lends mapped bytes to a reader that promises to call `check` once it has used them."""

    def __init__(self) -> None:
        self._lent: list[_Map] = []

    def look(self, location: Location, offset: int, nbytes: int) -> Array | None:
        """The `nbytes` bytes at `offset`, mapped, or None if a plain read is the better way."""
        if not (GUARD and hasattr(os, "RWF_NOWAIT")) or location.remote or nbytes < LEAST_BYTES:
            return None
        start = offset - offset % _HUGE_PAGE
        stop = offset + nbytes
        try:
            with location.open() as file:
                # Reading the last byte without waiting fails if it is not in the page cache. It
                # also fails on network file systems, which map slowly.
                if not os.preadv(file.fileno(), [bytearray(1)], stop - 1, os.RWF_NOWAIT):
                    return None
                end = min(stop + -stop % _HUGE_PAGE, os.fstat(file.fileno()).st_size)
                if end < stop:
                    return None
                pages = _Map(file.fileno(), end - start, access=mmap.ACCESS_READ, offset=start)
        except (OSError, ValueError):  # the plain read reports any real fault
            return None
        pages.slot = GUARD.watch(pages)
        if pages.slot is None:
            return None
        self._lent.append(pages)
        return np.frombuffer(pages, np.uint8, nbytes, offset - start)

    def check(self) -> None:
        """Let go of the bytes lent so far, and raise an error if any of them could not be read."""
        lent, self._lent = self._lent, []
        if GUARD and any(GUARD.lost(pages.slot) for pages in lent):
            raise EOFError("the file was truncated while it was being read, or its disk failed")
