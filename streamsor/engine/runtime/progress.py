"""A bar for each pass, on standard error, and only on a terminal."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from streamsor.engine.runtime.work import Pulse

if TYPE_CHECKING:
    from tqdm import tqdm


class Progress:
    def __init__(self, wanted: bool):
        self._shown = wanted and sys.stderr is not None and sys.stderr.isatty()
        self._bar: tqdm | None = None
        self._lock = threading.Lock()

    @contextmanager
    def stage(self, label: str | None, total: int) -> Iterator[Pulse | None]:
        if not (self._shown and label):
            yield None
            return
        if self._bar is None:
            from tqdm import tqdm

            self._bar = tqdm(desc=label, total=total, unit="B", unit_scale=True, leave=False)
        self._bar.set_description_str(label, refresh=False)
        self._bar.reset(total)
        yield self._advance

    def _advance(self, nbytes: int) -> None:
        assert self._bar is not None
        with self._lock:
            self._bar.update(nbytes)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
