"""Passes over data with gaps that multiply nothing: one fills a copy, and one shows each part."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamsor.common.errors import InputError
from streamsor.common.types import Array, shifted, split
from streamsor.engine.blocks.block import Block, BlockForm
from streamsor.engine.blocks.feed import Feed, Tally
from streamsor.engine.columns.survey import Questions
from streamsor.engine.gaps.census import Census, refuse_infinity, take_census, users_part
from streamsor.engine.gaps.holes import donors
from streamsor.engine.gaps.reading import Gapped, Part
from streamsor.engine.passes.partial import Partial
from streamsor.engine.passes.stream import Stream
from streamsor.engine.passes.sweep import not_finite
from streamsor.engine.runtime.work import Work, Worker
from streamsor.engine.tiles.copy import Copy
from streamsor.storage.buffers import Buffers

Visitor = Callable[[Part, Buffers], None]
_STRIP_ENTRIES = 2**21


class Copied(NamedTuple):
    census: Census
    peak: float  # the largest magnitude
    row_counts: Array  # of each row's values


def fill_copy(a: Stream, copy: Copy) -> Copied:
    """Make one pass. The copy has NaN in the gaps, and in any columns that a mask leaves out."""
    questions = a.columns.questions
    masked, (height, width) = questions.masked, questions.stack.matrix_shape
    a.feed = _Copying(inner=a.feed, copy=copy, masked=masked)
    counted = np.ones(width, bool) if masked is None else ~masked
    census = take_census(a, counted, donors((height, width), 0), before_record=copy.sync)
    peaks, parts = census.tally.samples[::2], census.tally.samples[1::2]
    if (peak := float(np.max(peaks))) > np.finfo(a.dtype).max:
        raise InputError(
            f"the values of {questions.name} are too large for {a.dtype.name}; use --dtype float64"
        )
    row_counts = np.concatenate(parts).reshape(-1, height).sum(axis=0)
    return Copied(census=census, peak=peak, row_counts=row_counts)


@dataclass(frozen=True, kw_only=True)
class _Copying:
    """Its tally has two samples for each run: the peak, and the counts of the user's rows there."""

    inner: Feed
    copy: Copy
    masked: Array | None

    def blocks(self, run: slice, form: BlockForm, worker: Worker, tally: Tally) -> Iterator[Block]:
        own, _ = form.side.order(run, slice(0, form.width))
        peak, counts = np.zeros(1), np.zeros(own.stop - own.start, int)
        nothing = np.nan if self.copy.dtype.kind == "f" else 0  # integers have no gaps
        for block in self.inner.blocks(run, form, worker, tally):
            (rows, columns), stored = users_part(block)
            for strip in split(rows.start, rows.stop, max(1, _STRIP_ENTRIES // stored.shape[1])):
                values = stored[shifted(strip, rows.start)]
                present = values == values
                if self.masked is not None:
                    values = np.where(self.masked[columns], nothing, values)
                    present &= ~self.masked[columns]
                for end in (np.fmin, np.fmax):
                    peak = np.fmax(peak, abs(float(end.reduce(values, axis=None))))
                counts[shifted(strip, own.start)] += np.count_nonzero(present, axis=1)
                self.copy.write((strip, columns), values)
            yield block
        tally.samples += [peak, counts]


@dataclass(frozen=True, kw_only=True)
class _Walk:
    data: Gapped
    form: BlockForm
    questions: Questions
    visitor: Visitor


def visit(a: Stream, data: Gapped, visitor: Visitor) -> Array:
    """Make one pass, and return the count of the values in each of the stream's rows."""
    shared = _Walk(data=data, form=a.form, questions=a.columns.questions, visitor=visitor)
    found = a.run(Work(leaf=_leaf, merge=_merge, shared=shared, items=a.plan.runs), None)
    return np.concatenate(found.tally.samples)


def _leaf(walk: _Walk, run: slice, worker: Worker) -> Partial:
    tally = Tally()
    for part in walk.data.parts(run, walk.form, worker, tally):
        if not np.isfinite(part.values).all():
            refuse_infinity(walk.questions, part.box, part.stored, walk.data.table[2] == 0)
            raise not_finite(walk.questions.name, walk.form.dtype)
        tally.samples.append(np.count_nonzero(part.present, axis=1))
        walk.visitor(part, worker.buffers)
    return Partial(tally=tally)


def _merge(walk: _Walk, first: Partial, second: Partial) -> Partial:
    return Partial(tally=first.tally.merged(second.tally))
