"""Opens a stream on an operator, which is how every call gets to read the user's data."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager

from streamsor.common.types import DType, along, split
from streamsor.engine.blocks.source_feed import SourceFeed
from streamsor.engine.columns.statistics import Columns
from streamsor.engine.columns.survey import Questions
from streamsor.engine.disk.filed import Filed
from streamsor.engine.disk.writing import writing
from streamsor.engine.passes.ledger import SourceLedger
from streamsor.engine.passes.plan import Plan
from streamsor.engine.passes.stream import Stream
from streamsor.engine.runtime.job import Job
from streamsor.matrix.operator import (
    Operator,
    check_unchanged,
    has_stamp,
    source_of,
    stack_of,
    view_of,
)
from streamsor.sources.raw import RawSource
from streamsor.sources.source import Source
from streamsor.storage.buffers import Buffers
from streamsor.storage.location import Location

_STAGED_BAND_BYTES = 2**24


@contextmanager
def open_stream(job: Job, operator: Operator, plan: Plan, dtype: DType) -> Iterator[Stream]:
    """A stream that follows `plan`, in the working precision `dtype`."""
    check_unchanged(operator)
    source, stack = source_of(operator), stack_of(operator)
    # Even steady data may differ from what a checkpoint saw, in another process.
    watch = not has_stamp(operator) and (not source.traits.steady or job.checkpoint is not None)
    reachable = source.traits.portable or not job.resources.cluster
    feed = SourceFeed(source if reachable else _staged(job, source), stack, plan.side, watch=watch)

    def new_stream() -> Stream:
        questions = Questions(
            name=source.name,
            stack=stack,
            stored=source.dtype,
            side=plan.side,
            masked=view_of(operator).masked,
        )
        ledger = SourceLedger(job, operator, SourceFeed(source, stack, plan.side))
        return Stream(job, plan, dtype, feed, ledger=ledger, columns=Columns(dtype, questions))

    try:
        stream = new_stream()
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
    nbytes = math.prod(source.shape) * source.dtype.itemsize
    path = os.path.join(job.folder("input", nbytes), "values")
    copy = Filed(path=path, shape=source.shape, dtype=source.dtype.str)
    length, grain, buffers = source.shape[0], source.grain[0], Buffers()
    band = grain * max(1, _STAGED_BAND_BYTES * length // (nbytes * grain))
    with writing(path), open(path, "wb") as file:
        for part in split(0, length, band):
            box = along(source.shape, 0, part)
            copy.write(file, box, source.read(box, buffers))
    staged = RawSource(Location(path), 0, source.shape, source.dtype)
    staged.traits.format = "scratch"
    return staged
