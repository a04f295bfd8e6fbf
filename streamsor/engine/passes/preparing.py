"""The passes that steps need before the matrix can be used. `matrix/needs.py` lists them."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field

import numpy as np

from streamsor.common.errors import InputError
from streamsor.common.text import count
from streamsor.common.types import Array, DType
from streamsor.engine.blocks.block import BlockForm
from streamsor.engine.blocks.choosing import feed_of
from streamsor.engine.blocks.feed import Feed, Tally
from streamsor.engine.blocks.sparse import SparseBlock
from streamsor.engine.passes.ledger import Ledger
from streamsor.engine.passes.partial import Partial
from streamsor.engine.passes.plan import Demand, Plan, plan_passes
from streamsor.engine.passes.stream import Stream
from streamsor.engine.runtime.job import Job
from streamsor.engine.runtime.work import Work, Worker
from streamsor.matrix.needs import Ranking, RowSums
from streamsor.matrix.operator import Operator, beneath, source_of, view_of
from streamsor.matrix.sparse.joined import joined_sources
from streamsor.matrix.steps.entrywise import RefusedValueError
from streamsor.matrix.steps.normalized import NormalizedAcross
from streamsor.matrix.steps.top_variable import most_variable

# `open_stream`, which calls this file.
Opener = Callable[[Job, Operator, Plan, DType], AbstractContextManager[Stream]]
_DOUBLE = np.dtype(np.float64)
SCAN_DEMAND = Demand(vectors=1, itemsize=_DOUBLE.itemsize)


@dataclass(kw_only=True)
class Prepared:
    masked: Array | None  # the columns that are left out, by the user or by `top_variable`
    ledgers: list[Ledger] = field(default_factory=list)  # one for each pass
    notes: list[str] = field(default_factory=list)


def prepare(job: Job, operator: Operator, opener: Opener) -> Prepared:
    view = view_of(operator)
    prepared, unchosen = Prepared(masked=view.masked), None
    for need in view.needs:
        if isinstance(need, Ranking):
            reading = beneath(operator, need.source, _either(need.masked, unchosen))
        else:
            sources = [source for source, _ in need.parts]
            reading = beneath(
                operator, joined_sources(view.source.name, sources) if sources[1:] else sources[0]
            )
        plan = plan_passes(feed_of(reading), SCAN_DEMAND, job.resources)
        with opener(job, reading, plan, _DOUBLE) as a:
            number = len(prepared.ledgers) + 1
            if isinstance(need, Ranking):
                a.label = f"pass {number}, ranking the columns"
                unchosen = _unchosen(a, need.count, prepared.notes)  # one pass
            else:
                a.label = f"pass {number}, summing the rows"
                _sum_rows(a, need)  # one pass
        job.runner.drop_buffers()
        prepared.ledgers.append(a.ledger)
    prepared.masked = _either(view.masked, unchosen)
    if prepared.masked is not None and prepared.masked.all():
        raise InputError(
            f"no column of {source_of(operator).name} is left after top_variable: none varies, or "
            "the mask leaves out all that were chosen"
        )
    return prepared


def _either(first: Array | None, second: Array | None) -> Array | None:
    return second if first is None else first if second is None else first | second


def _unchosen(a: Stream, wanted: int, notes: list[str]) -> Array:
    a.columns.skip_missing_rows()
    a.columns.advise("choose the columns with --columns, since --top-variable takes no gaps")
    mean, variance = a.moments()
    ranked = np.ones(len(mean), bool) if a.columns.missing is None else ~a.columns.missing
    chosen = ranked.copy()
    chosen[ranked] = most_variable(mean[ranked], variance[ranked], wanted)
    if (kept := int(chosen.sum())) != wanted:
        reason = "some tie for the last place" if kept > wanted else "no others can be ranked"
        notes.append(f"top_variable kept {count(kept, 'column')} and not {wanted}, since {reason}")
    return ~chosen


@dataclass(frozen=True, kw_only=True)
class _Summing:
    feed: Feed
    form: BlockForm
    parts: list[tuple[slice, NormalizedAcross]]  # each part's rows in the join, and its step


def _sum_rows(a: Stream, need: RowSums) -> None:
    edges = np.cumsum([0, *(source.shape[0] for source, _ in need.parts)]).tolist()
    parts = list(zip(map(slice, edges, edges[1:]), (step for _, step in need.parts), strict=True))
    shared = _Summing(feed=a.feed, form=a.form, parts=parts)
    found = a.run(Work(leaf=_leaf, merge=_merge, shared=shared, items=a.plan.runs), "row sums")
    assert found.product is not None
    for (source, step), (rows, _) in zip(need.parts, parts, strict=True):
        sums, negatives = found.product[:, rows]
        try:
            step.found.values = step.factors(sums, negatives > 0, step.dtype(source.dtype))
        except RefusedValueError as error:
            raise error.at(source.name, 0) from None


def _leaf(shared: _Summing, run: slice, worker: Worker) -> Partial:
    tally, found = Tally(), np.zeros((2, shared.form.width))
    for block in shared.feed.blocks(run, shared.form, worker, tally):
        assert isinstance(block, SparseBlock)
        # Parts usually have one mask, or none, and are then summed together.
        sums = {}
        for rows, step in shared.parts:
            if step.without not in sums:
                sums[step.without] = step.row_sums(block.lines, axis=1, first=block.rows.start)
            found[:, rows] += [each[rows] for each in sums[step.without]]
    return Partial(tally=tally, product=found)


def _merge(shared: _Summing, first: Partial, second: Partial) -> Partial:
    assert first.product is not None
    return Partial(tally=first.tally.merged(second.tally), product=first.product + second.product)
