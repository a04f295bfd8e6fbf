"""Runs one task for each item and merges the results in a tree, through Dask.

The graph is the same on the threaded scheduler and on a cluster. What every task needs is
one node of it, so that it travels once a pass. Blocks are never nodes.
"""

import threading
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import numpy as np

from streamsor.common.types import Array
from streamsor.storage.buffers import Buffers

Graph = dict[Any, Any]
Pulse = Callable[[int], None]


def _ignore(nbytes: int) -> None:
    pass


def _buffers() -> Buffers:
    return Buffers(for_products=True)


@dataclass
class Worker:
    """What a task may use beside its arguments."""

    buffers: Buffers = field(default_factory=_buffers)
    spare: Buffers = field(default_factory=_buffers)  # for a read that runs ahead
    pulse: Pulse = _ignore  # reports bytes done, and raises once the job is cancelled
    given: Array | None = None  # the task's share of a Dask array


@dataclass(frozen=True)
class Work:
    """leaf(shared, item, worker) for each item, then merge(shared, left, right) in order."""

    leaf: Callable[[Any, Any, Worker], Any]
    merge: Callable[[Any, Any, Any], Any]
    shared: Any
    items: Sequence[Any]
    inputs: tuple[Graph, Sequence[Any]] | None = None  # a graph, and one of its keys an item

    def graph(self, execute: Callable[..., Any]) -> tuple[Graph, list[Any], Any]:
        """The graph, the keys of its leaves, and the key of its root."""
        from dask.task_spec import Task, TaskRef

        token = uuid.uuid4().hex
        shared = f"streamsor-shared-{token}"
        graph: Graph = dict(self.inputs[0]) if self.inputs else {}
        graph[shared] = Task(shared, partial(_itself, self.shared))
        leaves = level = [(f"streamsor-run-{token}", i) for i in range(len(self.items))]
        for index, (key, item) in enumerate(zip(leaves, self.items, strict=True)):
            needs = [shared, self.inputs[1][index]] if self.inputs else [shared]
            graph[key] = Task(key, partial(execute, self.leaf, item), *map(TaskRef, needs))
        merges = 0
        while len(level) > 1:
            parents = []
            for left, right in zip(level[::2], level[1::2], strict=False):
                parents.append((f"streamsor-merge-{token}", merges := merges + 1))
                graph[parents[-1]] = Task(
                    parents[-1], self.merge, *map(TaskRef, (shared, left, right))
                )
            level = parents + level[2 * len(parents) :]
        return graph, leaves, level[0]


def _itself(value: Any) -> Any:
    return value


def joined(shared: Any, left: list[Any], right: list[Any]) -> list[Any]:
    """The merge for tasks that each return a list."""
    return left + right


def attempt(leaf: Callable[..., Any], shared: Any, item: Any, worker: Worker) -> Any:
    with np.errstate(all="ignore"):  # tasks test their results, and say more than a warning
        return leaf(shared, item, worker)


class CancelledError(Exception):
    pass


class Runner:
    """Dask's threaded scheduler, on a pool whose threads keep their buffers between passes."""

    def __init__(self, threads: int):
        self._pool = ThreadPoolExecutor(threads, "streamsor", _limit_this_thread)
        self._threads = threads
        self._cancelled = threading.Event()
        self._idle: list[Worker] = []

    def run(self, work: Work, pulse: Pulse | None, weights: Sequence[int], workers: int) -> Any:
        """The merged result. `pulse` hears of progress, which totals `weights`."""
        from dask.local import get_async

        def checked(nbytes: int) -> None:
            if self._cancelled.is_set():
                raise CancelledError
            if nbytes and pulse:
                pulse(nbytes)

        def execute(leaf: Any, item: Any, shared: Any, given: Array | None = None) -> Any:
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

        graph, _, root = work.graph(execute)
        started: list[Future[Any]] = []

        def submit(*task: Any) -> Future[Any]:
            started[:] = [future for future in started if not future.done()]
            started.append(self._pool.submit(*task))
            return started[-1]

        try:
            return get_async(submit, workers, graph, root, chunksize=1)
        except BaseException:
            # Stop the other tasks at their next block, so that their files can be removed.
            self._cancelled.set()
            wait(started)
            raise

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        """Share arithmetic between passes among this process's threads."""
        items = list(items)
        if len(items) < 4 or self._threads == 1:
            return list(map(function, items))
        step = -(-len(items) // self._threads)
        shares = [items[start : start + step] for start in range(0, len(items), step)]
        done = self._pool.map(lambda share: list(map(function, share)), shares)
        return [result for share in done for result in share]

    def drop_buffers(self) -> None:
        self._idle.clear()

    def close(self) -> None:
        self._cancelled.set()
        self._pool.shutdown(cancel_futures=True)
        self.drop_buffers()


_LIMITING = threading.Lock()


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def _limit_this_thread() -> None:
    """For MKL and OpenMP builds, whose count belongs to the thread and ends with it."""
    for library in _blas().lib_controllers:
        if library.internal_api == "mkl" or getattr(library, "threading_layer", "") == "openmp":
            library.set_num_threads(1)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """OpenBLAS's count is process-wide, so of jobs that overlap only one sets and restores it."""
    with ExitStack() as stack:
        if _LIMITING.acquire(blocking=False):
            stack.callback(_LIMITING.release)
            stack.enter_context(_blas().limit(limits=1))
        yield
