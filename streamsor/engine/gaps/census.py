"""The first pass over data with gaps: each column's count, mean and spread, and the empty rows."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from streamsor.common.errors import InputError
from streamsor.common.types import Array, Box
from streamsor.engine.blocks.block import Block, BlockForm
from streamsor.engine.blocks.feed import Feed, Tally
from streamsor.engine.columns.survey import Questions
from streamsor.engine.disk.records import recorded
from streamsor.engine.kernels.gaps import add_moments
from streamsor.engine.passes.partial import Partial
from streamsor.engine.passes.stream import Stream
from streamsor.engine.runtime.work import Work, Worker
from streamsor.engine.side import Side

_PROBES = 16  # a row is searched for a value only if it has none in so many scattered columns


@recorded
@dataclass(kw_only=True)
class Census(Partial):
    """What some runs hold of the user's rows and columns."""

    counts: Array  # of each column's values
    mean: Array
    spread: Array  # each column's sum of squares about its mean
    empty: Array  # the numbers of the rows that have no value in a column that counts
    gaps: Array  # marks the gaps of the rows that were asked for


@dataclass(frozen=True, kw_only=True)
class _Counting:
    feed: Feed
    form: BlockForm
    questions: Questions
    counted: Array
    sampled: Array


def take_census(
    a: Stream, counted: Array, sampled: Array, *, before_record: Callable[[], None] | None = None
) -> Census:
    """Make one pass. `counted` marks columns, and `sampled` has the sorted numbers of some rows."""
    questions = a.columns.questions
    shared = _Counting(
        feed=a.feed, form=a.form, questions=questions, counted=counted, sampled=sampled
    )
    found = a.run(
        Work(leaf=_leaf, merge=_merge, shared=shared, items=a.plan.runs), "census", before_record
    )
    assert isinstance(found, Census)
    return found


def users_part(block: Block) -> tuple[Box, Array]:
    """Where a block lies in the user's matrix, and its values as read, that way round."""
    side = block.form.side
    return side.order(block.rows, slice(0, block.form.width)), side.orient(block.stored())


def refuse_infinity(questions: Questions, box: Box, values: Array, ignored: Array | None) -> None:
    """`values` lie at `box` in the user's matrix. `ignored` marks columns of that whole matrix."""
    for number, row in enumerate(values, box[0].start):
        infinite = np.isinf(row) if ignored is None else np.isinf(row) & ~ignored[box[1]]
        if infinite.any():
            raise questions.refusal(number, box[1].start + int(infinite.argmax()), np.inf)


def _leaf(shared: _Counting, run: slice, worker: Worker) -> Partial:
    side, masked, tally = shared.form.side, shared.questions.masked, Tally()
    _, held = side.order(run, slice(0, shared.form.width))
    moments = np.zeros((4, held.stop - held.start))
    empty: list[Array] = []
    gaps: list[Array] = []
    for block in shared.feed.blocks(run, shared.form, worker, tally):
        (rows, columns), values = users_part(block)
        own = moments[:, columns.start - held.start : columns.stop - held.start]
        add_moments(values, own)
        if masked is not None:
            own[:, masked[columns]] = 0
        if not np.isfinite(own[3]).all():
            refuse_infinity(shared.questions, (rows, columns), values, masked)
            raise InputError(
                f"the values of {shared.questions.name} are too large to square; divide them first"
            )
        empty.append(rows.start + _empty_rows(values, np.flatnonzero(shared.counted[columns])))
        first, last = np.searchsorted(shared.sampled, (rows.start, rows.stop))
        gaps.append(np.isnan(values[shared.sampled[first:last] - rows.start]))
    counts, origin, total, squares = moments
    shift = total / np.maximum(counts, 1)
    return Census(
        tally=tally,
        counts=counts,
        mean=np.where(counts > 0, origin + shift, 0),
        spread=np.maximum(squares - total * shift, 0),
        empty=_empty_in_all(side, empty),
        gaps=np.concatenate(gaps, axis=side.order(0, 1)[0]),
    )


def _empty_rows(values: Array, columns: Array) -> Array:
    probes = columns[:: max(1, len(columns) // _PROBES)]
    suspects = np.flatnonzero(np.isnan(values[:, probes]).all(axis=1))
    return suspects[np.isnan(values[suspects])[:, columns].all(axis=1)]


def _empty_in_all(side: Side, parts: list[Array]) -> Array:
    numbers, times = np.unique(np.concatenate(parts), return_counts=True)
    return numbers if side is Side.ROWS else numbers[times == len(parts)]


def _merge(shared: _Counting, first: Partial, second: Partial) -> Partial:
    assert isinstance(first, Census) and isinstance(second, Census)
    side = shared.form.side
    if side is Side.ROWS:
        counts, apart = first.counts + second.counts, second.mean - first.mean
        share = second.counts / np.maximum(counts, 1)
        mean = first.mean + apart * share
        spread = first.spread + second.spread + first.counts * share * apart * apart
    else:
        counts, mean, spread = np.hstack([[e.counts, e.mean, e.spread] for e in (first, second)])
    return Census(
        tally=first.tally.merged(second.tally),
        counts=counts,
        mean=mean,
        spread=spread,
        empty=_empty_in_all(side, [first.empty, second.empty]),
        gaps=np.concatenate([first.gaps, second.gaps], axis=side.order(0, 1)[0]),
    )
