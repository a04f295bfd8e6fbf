"""The tasks of a scan, which is a pass with no products: it checks each block and hands it on."""

from collections.abc import Callable
from dataclasses import dataclass

from streamsor.engine.blocks.block import Block, BlockForm
from streamsor.engine.blocks.feed import Feed, Tally
from streamsor.engine.columns.survey import Survey
from streamsor.engine.columns.treatment import RunTreatment, Treatment
from streamsor.engine.passes.partial import Partial
from streamsor.engine.runtime.work import Worker

# A visitor is called with each block, once that is known to be clean, and with its run's survey.
Visitor = Callable[[Block, Survey], None]


@dataclass(frozen=True, kw_only=True)
class Scan:
    """What all the tasks of a scan share."""

    feed: Feed
    form: BlockForm
    treatment: Treatment
    visitor: Visitor | None


def leaf(scan: Scan, run: slice, worker: Worker) -> Partial:
    """Walk one run."""
    columns, tally = RunTreatment(scan.treatment, run), Tally()
    for block in scan.feed.blocks(run, scan.form, worker, tally):
        columns.admit(block, lambda block: block.norm())
        if scan.visitor:
            scan.visitor(block, columns.survey)
    return Partial(tally=tally, survey=columns.finish())


def skim(scan: Scan, run: slice, worker: Worker) -> Partial:
    """Walk one run for the sake of what its feed does, such as filling a copy."""
    tally = Tally()
    for _ in scan.feed.blocks(run, scan.form, worker, tally):
        pass
    return Partial(tally=tally)


def merge(scan: Scan, first: Partial, second: Partial) -> Partial:
    survey = scan.treatment.merged(first.survey, second.survey)
    return Partial(tally=first.tally.merged(second.tally), survey=survey)
