"""The sweep over data with gaps, which regresses in both directions in one read.

A *line* is a row of the stream, and a *place* is one of its columns. Each has a short vector, and
an entry is about the product of its line's and its place's. A task regresses each line's present
entries on the places' vectors. It then adds the line to the normal equations of each place in which
it has a value, and those are solved between passes.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamsor.common.types import Array, Deferred, shifted, split
from streamsor.engine.bases.long import LongBasis, LongMatrix
from streamsor.engine.blocks.block import BlockForm
from streamsor.engine.blocks.feed import Tally
from streamsor.engine.columns.survey import Questions
from streamsor.engine.disk.filed import Shelf
from streamsor.engine.disk.records import recorded
from streamsor.engine.gaps.census import refuse_infinity
from streamsor.engine.gaps.holes import GROUPS, Held
from streamsor.engine.gaps.reading import Gapped, Part
from streamsor.engine.kernels import linalg
from streamsor.engine.kernels.gaps import (
    Prior,
    add_marked,
    add_marked_squares,
    outer,
    packed_size,
    solve,
)
from streamsor.engine.kernels.products import multiply
from streamsor.engine.passes.partial import Partial
from streamsor.engine.passes.stream import Stream
from streamsor.engine.passes.sweep import not_finite
from streamsor.engine.runtime.work import Work, Worker
from streamsor.engine.side import Side

_STRIP_ENTRIES = 2**19  # of the temporaries that would otherwise grow with the width


class Places(NamedTuple):
    values: Array  # a vector for each place
    squares: Array | None  # as `Solved` has them; or None, to form them anew for each part
    lifted: Array  # the vectors that predictions are made from


@recorded
@dataclass(kw_only=True)
class Regressed(Partial):
    """Its pieces are those of the lines' lifted vectors. A field that was not asked for is zero."""

    triangles: list[Array]  # for each run, the R of the QR that left its piece
    totals: Array  # as in `Solved`
    moments: Array  # the sum of the lines' vectors, followed by that of their squares
    grams: Array  # the places' normal equations
    sums: Array
    seen: Array  # marks the places that have a value
    misfit: Array  # the sum of the squared residuals, as an array of one
    # For each group of held-out entries, their squared error at each rank from 0.
    errors: Array
    # For each of the user's columns: the count, the sum and the squares of its held-out entries.
    held: Array


@dataclass(frozen=True, kw_only=True)
class Regression:
    """What a sweep is to do. Without `places` it is given the lines' vectors."""

    data: Gapped
    size: int  # of a vector
    places: Places | None = None
    prior: Prior | None = None  # on the lines' vectors
    centred: bool = False  # the last entries of the two vectors stand for the columns' means
    crosswise: bool = True  # the places' normal equations are wanted
    factors: bool = True  # the lines' vectors are made orthonormal
    measures: bool = False  # the residuals are formed one by one, since their sum would cancel


@dataclass(frozen=True, kw_only=True)
class _Shared:
    asked: Regression
    form: BlockForm
    questions: Questions
    shelf: Shelf


class Lines(NamedTuple):
    """The lines' lifted vectors are basis @ triangle. A line with no value has zeros."""

    basis: LongBasis
    triangle: Array


def regress(a: Stream, asked: Regression) -> tuple[Lines, Regressed]:
    """Make one pass."""
    nbytes = a.shape[0] * asked.size * a.dtype.itemsize
    shelf = a.job.shelf(nbytes)
    found = _run(a, asked, shelf, None)
    turn, triangle = np.vstack([np.eye(asked.size)] * len(found.pieces)), np.eye(asked.size)
    if asked.factors:
        turn, triangle = linalg.qr(np.concatenate(found.triangles).astype(float))
    turns = np.split(turn, np.cumsum([piece.shape[1] for piece in found.pieces])[:-1])
    basis = LongBasis.of(a.plan.runs, found.pieces, turns, a.dtype)
    basis.hold(a.job, nbytes, shelf)
    return Lines(basis=basis, triangle=triangle), found


def normal_equations(a: Stream, data: Gapped, lines: LongMatrix, size: int) -> Regressed:
    """Make one pass, for the places alone."""
    return _run(a, Regression(data=data, size=size), Shelf(), lines)


def _run(a: Stream, asked: Regression, shelf: Shelf, lines: LongMatrix | None) -> Regressed:
    shared = _Shared(asked=asked, form=a.form, questions=a.columns.questions, shelf=shelf)
    items = [(run, lines.for_run(run) if lines else None) for run in a.plan.runs]
    work = Work(leaf=_leaf, merge=_merge, shared=shared, items=items)
    found = a.run(work, f"regression {asked.size} {asked.crosswise} {asked.measures}")
    assert isinstance(found, Regressed)
    return found


