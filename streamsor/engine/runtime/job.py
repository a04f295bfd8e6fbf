"""The resources of one call: threads or a cluster, a budget, scratch and a checkpoint."""

import os
import weakref
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass
from typing import Any, TypeVar

from streamsor.common.errors import InputError
from streamsor.engine.passes.plan import Resources
from streamsor.engine.runtime import cluster
from streamsor.engine.runtime.journal import Journal, OutdatedError
from streamsor.engine.runtime.memory import default_budget
from streamsor.engine.runtime.progress import Progress
from streamsor.engine.runtime.runner import Runner, Work, one_blas_thread
from streamsor.engine.runtime.scratch import Scratch, Shelf, remove, require_space
from streamsor.matrix.operator import Operator

Verifier = Callable[[Any], None]  # sees a result before a checkpoint records it
T = TypeVar("T")


@dataclass(frozen=True)
class Settings:
    """How to run, as opposed to what to compute."""

    memory: int | None = None
    workers: int | None = None
    client: Any = None  # a distributed.Client, or a scheduler's address
    scratch: str | None = None
    checkpoint: str | None = None
    progress: bool = False

    def local_resources(self) -> Resources:
        from dask.system import CPU_COUNT  # which respects affinity and container quotas

        return Resources(self.memory or default_budget(), self.workers or CPU_COUNT)


class Job:
    def __init__(
        self,
        resources: Resources,
        runner: Runner,
        scratch: Scratch,
        journal: Journal | None,
        progress: Progress,
    ):
        self.resources, self.runner, self.scratch = resources, runner, scratch
        self.journal, self._progress = journal, progress
        self.workers = resources.threads  # tasks at a time in this process
        self.room = 0  # bytes that may be kept in memory
        self.replayed = False  # whether the last graph's result came from the checkpoint
        self.retained: set[str] = set()
        self._held: list[tuple[weakref.ref[Any], int, str | None]] = []
        self._folders = 0

    @property
    def on_disk(self) -> bool:
        """Whether what tasks produce must outlive them, or this process."""
        return self.resources.cluster or self.journal is not None

    def run(
        self,
        work: Work,
        label: str | None = None,
        weights: Sequence[int] | None = None,
        *,
        signature: str | None = None,
        verify: Verifier | None = None,
    ) -> Any:
        """Run a graph. With a `signature`, a checkpoint records its result or supplies it."""
        journal = self.journal if signature else None
        self.replayed = journal is not None and journal.replaying
        weights = weights or [0] * len(work.items)
        # A recorded basis is in pieces, which fit only the runs that made them.
        signature = f"{signature} in runs {zlib.crc32(str(list(weights)).encode()):08x}"
        if journal and self.replayed:
            result = journal.replay(signature)
        else:
            with self._progress.stage(label, sum(weights)) as pulse:
                result = self.runner.run(work, pulse, weights, self.workers)
        if verify:
            verify(result)
        if journal and not self.replayed:
            journal.record(signature, result)
        return result

    def fits(self, nbytes: int) -> bool:
        return (
            nbytes + sum(size for owner, size, _ in self._held if owner() is not None) <= self.room
        )

    def folder(self, kind: str, nbytes: int) -> str:
        """A new folder in scratch, named alike when a run is resumed."""
        self._folders += 1
        path = self.scratch.folder(f"{kind}-{self._folders}")
        present = sum(entry.stat().st_size for entry in os.scandir(path))
        if not (self.journal and self.journal.replaying):
            require_space(path, nbytes - present, "scratch")
        return path

    def shelf(self, nbytes: int, *, on_disk: bool = False) -> Shelf:
        """A place for the pieces of a long basis. `hold` ties it to their owner."""
        for owner, _, folder in self._held:
            if folder and owner() is None:
                remove(folder)
        self._held = [held for held in self._held if held[0]() is not None]
        if not (on_disk or self.on_disk) and self.fits(nbytes):
            return Shelf()
        return Shelf(self.folder("basis", nbytes), durable=self.journal is not None)

    def retain(self, path: str) -> None:
        """Keep the folder that holds `path` after the job, for a result that reads from it."""
        self.retained.add(os.path.dirname(path))

    def hold(self, owner: object, nbytes: int, folder: str | None = None) -> None:
        """Count `nbytes` as taken, or keep `folder`, for as long as `owner` lives."""
        self._held.append((weakref.ref(owner), 0 if folder else nbytes, folder))


@contextmanager
def start(
    settings: Settings,
    identity: Callable[[], dict[str, Any]] = dict,
    operator: Operator | None = None,
    near: str | None = None,
) -> Iterator[Job]:
    """A job that cleans up after itself.

    `identity` gives what a checkpoint must agree on. `near` is the output's folder, which is
    the default place for a cluster's scratch because the workers have to see it anyway.
    """
    with ExitStack() as stack:
        client = settings.client
        if client is None and operator is not None:
            client = cluster.client_holding(operator._view.source.dask_array())
        if isinstance(client, str):
            client = cluster.connect(client)
            stack.callback(client.close)
        if client is None:
            resources = settings.local_resources()
        elif settings.workers is not None:
            raise InputError("workers counts local threads, but a cluster has its own; drop it")
        else:
            resources = cluster.cluster_resources(client, settings.memory)

        journal = None
        if settings.checkpoint is None:
            scratch = Scratch(settings.scratch or (near if client else None))
            stack.push(lambda failed, *_: scratch.close() if failed else None)
        else:
            how = {"memory": settings.memory, "workers": settings.workers, "cluster": bool(client)}
            # The first run's figures fix the blocks, whatever is free when it is resumed.
            journal = Journal(settings.checkpoint, identity() | how, asdict(resources))
            resources, scratch = Resources(**journal.settings), Scratch(root=journal.root)
            stack.callback(journal.close)
            stack.push(lambda failed, *_: journal.discard_if_empty() if failed else None)

        progress = Progress(settings.progress)
        stack.callback(progress.close)
        stack.enter_context(one_blas_thread())
        if client is None:
            runner = Runner(resources.threads)
        else:
            runner = cluster.ClusterRunner(client, Settings().local_resources().threads)
        stack.callback(runner.close)
        job = Job(resources, runner, scratch, journal, progress)
        yield job
        if journal:
            journal.retire()
        scratch.keep_only(job.retained)


def resumable(
    work: Callable[[Job], T],
    settings: Settings,
    identity: Callable[[], dict[str, Any]],
    operator: Operator,
    near: str | None,
) -> T:
    """Do `work` in a job, and do it again if it had to drop an outdated checkpoint's records."""
    while True:
        with suppress(OutdatedError), start(settings, identity, operator, near) as job:
            return work(job)
