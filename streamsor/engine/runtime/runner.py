"""Runs work on this process's threads, through Dask's scheduler."""

import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any

import numpy as np

from streamsor.common.types import Array
from streamsor.engine.runtime.blas_threads import limit_this_thread
from streamsor.engine.runtime.work import Item, Pulse, Result, Shared, Work, Worker

_FEWEST_SHARED = 4  # with fewer items than this, handing them to threads costs more than it saves


def attempt(
    leaf: Callable[[Shared, Item, Worker], Result], shared: Shared, item: Item, worker: Worker
) -> Result:
    """Run one task. Tasks check their own results, and say more than NumPy's warnings would."""
    with np.errstate(all="ignore"):
        return leaf(shared, item, worker)


class CancelledError(Exception):
    """Stops a task because another one has failed."""


class Runner:
    """Dask's threaded scheduler, on a pool whose threads keep their buffers between passes."""

    def __init__(self, threads: int):
        self._pool = ThreadPoolExecutor(threads, "streamsor", limit_this_thread)
        self._threads = threads
        self._cancelled = threading.Event()
        self._idle: list[Worker] = []

    def run(
        self,
        work: Work[Shared, Item, Result],
        pulse: Pulse | None,
        weights: Sequence[int],
        workers: int,
    ) -> Result:
        """The merged result. `pulse` is told of the bytes done, which add up to `weights`."""
        from dask.local import get_async

        def checked(nbytes: int) -> None:
            if self._cancelled.is_set():
                raise CancelledError
            if nbytes and pulse:
                pulse(nbytes)

        def execute(
            leaf: Callable[[Shared, Item, Worker], Result],
            item: Item,
            shared: Shared,
            given: Array | None = None,
        ) -> Result:
            checked(0)
            try:
                worker = self._idle.pop()
            except IndexError:
                worker = Worker()
            worker.pulse, worker.given = checked, given
            try:
                return attempt(leaf, shared, item, worker)
            finally:
                worker.given = None
                self._idle.append(worker)

        graph = work.graph(execute)
        started: list[Future[Any]] = []

        def submit(*task: Any) -> Future[Any]:
            started[:] = [future for future in started if not future.done()]
            started.append(self._pool.submit(*task))
            return started[-1]

        try:
            return get_async(submit, workers, graph.tasks, graph.root, chunksize=1)
        except BaseException:
            # Stop the other tasks at their next block, so that their files can be removed.
            self._cancelled.set()
            wait(started)
            raise

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """`map` on this process's threads, for the arithmetic that is done between passes."""
        items = list(items)
        if len(items) < _FEWEST_SHARED or self._threads == 1:
            return list(map(function, items))
        step = -(-len(items) // self._threads)
        shares = [items[start : start + step] for start in range(0, len(items), step)]
        done = self._pool.map(lambda share: list(map(function, share)), shares)
        return [result for share in done for result in share]

    def drop_buffers(self) -> None:
        """Give back the workers' buffers, before something else needs their memory."""
        self._idle.clear()

    def close(self) -> None:
        self._cancelled.set()
        self._pool.shutdown(cancel_futures=True)
        self.drop_buffers()
