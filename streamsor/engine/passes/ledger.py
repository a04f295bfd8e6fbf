"""Runs a stream's passes and counts them. For a source, it also notices if the data change."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from streamsor.common.errors import InputError, InputWarning, warn
from streamsor.engine.blocks.dask_input import dask_inputs
from streamsor.engine.blocks.feed import Tally
from streamsor.engine.blocks.source_feed import SourceFeed
from streamsor.engine.passes.partial import Partial
from streamsor.engine.runtime.job import Job
from streamsor.engine.runtime.work import Work
from streamsor.matrix.operator import Operator, changed_error, check_unchanged, unwritten_note


@dataclass(frozen=True, kw_only=True)
class Pass:
    """One pass, ready to run. The fields beside `work` are explained at `Job.run`."""

    work: Work[Any, Any, Partial]
    label: str
    weights: list[int]
    signature: str | None
    before_record: Callable[[], None] | None = None


class Ledger:
    """Runs and counts passes. A stream over our own copy of the data needs no more than that."""

    def __init__(self, job: Job):
        self.name = "the scratch copy"  # of the data, for messages
        self.passes = 0
        self.resumed = 0  # how many of the passes a checkpoint supplied
        self.bytes_read = 0
        self.tally = Tally()  # of the latest pass
        self.notes: list[str] = []
        # Every pass must find this checksum. It depends on where the plan starts its bands.
        self.checksum: int | None = None
        self._job = job

    def run(self, one_pass: Pass) -> Partial:
        def verify(result: Partial) -> None:
            self._verify(result.tally)
            if one_pass.before_record:
                one_pass.before_record()

        result = self._job.run(
            one_pass.work,
            label=one_pass.label,
            weights=one_pass.weights,
            signature=one_pass.signature,
            verify=verify,
        )
        self.passes += 1
        self.resumed += self._job.replayed
        self.bytes_read += result.tally.nbytes
        self.tally = result.tally
        return result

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

    def run(self, one_pass: Pass) -> Partial:
        try:
            work = replace(one_pass.work, inputs=dask_inputs(self._feed))
            result = super().run(replace(one_pass, work=work))
        except InputError:
            # A file that is being rewritten fails in many ways, and the change is the real cause.
            check_unchanged(self._operator)
            raise
        if not self._job.replayed:
            self._operator.passes += 1
            self._operator.bytes_read += result.tally.nbytes
        # Unwritten chunks that could be listed have been noted when the file was opened.
        noted = self._feed.source.traits.unwritten is not None
        if self.passes == 1 and result.tally.unwritten and not noted:
            self.notes.append(unwritten_note(result.tally.unwritten))
            warn(f"{self.name}: {self.notes[-1]}", InputWarning)
        return result

    def _verify(self, tally: Tally) -> None:
        check_unchanged(self._operator)
        if self.checksum not in (None, tally.checksum):
            if self._job.checkpoint and self._job.replayed:
                raise self._job.checkpoint.refusal("was made from other data")
            raise changed_error(self._operator)
        self.checksum = tally.checksum
