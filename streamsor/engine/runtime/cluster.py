"""The same graph on a `distributed` cluster."""

import itertools
import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING

from streamsor.common.errors import InputError, StreamsorError, require
from streamsor.common.types import Array
from streamsor.engine.runtime.memory import DEFAULT_SHARE, default_budget
from streamsor.engine.runtime.runner import Runner, attempt
from streamsor.engine.runtime.settings import Resources
from streamsor.engine.runtime.work import Item, Key, Pulse, Result, Shared, Work, Worker
from streamsor.formats.hdf5.travel import datasets_by_name

if TYPE_CHECKING:
    from distributed import Client

_CONNECT_SECONDS = 15
_WORKER_SECONDS = 900  # a batch queue may take a while to start the first one


def connect(address: str) -> "Client":
    distributed = require("distributed", "cluster", "Running on a cluster")
    try:
        return distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"cannot reach a Dask scheduler at {address}: {error}. Check that it is running."
        ) from error


def cluster_resources(client: "Client", memory: int | None) -> Resources:
    try:
        client.wait_for_workers(1, timeout=_WORKER_SECONDS)
    except TimeoutError as error:
        raise StreamsorError("the cluster has no workers; start some and run again") from error
    threads = client.nthreads()
    if memory is None:
        limits = [w["memory_limit"] for w in client.scheduler_info()["workers"].values()]
        shares = [int(DEFAULT_SHARE * limit) for limit in limits if limit]
        memory = min(shares, default=default_budget() // len(threads))
    return Resources(
        memory=memory, threads=max(threads.values()), processes=len(threads), cluster=True
    )


def _execute(
    leaf: Callable[[Shared, Item, Worker], Result],
    item: Item,
    shared: Shared,
    given: Array | None = None,
) -> Result:
    try:
        return attempt(leaf, shared, item, Worker(given=given))
    except StreamsorError as error:
        from distributed import get_worker

        worker = get_worker()
        raise type(error)(f"worker {worker.name} ({worker.address}): {error}") from error


def _finished(result: object) -> None:
    """A task that tells the progress bar that a leaf is done, without fetching its result."""


class ClusterRunner(Runner):
    def __init__(self, client: "Client", threads: int):
        super().__init__(threads)
        self._client = client

    def run(
        self,
        work: Work[Shared, Item, Result],
        pulse: Pulse | None,
        weights: Sequence[int],
        workers: int,
    ) -> Result:
        from distributed import KilledWorker, as_completed

        if work.here:
            return self.run_here(work, pulse, workers)

        graph, leaves, root = work.graph(_execute)
        marks = {(name.replace("-run-", "-done-"), i): (name, i) for name, i in leaves if pulse}
        graph.update({mark: (_finished, leaf) for mark, leaf in marks.items()})
        sending = datasets_by_name() if work.inputs else self._spread(leaves)
        with warnings.catch_warnings(), sending:
            # The short basis makes the graph large on purpose. Scattered to the workers instead,
            # it would be lost when one of them dies.
            warnings.filterwarnings("ignore", "Sending large graph")
            result, *progress = self._client.get(graph, [root, *marks], sync=False)
        try:
            if pulse:
                for future in as_completed(progress, loop=self._client.loop):
                    if future.status != "finished":
                        future.result()
                    pulse(weights[future.key[1]])
            return result.result()
        except KilledWorker as error:
            raise StreamsorError(
                "one task killed several workers in turn. If they ran out of memory, lower "
                "--memory (memory= in Python); their logs say more."
            ) from error
        finally:
            for future in (result, *progress):
                future.release()

    def _spread(self, leaves: list[Key]) -> AbstractContextManager[object]:
        """Name a worker for each of a few leaves. Another may take over if that one is lost.

        The scheduler spreads tasks by itself only if there are more than two for each thread.
        It would queue fewer where the short basis is, because it takes them for quick to run and
        the basis for slow to move.
        """
        import dask

        if len(leaves) < 2:
            return nullcontext()
        threads = self._client.nthreads()
        if len(leaves) > 2 * sum(threads.values()):
            return nullcontext()
        turns = range(max(threads.values()))
        seats = [[address] for turn in turns for address, n in sorted(threads.items()) if turn < n]
        wishes = defaultdict(list, zip(leaves, itertools.cycle(seats)))
        return dask.annotate(workers=wishes.__getitem__, allow_other_workers=True)
