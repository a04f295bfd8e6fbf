"""Opens a stream on an operator, which is how every call gets to read the user's data."""

from collections.abc import Iterator
from contextlib import contextmanager

from streamsor.common.types import DType
from streamsor.engine.blocks.choosing import feed_for
from streamsor.engine.columns.statistics import Columns
from streamsor.engine.columns.survey import Questions
from streamsor.engine.disk.staging import staged
from streamsor.engine.passes.ledger import SourceLedger
from streamsor.engine.passes.plan import Plan
from streamsor.engine.passes.preparing import prepare
from streamsor.engine.passes.stream import Stream
from streamsor.engine.runtime.job import Job
from streamsor.matrix.operator import (
    Operator,
    check_unchanged,
    has_stamp,
    source_of,
    stack_of,
)
from streamsor.sources.source import Source


@contextmanager
def open_stream(job: Job, operator: Operator, plan: Plan, dtype: DType) -> Iterator[Stream]:
    """A stream that follows `plan`, in the working precision `dtype`.

    Any passes that the operator's steps need are made first, and count among the stream's.
    """
    check_unchanged(operator)
    prepared = prepare(job, operator, open_stream)
    source, stack = source_of(operator), stack_of(operator)
    # Even steady data may differ from what a checkpoint saw, in another process.
    watch = not has_stamp(operator) and (not source.traits.steady or job.checkpoint is not None)
    reachable = source.traits.portable or not job.resources.cluster
    feed = feed_for(source if reachable else _staged(job, source), stack, plan.side, watch=watch)

    def new_stream() -> Stream:
        questions = Questions(
            name=source.name,
            stack=stack,
            stored=source.dtype,
            side=plan.side,
            masked=prepared.masked,
        )
        ledger = SourceLedger(job, operator, feed_for(source, stack, plan.side))
        return Stream(job, plan, dtype, feed, ledger=ledger, columns=Columns(dtype, questions))

    try:
        stream = new_stream()
        stream.ledger.notes += prepared.notes
        for earlier in prepared.ledgers:
            stream.ledger.include(earlier)
        if watch and job.resuming:
            # Only its content can tell whether this is the data that the checkpoint saw.
            trial = new_stream()
            trial.read_through(record=False)
            stream.ledger.checksum = trial.ledger.checksum
        yield stream
    finally:
        source.release()


def _staged(job: Job, source: Source) -> Source:
    """Data that live in this process reach a cluster through the shared scratch folder."""
    return staged(source, lambda nbytes: job.folder("input", nbytes))
