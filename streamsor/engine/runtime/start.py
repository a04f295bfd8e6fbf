"""Starts a job on threads or on a cluster, and cleans up after it."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict
from typing import TypeVar

from streamsor.common.errors import InputError
from streamsor.engine.disk.checkpoint import Checkpoint, OutdatedError
from streamsor.engine.disk.scratch import Scratch
from streamsor.engine.runtime import cluster
from streamsor.engine.runtime.blas_threads import one_blas_thread
from streamsor.engine.runtime.job import Job
from streamsor.engine.runtime.progress import Progress
from streamsor.engine.runtime.runner import Runner
from streamsor.engine.runtime.settings import Resources, Settings
from streamsor.matrix.operator import Operator, identity, source_of
from streamsor.storage.persisted import client_holding

T = TypeVar("T")


@contextmanager
def start(
    settings: Settings,
    *,
    operator: Operator | None = None,
    request: Mapping[str, object] | None = None,
    output_folder: str | None = None,
) -> Iterator[Job]:
    """A job that ends with the `with` block.

    A checkpoint must agree on `operator` and `request`, which says what is computed. The
    `output_folder` is the default place for a cluster's scratch, as the workers see it anyway.
    """
    with ExitStack() as stack:
        client = settings.client
        if client is None and operator is not None:
            client = client_holding(source_of(operator).futures())
        if isinstance(client, str):
            client = cluster.connect(client)
            stack.callback(client.close)
        if client is None:
            resources = settings.local_resources()
        elif settings.workers is not None:
            raise InputError("workers counts local threads, but a cluster has its own; drop it")
        else:
            resources = cluster.cluster_resources(client, settings.memory)

        checkpoint = None
        if settings.checkpoint is None:
            scratch = Scratch(settings.scratch or (output_folder if client else None))
            stack.push(lambda failed, *_: scratch.close() if failed else None)
        else:
            assert operator is not None and request is not None
            how = {"memory": settings.memory, "workers": settings.workers, "cluster": bool(client)}
            run = {**identity(operator), **request, **how}
            checkpoint = Checkpoint(settings.checkpoint, run, asdict(resources))
            stack.callback(checkpoint.close)
            stack.push(lambda failed, *_: checkpoint.discard_if_empty() if failed else None)
            # The first call's resources fix the plan, whatever is free when it is resumed.
            resources = Resources(**checkpoint.settings)
            scratch = Scratch(root=checkpoint.root)

        progress = Progress(settings.progress)
        stack.callback(progress.close)
        stack.enter_context(one_blas_thread())
        if client is None:
            runner = Runner(resources.threads)
        else:
            runner = cluster.ClusterRunner(client, Settings().local_resources().threads)
        stack.callback(runner.close)
        job = Job(
            resources=resources,
            runner=runner,
            scratch=scratch,
            checkpoint=checkpoint,
            progress=progress,
        )
        yield job
        if checkpoint:
            checkpoint.retire()
        scratch.keep_only(job.retained)


def resumable(
    call: Callable[[Job], T],
    settings: Settings,
    *,
    operator: Operator,
    request: Mapping[str, object],
    output_folder: str | None,
) -> T:
    """Run `call` in a job, and run it again if it had to drop an outdated checkpoint's records."""
    while True:
        starting = start(settings, operator=operator, request=request, output_folder=output_folder)
        with suppress(OutdatedError), starting as job:
            return call(job)
