"""How far each row lies from a fit's mean, weighted along its components and across them.

The part across them is summed from the residual itself. The row's squared norm less its squared
scores would cancel just where the fit is good, and that is where this part weighs most.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from streamsor.api.arguments import working_dtype
from streamsor.api.follow_up import settings_for
from streamsor.api.like import open_like
from streamsor.api.orientation import users_scores
from streamsor.common.types import Array, Deferred, Size, precise, shifted
from streamsor.engine.bases.inputs import GivenRows
from streamsor.engine.blocks.block import Block, BlockForm
from streamsor.engine.blocks.choosing import feed_of
from streamsor.engine.blocks.feed import Feed, Tally
from streamsor.engine.columns.treatment import RunTreatment, Treatment
from streamsor.engine.passes.opening import open_stream
from streamsor.engine.passes.partial import Partial
from streamsor.engine.passes.plan import Demand, plan_passes
from streamsor.engine.passes.stream import Stream
from streamsor.engine.runtime.start import start
from streamsor.engine.runtime.work import Work, Worker
from streamsor.engine.side import WHOLE_FRAMES
from streamsor.matrix.operator import Operator
from streamsor.results.record import missing_columns
from streamsor.results.svd import SvdRecord


def squared_distances(
    record: SvdRecord,
    operator: Operator,
    along: Array,
    across: float,
    *,
    memory: Size | None,
    workers: int | None,
) -> Array:
    """For each row, its squared scores @ `along`, plus `across` times its squared residual.

    `along` has a weight for each of the leading components. This takes one pass in double
    precision, or two if blocks do not hold whole rows.
    """
    operator = open_like(record, operator, dataset=None, frame_axis=None, storage_options=None)
    dtype = precise(working_dtype(operator.dtype, record.Vt.dtype))
    # With no components, one of zeros leaves the whole row as the residual.
    Vt = np.asarray(record.Vt[: len(along)]) if len(along) else np.zeros((1, record.shape[1]))
    along = along if len(along) else np.zeros(1)
    with start(settings_for(record, memory=memory, workers=workers)) as job:
        demand = Demand(vectors=len(Vt), itemsize=dtype.itemsize)
        plan = plan_passes(feed_of(operator), demand, job.resources)
        with open_stream(job, operator, plan, dtype) as a:
            a.columns.fix(mean=record.mean, scale=record.scale, missing=missing_columns(record))
            if plan.side is WHOLE_FRAMES:
                return _walk(a, np.nan_to_num(Vt.astype(dtype)), None, along, across)  # one pass
            scores = np.asarray(users_scores(a, Vt))  # one pass
            long = GivenRows(matrix=Vt.T, dtype=dtype)
            return np.abs(scores) ** 2 @ along + _walk(a, scores.T, long, along, across)  # one pass


@dataclass(frozen=True, kw_only=True)
class _Walk:
    """What the tasks share. The fit to the streamed matrix is a long factor @ `short`."""

    feed: Feed
    form: BlockForm
    treatment: Treatment
    short: Array
    right: Array  # short^H, if blocks find their own scores
    along: Array
    across: float


@dataclass(kw_only=True)
class _Distances(Partial):
    squares: Array  # those of the runs' own rows, or else the runs' share in those of all rows


def _walk(a: Stream, short: Array, long: GivenRows | None, along: Array, across: float) -> Array:
    """Without `long`, blocks hold whole rows, and find their scores themselves."""
    # A strip and the fit to it share the room of one.
    form = replace(a.form, strip=math.ceil(a.form.strip / 2))
    treatment = a.columns.treatment(survey_again=True)
    right = np.ascontiguousarray((short[:0] if long else short).conj().T)
    walk = _Walk(
        feed=a.feed,
        form=form,
        treatment=treatment,
        short=short,
        right=right,
        along=along,
        across=across,
    )
    items = [(run, long.for_run(run) if long else None) for run in a.plan.runs]
    result = a.run(Work(leaf=_leaf, merge=_merge, shared=walk, items=items), None)
    assert isinstance(result, _Distances)
    return result.squares


def _leaf(walk: _Walk, item: tuple[slice, Deferred | None], worker: Worker) -> Partial:
    run, long = item[0], item[1]() if item[1] else None
    columns, tally = RunTreatment(walk.treatment, run), Tally()
    squares = np.zeros(run.stop - run.start if long is None else walk.form.width)
    for block in walk.feed.blocks(run, walk.form, worker, tally):
        rows = shifted(block.rows, run.start)
        if long is None:
            squares[rows] = _of_whole_rows(walk, block, columns)
            continue
        columns.admit(block, lambda block: block.norm())
        squares += walk.across * block.misfits(long[rows], walk.short)
    return _Distances(tally=tally, survey=columns.finish(), squares=squares)


def _of_whole_rows(walk: _Walk, block: Block, columns: RunTreatment) -> Array:
    scores = np.empty((len(block), len(walk.short)), walk.form.dtype)
    columns.admit(block, lambda block: block.times(walk.right, scores, measure=True))
    squares = np.abs(scores) ** 2 @ walk.along
    if walk.across:
        squares += walk.across * block.misfits(scores, walk.short)
    return squares


def _merge(walk: _Walk, first: Partial, second: Partial) -> Partial:
    assert isinstance(first, _Distances) and isinstance(second, _Distances)
    whole_rows = walk.form.side is WHOLE_FRAMES
    both = [first.squares, second.squares]
    return _Distances(
        tally=first.tally.merged(second.tally),
        survey=walk.treatment.merged(first.survey, second.survey),
        squares=np.concatenate(both) if whole_rows else np.add(*both),
    )
