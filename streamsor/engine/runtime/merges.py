"""The tree of merges of one piece of work, climbed by threads as they finish its leaves."""

import threading
from collections.abc import Callable
from typing import Generic

from streamsor.engine.runtime.work import Result


class Merges(Generic[Result]):
    """It has the shape of `Work.graph`, so threads and a cluster round in the same way."""

    def __init__(self, leaves: int, merge: Callable[[Result, Result], Result]):
        self._leaves = leaves
        self._merge = merge
        self._waiting: dict[tuple[int, int], Result] = {}  # by the size of the level, and the index
        self._lock = threading.Lock()

    def add(self, index: int, make: Callable[[], Result]) -> None:
        """Make a leaf, and merge it upwards until it meets a neighbour that is not done."""
        result, size = make(), self._leaves
        while size > 1:
            if (neighbour := index ^ 1) < size:  # an odd one out moves up as it is
                with self._lock:
                    if (size, neighbour) not in self._waiting:
                        self._waiting[size, index] = result
                        return
                if index < neighbour:
                    result = self._merge(result, self._waiting.pop((size, neighbour)))
                else:
                    result = self._merge(self._waiting.pop((size, neighbour)), result)
            index, size = index // 2, (size + 1) // 2
        self._waiting[1, 0] = result

    def root(self) -> Result:
        return self._waiting.pop((1, 0))
