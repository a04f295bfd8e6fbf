"""Runs a stream's passes and counts them. For a source, it also notices if the data change."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from streamsor.common.errors import InputError, InputWarning, warn
from streamsor.engine.blocks.dask_input import dask_inputs
from streamsor.engine.blocks.feed import Tally
from streamsor.engine.blocks.source_feed import SourceFeed
from streamsor.engine.passes.partial import Partial
from streamsor.engine.passes.plan import Plan
from streamsor.engine.runtime.job import Job, RunWork
from streamsor.engine.runtime.work import Work
from streamsor.matrix.operator import (
    Operator,
    changed_error,
    check_unchanged,
    count_pass,
    unwritten_note,
)

# This runs the work whose items walk these runs.
Execute = Callable[[Work[Any, Any, Partial], list[slice]], Partial]


@dataclass(frozen=True, kw_only=True)
class Pass:
    """One pass, ready to run. `label` and `signature` are explained at `Job.step`."""

    compute: Callable[[Execute], Partial]  # it walks each row once, in one piece of work or several
    plan: Plan
    label: str
    signature: str | None
    before_record: Callable[[], None] | None = None


class Ledger:
    """Runs and counts passes. A stream over our own copy of the data needs no more than that."""

    def __init__(self, job: Job):
        self.name = "the scratch copy"  # of the data, for messages
        self.at_source = False  # whether the next pass reads the source, and not a copy
        self.passes = 0
        self.reads = 0  # how many of the passes were over the source
        self.resumed = 0  # how many of the reads a checkpoint supplied
        self.bytes_read = 0
        self.tally = Tally()  # of the latest pass
        self.notes: list[str] = []
        # Every read must find this checksum. It depends on where the plan starts its bands.
        self.checksum: int | None = None
        self._job = job

    def run(self, one_pass: Pass) -> Partial:
        def compute(run: RunWork) -> Partial:
            return one_pass.compute(
                lambda work, runs: run(self._prepared(work, runs), one_pass.plan.bytes_of(runs))
            )

        def verify(result: Partial) -> None:
            self._verify(result.tally)
            if one_pass.before_record:
                one_pass.before_record()

        result = self._job.step(
            compute,
            label=one_pass.label,
            weights=one_pass.plan.run_bytes,
            signature=one_pass.signature,
            verify=verify,
        )
        self.passes += 1
        self.tally = result.tally
        return result

    def include(self, earlier: "Ledger") -> None:
        """Count the passes of another stream over the same data, which went before this one."""
        self.passes += earlier.passes
        self.reads += earlier.reads
        self.resumed += earlier.resumed
        self.bytes_read += earlier.bytes_read
        self.notes += [note for note in earlier.notes if note not in self.notes]

    def leave_source(self) -> None:
        """Take note that all later passes are over a copy."""

    def _prepared(
        self, work: Work[Any, Any, Partial], runs: list[slice]
    ) -> Work[Any, Any, Partial]:
        return work

    def _verify(self, tally: Tally) -> None:
        """Raise an error if the pass must not count."""


class SourceLedger(Ledger):
    """Passes over the user's data count on the operator too, and must all see the same values."""

    def __init__(self, job: Job, operator: Operator, feed: SourceFeed):
        super().__init__(job)
        self.name = feed.source.name
        self.notes = list(operator.notes)
        self._operator = operator
        self._feed = feed
        self.at_source = not feed.source.traits.read_once
        if not self.at_source:  # the one read has been made, and the source is its copy
            self.reads = 1
            self.bytes_read = feed.length * feed.row_bytes

    def run(self, one_pass: Pass) -> Partial:
        if not self.at_source:
            return super().run(one_pass)
        try:
            result = super().run(one_pass)
        except InputError:
            # A file that is being rewritten fails in many ways, and the change is the real cause.
            check_unchanged(self._operator)
            raise
        if fetched := self._feed.source.traits.fetched:
            fetched.close()  # a later read has to show whether the file is still the same
        self.reads += 1
        self.resumed += self._job.replayed
        self.bytes_read += result.tally.nbytes
        if not self._job.replayed:
            count_pass(self._operator, result.tally.nbytes)
        # Unwritten chunks that could be listed have been noted when the file was opened.
        noted = self._feed.source.traits.unwritten is not None
        if self.reads == 1 and result.tally.unwritten and not noted:
            self.notes.append(unwritten_note(result.tally.unwritten))
            warn(f"{self.name}: {self.notes[-1]}", InputWarning)
        return result

    def leave_source(self) -> None:
        self.at_source = False
        self._feed.source.release()

    def _prepared(
        self, work: Work[Any, Any, Partial], runs: list[slice]
    ) -> Work[Any, Any, Partial]:
        if not self.at_source:
            return work
        # A worker would have to decode a video from its start for each window.
        whole = sum(run.stop - run.start for run in runs) == self._feed.length
        here = self._feed.source.traits.sequential and not whole
        return replace(work, inputs=dask_inputs(self._feed, runs), here=here)

    def _verify(self, tally: Tally) -> None:
        if not self.at_source:
            return
        check_unchanged(self._operator)
        if self.checksum not in (None, tally.checksum):
            if self._job.checkpoint and self._job.replayed:
                raise self._job.checkpoint.refusal("was made from other data")
            raise changed_error(self._operator)
        self.checksum = tally.checksum