def _leaf(shared: _Shared, item: tuple[slice, Deferred | None], worker: Worker) -> Partial:
    (run, given), asked, form = item, shared.asked, shared.form
    found = _nothing(asked, form, run)
    lines = given() if given else np.empty((run.stop - run.start, asked.size), form.dtype)
    for part in asked.data.parts(run, form, worker, found.tally):
        own = lines[shifted(part.rows, run.start)]
        values, squares = (own, outer(own)) if given else _solve_lines(shared, part, own, found)
        if asked.crosswise:
            add_marked(part.present.T, squares, found.grams)
            multiply(part.values.T, values, found.sums, add=True)
            found.seen |= part.present.any(axis=0)
        if not (np.isfinite(values).all() and np.isfinite(found.sums).all()):
            refuse_infinity(shared.questions, part.box, part.stored, asked.data.table[2] == 0)
            raise not_finite(shared.questions.name, form.dtype)
        if part.held:
            _judge(shared, part, part.held, own, found, run)
    if not given:
        if asked.factors:
            lines, triangle = linalg.graded_qr(lines)
            found.triangles = [triangle]
        found.pieces = [shared.shelf.put(lines)]
    return found


def _nothing(asked: Regression, form: BlockForm, run: slice) -> Regressed:
    size, places = asked.size, form.width * asked.crosswise
    _, columns = form.side.order(run.stop - run.start, form.width)
    return Regressed(
        tally=Tally(),
        triangles=[],
        totals=np.zeros(3),
        moments=np.zeros(size + packed_size(size)),
        grams=np.zeros((places, packed_size(size)), form.dtype),
        sums=np.zeros((places, size), form.dtype),
        seen=np.zeros(places, bool),
        misfit=np.zeros(1),
        errors=np.zeros((GROUPS, size + 1 - asked.centred)),
        held=np.zeros((3, columns if asked.data.holes else 0)),
    )


def _solve_lines(shared: _Shared, part: Part, out: Array, found: Regressed) -> tuple[Array, Array]:
    """The lines' vectors and their squares. `out` receives the lifted vectors."""
    asked, places = shared.asked, shared.asked.places
    assert places and asked.prior
    grams = np.zeros((len(out), packed_size(asked.size)), out.dtype)
    if places.squares is not None:
        add_marked(part.present, places.squares, grams)
    else:
        add_marked_squares(part.present, places.values, grams)
    values, squares, totals = solve(grams, multiply(part.values, places.values), asked.prior)
    out[...] = asked.prior.lifted(values)
    empty = ~part.present.any(axis=1)
    out[empty] = values[empty] = squares[empty] = 0
    if not asked.factors:  # nothing else could tell such a line from one that has the mean
        out[empty] = np.nan
    found.totals += totals
    found.moments += np.concatenate([each.sum(axis=0, dtype=float) for each in (values, squares)])
    if asked.measures:
        for strip in split(0, len(places.values), max(1, _STRIP_ENTRIES // len(out))):
            residual = out @ places.lifted[strip].T - part.values[:, strip]
            found.misfit += linalg.norm(residual * part.present[:, strip]) ** 2
    return values, squares


def _judge(
    shared: _Shared, part: Part, held: Held, lines: Array, found: Regressed, run: slice
) -> None:
    """Add the errors at the held-out entries, of the leading components at each rank."""
    asked, side = shared.asked, shared.form.side
    assert asked.places
    own, places = side.order(held.rows, held.columns)
    rank = asked.size - asked.centred
    for some in split(0, len(own), _STRIP_ENTRIES // asked.size):
        terms = lines[own[some]].astype(float) * asked.places.lifted[places[some]]
        left = held.values[some] - terms[:, rank:].sum(axis=1)
        errors = np.column_stack([left, left[:, None] - np.cumsum(terms[:, :rank], axis=1)])
        found.errors += (held.groups[some] == np.arange(GROUPS)[:, None]) @ errors**2
    _, first = side.order(run.start, 0)
    columns, values = shifted(part.box[1], first), held.values.astype(float)
    for power, sums in enumerate(found.held[:, columns]):
        sums += np.bincount(held.columns, values**power, len(sums))


def _merge(shared: _Shared, first: Partial, second: Partial) -> Partial:
    assert isinstance(first, Regressed) and isinstance(second, Regressed)
    by_rows = shared.form.side is Side.ROWS
    return Regressed(
        tally=first.tally.merged(second.tally),
        pieces=first.pieces + second.pieces,
        triangles=first.triangles + second.triangles,
        totals=first.totals + second.totals,
        moments=first.moments + second.moments,
        grams=first.grams + second.grams,
        sums=first.sums + second.sums,
        seen=first.seen | second.seen,
        misfit=first.misfit + second.misfit,
        errors=first.errors + second.errors,
        held=first.held + second.held if by_rows else np.hstack([first.held, second.held]),
    )
