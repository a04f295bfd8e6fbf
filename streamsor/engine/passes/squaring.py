"""The two passes of the Gram start: one sums A^H A, and one forms A V with its own Gram matrix.

Squaring blurs every squared value by a few roundings of the largest. In most data the largest is
that of the columns' means, so the first pass always takes them out. If the stream is not centred,
they are put back at the end, in double precision.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from operator import methodcaller
from typing import NamedTuple

import numpy as np

from streamsor.common.types import Array, DType, precise, shifted
from streamsor.engine.bases.long import LongBasis
from streamsor.engine.blocks.block import Block, BlockForm
from streamsor.engine.blocks.feed import Feed, Tally
from streamsor.engine.blocks.gram import Gram
from streamsor.engine.columns.survey import pair_weight
from streamsor.engine.columns.treatment import RunTreatment, Treatment
from streamsor.engine.disk.filed import Shelf
from streamsor.engine.kernels import linalg
from streamsor.engine.passes.partial import Partial
from streamsor.engine.passes.plan import SHORT_BASES, waiting_sums
from streamsor.engine.passes.stream import Stream
from streamsor.engine.passes.sweep import not_finite
from streamsor.engine.runtime.work import Work, Worker
from streamsor.engine.side import Side

# Gram matrices that are held beside the workers' own: a merge, and the eigensolver's copies.
_FURTHER_GRAMS = 3
# Gram matrices may exceed the budget by this many bytes, out of what is allowed on top of it. So a
# small budget does not change the start, and with it the answer.
_LEEWAY = 10**8
# Entries are rounded to 16 bits only with this many rows for their errors to cancel over, and with
# this many columns, below which it saves no time.
_LEAST_ROUNDED_ROWS = 2**18
_LEAST_ROUNDED_COLUMNS = 96
_PANEL_ROWS = 256  # the kernel adds to its total after so many rows, and at the end of a block


class Squares(NamedTuple):
    gram: Gram
    # The sums in working precision were of the matrix with these means taken out. None if that is
    # A itself.
    centred: Gram | None
    cancelled: float  # the norm of what was still in them of the means; see `Survey.cancelled`


def gram_fits(width: int, vectors: int, dtype: DType, *, spare: int = 0) -> bool:
    """Whether one worker can sum the Gram matrix in the short bases' room, and `spare` bytes."""
    bases = SHORT_BASES * width * vectors * dtype.itemsize
    return _gram_bytes(width, dtype, workers=1, tasks=1) <= bases + spare + _LEEWAY


def _gram_bytes(width: int, dtype: DType, *, workers: int, tasks: int) -> int:
    """Each worker has one Gram matrix and a temporary."""
    grams = 2 * workers + waiting_sums(tasks, workers) + _FURTHER_GRAMS
    return grams * width**2 * precise(dtype).itemsize


def square(a: Stream, dtype: DType, *, may_round: bool) -> Squares:
    """Make one pass, which sums A^H A from products in the precision `dtype`.

    With `may_round`, single precision is multiplied as 16-bit integers where that is faster.
    """
    may_round &= a.shape[0] >= _LEAST_ROUNDED_ROWS and a.shape[1] >= _LEAST_ROUNDED_COLUMNS
    asked = a.columns.treatment()
    treatment = a.columns.centring_treatment()
    restores = treatment.finds_means and not asked.finds_means
    block = a.form.block // _PANEL_ROWS * _PANEL_ROWS or a.form.block
    form = replace(a.form, dtype=dtype, block=block, may_round=may_round)
    shared = _Squaring(feed=a.feed, form=form, treatment=treatment, restores=restores)
    a.job.workers, groups = _shares(a)
    work = Work(leaf=_square_runs, merge=_merge, shared=shared, items=groups)
    spans = [slice(group[0].start, group[-1].stop) for group in groups]
    result = a.make_pass(lambda execute: execute(work, spans), f"squares {dtype.name}")
    a.job.workers = a.plan.workers
    assert result.gram and result.survey
    cancelled = result.survey.cancelled
    if not restores:
        return Squares(gram=result.gram, centred=None, cancelled=cancelled)
    gram = replace(result.gram, squares=result.gram.squares.copy())
    _restore_means(gram, result, a.form, a.columns.blank)
    return Squares(gram=gram, centred=result.gram, cancelled=cancelled)


