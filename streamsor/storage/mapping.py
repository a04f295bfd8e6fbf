"""Stretches of a file that are in the page cache, used where they lie and not copied.

Only a stretch at a time is mapped, since mapped pages count as resident. The compiled guard
turns a page that cannot be read into an error; without it nothing is mapped.
"""

import mmap
import os
from importlib import import_module
from typing import Any

import numpy as np

from streamsor.common.types import Array
from streamsor.storage.location import Location

try:
    GUARD: Any = import_module("streamsor.storage._map_guard")
except ImportError:  # no C compiler, or not Linux
    GUARD = None

LEAST_BYTES = 4 * 2**20  # a shorter stretch is copied faster than it is mapped
_HUGE_PAGE = 2**21  # a map that holds all of one gets it with a single fault


class _Map(mmap.mmap):
    slot: int | None = None

    def __del__(self, guard: Any = GUARD) -> None:
        if self.slot is not None:
            guard.forget(self.slot)


class Window:
    """Lends mapped bytes to a reader that promises to call `check` once it has used them."""

    def __init__(self) -> None:
        self._lent: list[_Map] = []

    def look(self, location: Location, offset: int, nbytes: int) -> Array | None:
        """The bytes, or None where a plain read is better."""
        if not (GUARD and hasattr(os, "RWF_NOWAIT")) or location.remote or nbytes < LEAST_BYTES:
            return None
        start, stop = offset - offset % _HUGE_PAGE, offset + nbytes
        try:
            with location.open() as file:
                # This fails on a cold cache, and on network file systems, which map slowly.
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
        lent, self._lent = self._lent, []
        if any(GUARD.lost(pages.slot) for pages in lent):
            raise EOFError("the file was truncated while it was being read, or its disk failed")
