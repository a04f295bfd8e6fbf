"""Runs work on this process's threads."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import partial
from typing import Any

import numpy as np

from streamsor.common.types import Array
from streamsor.engine.runtime.blas_threads import limit_this_thread
from streamsor.engine.runtime.merges import Merges
from streamsor.engine.runtime.work import Graph, Item, Pulse, Result, Shared, Work, Worker

_FEWEST_SHARED = 4  # with fewer items than this, handing them to threads costs more than it saves


def attempt(
    leaf: Callable[[Shared, Item, Worker], Result], shared: Shared, item: Item, worker: Worker
) -> Result:
    """Run one task. Tasks check their own results, and say more than NumPy's warnings would."""
    with np.errstate(all="ignore"):
        return leaf(shared, item, worker)


def _fetching(graph: Graph, futures: Sequence[Any]) -> Graph:
    """The graph with a task for each persisted chunk that it needs, which fetches that chunk."""
    if not futures:
        return graph
    from dask.optimization import cull
    from dask.task_spec import Task

    fetches = {future.key: Task(future.key, future.result) for future in futures}
    return graph._replace(tasks=cull(graph.tasks | fetches, [graph.root])[0])


class CancelledError(Exception):
    """Stops a task because another one has failed."""


class Runner:
    """A pool whose threads keep their buffers between passes. The calling thread works too."""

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
        return self.run_here(work, pulse, workers)

    def run_here(
        self, work: Work[Shared, Item, Result], pulse: Pulse | None, workers: int
    ) -> Result:
        """`run` in this process, even if there is a cluster. The items start in their order."""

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
            worker.buffers.threads = worker.spare.threads = self._threads if workers == 1 else 1
            try:
                return attempt(leaf, shared, item, worker)
            finally:
                worker.given = None
                self._idle.append(worker)

        if work.inputs:
            return self._run_graph(_fetching(work.graph(execute), work.inputs.futures), workers)
        # Dask's scheduler would take longer over a small pass than the products do.
        merges = Merges[Result](len(work.items), partial(work.merge, work.shared))

        def climb(index: int) -> None:
            merges.add(index, partial(execute, work.leaf, work.items[index], work.shared))

        self._share(climb, len(work.items), workers)
        return merges.root()

    def _run_graph(self, graph: Graph, workers: int) -> Any:
        from dask.local import get_async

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

    def _share(self, function: Callable[[int], None], count: int, workers: int) -> None:
        """Call `function` on each number below `count`. A thread that is free takes the next."""
        numbers = deque(range(count))
        failures: list[BaseException] = []

        def work_through() -> None:
            try:
                while not failures:
                    try:
                        number = numbers.popleft()
                    except IndexError:
                        return
                    function(number)
            except BaseException as error:
                failures.append(error)
                self._cancelled.set()  # the others stop at their next block

        others = min(workers, self._threads, count) - 1
        started = [self._pool.submit(work_through) for _ in range(others)]
        try:
            work_through()
            for future in started:
                if not future.cancel():
                    future.result()
        except BaseException:
            self._cancelled.set()
            wait(started)
            raise
        if failures:
            raise next((each for each in failures if not isinstance(each, Exception)), failures[0])

    def map(
        self, function: Callable[[Item], Result], items: Iterable[Item], *, most: int | None = None
    ) -> list[Result]:
        """`map` on this process's threads, or `most` of them, for the arithmetic between passes."""
        items = list(items)
        if len(items) < _FEWEST_SHARED or self._threads == 1:
            return list(map(function, items))
        results: dict[int, Result] = {}
        faults = np.geterr()  # each thread has its own

        def call(index: int) -> None:
            with np.errstate(**faults):
                results[index] = function(items[index])

        self._share(call, len(items), most or self._threads)
        return [results[index] for index in range(len(items))]

    def drop_buffers(self) -> None:
        """Give back the workers' buffers, before something else needs their memory."""
        self._idle.clear()

    def close(self) -> None:
        self._cancelled.set()
        self._pool.shutdown(cancel_futures=True)
        self.drop_buffers()