def multiply_and_square(a: Stream, right: Array, dtype: DType) -> tuple[LongBasis, Gram]:
    """Make one pass, which forms A @ right, and its Gram matrix from products in `dtype`."""
    nbytes = a.shape[0] * right.shape[1] * a.dtype.itemsize
    shelf = a.job.shelf(nbytes)
    # In memory the pieces are made in one array, which can then become the result's factor.
    whole = None if shelf.folder else np.empty((a.shape[0], right.shape[1]), a.dtype)
    shared = _Multiplying(
        name=a.ledger.name,
        feed=a.feed,
        form=a.form,
        treatment=a.columns.exact_treatment(),
        right=np.ascontiguousarray(right, a.dtype),
        shelf=shelf,
        whole=whole,
        squared_in=dtype,
    )
    work = Work(leaf=_multiply_run, merge=_join, shared=shared, items=a.plan.runs)
    result = a.run(work, f"image {right.shape[1]}")
    assert result.gram
    turns = [np.eye(right.shape[1], dtype=a.dtype)] * len(result.pieces)
    image = LongBasis.of(a.plan.runs, result.pieces, turns, a.dtype, whole)
    image.hold(a.job, nbytes, shelf)
    return image, result.gram


def _shares(a: Stream) -> tuple[int, list[list[slice]]]:
    """The workers that fit, and the runs of each task.

    No basis exists yet, so the room that the plan has for them holds the Gram matrices. If that is
    short, each worker gets a single task, so that no sum waits to be merged.
    """
    plan, runs = a.plan, a.plan.runs
    spare = plan.room + plan.basis_bytes + _LEEWAY

    def fits(workers: int, tasks: int) -> bool:
        return _gram_bytes(plan.width, a.dtype, workers=workers, tasks=tasks) <= spare

    workers = next((n for n in range(plan.workers, 1, -1) if fits(n, n)), 1)
    at_once = min(len(runs), workers * a.job.resources.processes)
    edges = _ever_shorter(len(runs), at_once)
    if plan.fixed_runs:
        edges = list(range(len(runs) + 1))
    elif not fits(workers, len(edges) - 1):
        edges = [len(runs) * index // at_once for index in range(at_once + 1)]
    return workers, [runs[start:stop] for start, stop in pairwise(edges)]


def _ever_shorter(runs: int, at_once: int) -> list[int]:
    """The edges of tasks, of which each round takes half of the runs that are left.

    They are few, as each has a Gram matrix to clear and merge, yet the workers finish together.
    """
    edges = [0]
    while edges[-1] < runs:
        size = math.ceil((runs - edges[-1]) / (2 * at_once))
        edges += [min(runs, edges[-1] + size * task) for task in range(1, at_once + 1)]
    return sorted(set(edges))


@dataclass(frozen=True, kw_only=True)
class _Squaring:
    feed: Feed
    form: BlockForm
    treatment: Treatment
    restores: bool  # the means will be put back


def _square_runs(shared: _Squaring, runs: list[slice], worker: Worker) -> Partial:
    rows = slice(runs[0].start, runs[-1].stop)
    form, by_rows = shared.form, shared.form.side is Side.ROWS
    columns, tally = RunTreatment(shared.treatment, rows), Tally()
    gram, total = Gram.zero(form.width, form.dtype), _Crossed(np.zeros(form.width), 0.0)

    def means_of(block: Block) -> Array | None:
        shift = block.adjustment.shift
        if shift is None or not shared.restores:
            return None
        return block.adjustment.weighted(shift).astype(shift.dtype, copy=False)

    def add(block: Block, sums: Array) -> float:
        weights = None
        if by_rows and shared.treatment.finds_means:
            weights = np.ones(len(block), form.dtype)
        elif (means := means_of(block)) is not None:
            weights = means.conj() / (linalg.norm(means) or 1)
        return block.add_gram(gram, weights, sums)

    for block in (each for run in runs for each in shared.feed.blocks(run, form, worker, tally)):
        sums = np.zeros(form.width, precise(form.dtype))
        columns.admit(block, partial(add, sums=sums))
        if by_rows:
            columns.add_sums(sums)
        elif (means := means_of(block)) is not None:
            total = total.joined(_Crossed(sums, linalg.norm(means)))
    if columns.sums is not None:  # the shift was only roughly the mean
        gram.add_outer(columns.sums, columns.sums, -1 / (columns.survey.present or 1))
    crossed = total.row if shared.restores and not by_rows else None
    return Partial(tally=tally, survey=columns.finish(), gram=gram, product=crossed)


class _Crossed(NamedTuple):
    """For rows that each had their own mean taken out: means^H A is `size` times `row`."""

    row: Array
    size: float  # the norm of the means

    @classmethod
    def of(cls, result: Partial) -> "_Crossed":
        assert result.survey and result.survey.mean is not None and result.product is not None
        return cls(result.product, linalg.norm(np.nan_to_num(result.survey.mean)))

    def joined(self, other: "_Crossed") -> "_Crossed":
        size = math.hypot(self.size, other.size)
        row = sum(each.row * (each.size / (size or 1)) for each in (self, other))
        return _Crossed(np.asarray(row), size)


def _merge(shared: _Squaring, first: Partial, second: Partial) -> Partial:
    total = _join(shared, first, second)
    total.survey = shared.treatment.merged(first.survey, second.survey)
    if shared.form.side is Side.COLUMNS:
        if shared.restores:
            total.product = _Crossed.of(first).joined(_Crossed.of(second)).row
    elif shared.treatment.finds_means:
        assert total.gram and first.survey and second.survey
        assert first.survey.mean is not None
        apart = second.survey.mean - first.survey.mean
        total.gram.add_outer(apart, apart, pair_weight(first.survey, second.survey))
    return total


def _restore_means(gram: Gram, result: Partial, form: BlockForm, blank: Array | None) -> None:
    """Turn `gram` and the survey, which are of the centred matrix, into those of A."""
    survey = result.survey
    assert survey and survey.mean is not None
    if form.side is Side.ROWS:
        gram.add_outer(survey.mean, survey.mean, survey.present)
        size = linalg.norm(survey.mean) * math.sqrt(survey.present)
    else:
        crossed = _Crossed.of(result)
        level = np.full(form.width, crossed.size)
        if blank is not None:
            level[blank] = 0
        for first, second in ((level, level), (level, crossed.row), (crossed.row, level)):
            gram.add_outer(first, second, 1)
        size = linalg.norm(level)
    survey.norm, survey.cancelled = math.hypot(survey.norm, size), 0.0


@dataclass(frozen=True, kw_only=True)
class _Multiplying:
    name: str  # of the data, for messages
    feed: Feed
    form: BlockForm
    treatment: Treatment
    right: Array
    shelf: Shelf
    whole: Array | None
    squared_in: DType


def _multiply_run(shared: _Multiplying, run: slice, worker: Worker) -> Partial:
    dtype, vectors = shared.form.dtype, shared.right.shape[1]
    columns, tally = RunTreatment(shared.treatment, run), Tally()
    gram, shape = Gram.zero(vectors, dtype), (run.stop - run.start, vectors)
    image = np.empty(shape, dtype) if shared.whole is None else shared.whole[run]
    for block in shared.feed.blocks(run, shared.form, worker, tally):
        rows = image[shifted(block.rows, run.start)]
        columns.admit(block, methodcaller("times", shared.right, rows, measure=False))
        if not math.isfinite(gram.add_matrix(rows, shared.squared_in)):
            raise not_finite(shared.name, dtype)
    return Partial(tally=tally, pieces=[shared.shelf.put(image)], gram=gram)


def _join(shared: object, first: Partial, second: Partial) -> Partial:
    """Neither is changed, so that the task can be repeated."""
    assert first.gram and second.gram
    gram = replace(first.gram, squares=first.gram.squares.copy())
    gram.add(second.gram)
    tally = first.tally.merged(second.tally)
    return Partial(tally=tally, pieces=first.pieces + second.pieces, gram=gram)
