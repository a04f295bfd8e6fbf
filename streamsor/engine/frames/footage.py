"""The frames of an operator, walked whole and in their stored type."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from streamsor.common.types import Array, DType
from streamsor.engine.blocks.block import Block
from streamsor.engine.blocks.choosing import feed_of
from streamsor.engine.blocks.feed import Tally
from streamsor.engine.columns.treatment import RunTreatment
from streamsor.engine.frames.plan import FramePlan
from streamsor.engine.frames.rereading import Rereading, Visitor, checksums
from streamsor.engine.passes import scan
from streamsor.engine.passes.opening import open_stream
from streamsor.engine.passes.partial import Partial
from streamsor.engine.passes.stream import Stream
from streamsor.engine.runtime.job import Job
from streamsor.engine.runtime.work import Work, Worker
from streamsor.engine.side import WHOLE_FRAMES
from streamsor.engine.tiles import kept
from streamsor.engine.tiles.copy import Copy
from streamsor.engine.tiles.tiling import Tiling
from streamsor.matrix.operator import Operator


class Footage:
    def __init__(self, operator: Operator, stream: Stream, copy: Copy | None):
        self.stream = stream
        self.copy = copy
        self._operator = operator
        self._checksums: Array | None = None

    def walk(self, visitor: Visitor, *, before_record: Callable[[], None] | None = None) -> None:
        """One pass. The first also finds what is missing, and what `rereading` checks against."""
        a = self.stream
        shared = _Walk(
            feed=a.feed,
            form=a.form,
            treatment=a.columns.treatment(),
            visitor=None,
            frames_visitor=visitor,
            sums=self.copy is None and self._checksums is None,
        )
        work = Work(leaf=_leaf, merge=scan.merge, shared=shared, items=a.plan.runs)
        found = a.run(work, "frames", before_record).tally.samples
        if shared.sums:
            self._checksums = np.concatenate(found)
        a.job.runner.drop_buffers()

    def rereading(self, *, remedy: str) -> Rereading:
        """Reads frames after the passes, and after the job. `remedy` is for when they are gone."""
        job = self.stream.job
        if self.copy and self.copy.folder:
            job.retained.add(self.copy.folder)
        return Rereading(
            feed=feed_of(self._operator, WHOLE_FRAMES),
            copy=self.copy,
            band=self.stream.plan.band,
            expected=self._checksums,
            threads=job.resources.threads,
            why="The sparse part is made from the frames when it is wanted. Save the result while "
            f"they are still there, or {remedy}.",
        )


@contextmanager
def open_footage(job: Job, operator: Operator, plan: FramePlan, dtype: DType) -> Iterator[Footage]:
    """`dtype` is the precision in which the values are checked."""
    with open_stream(job, operator, plan.filling or plan.walks, dtype) as a:
        copy = None
        if plan.copy is not None:
            tiling = Tiling.by_rows(operator.shape, plan.walks.band)
            copy = Copy(job, tiling, operator.dtype, memory=plan.copy, name=kept.FOLDER)
            kept.fill_in_next_pass(a, copy)
        stream = kept.after_filling(a, plan.walks) if plan.filling else a
        stream.columns.skip_missing_rows()
        yield Footage(operator, stream, copy)


@dataclass(frozen=True, kw_only=True)
class _Walk(scan.Scan):
    frames_visitor: Visitor
    sums: bool  # whether to take each frame's checksum


def _leaf(walk: _Walk, run: slice, worker: Worker) -> Partial:
    columns, tally = RunTreatment(walk.treatment, run), Tally()
    for block in walk.feed.blocks(run, walk.form, worker, tally):
        if walk.treatment.questions:
            columns.admit(block, _norm_if_it_may_be_missing)
        frames = block.stored()
        if walk.sums:
            tally.samples.append(checksums(frames))
        walk.frames_visitor(block.rows, frames)
    tally.samples = [np.concatenate(tally.samples)] if tally.samples else []
    return Partial(tally=tally, survey=columns.finish())


def _norm_if_it_may_be_missing(block: Block) -> float:
    """Integers are never missing, and converting them would take longer than the visit."""
    return block.norm() if block.stored().dtype.kind == "f" else 0.0
