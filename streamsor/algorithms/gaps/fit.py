"""The fit to the observed entries: a start with the means in the gaps, then one sweep an iteration.

The start is an ordinary SVD. With few gaps it is nearly the answer, and it tells apart close values
far sooner than EM would. With many it only has to be near, and gets few passes.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from streamsor.algorithms.gaps import rank as ranks
from streamsor.algorithms.gaps.alternation import Alternation, ByColumns, ByRows, Iterate
from streamsor.algorithms.gaps.pattern import IN_BLOCKS
from streamsor.algorithms.gaps.units import Units
from streamsor.algorithms.svd.krylov.search import krylov_svd
from streamsor.algorithms.svd.krylov.start import Start
from streamsor.algorithms.svd.krylov.stopping import StoppingRule
from streamsor.algorithms.svd.krylov.target import Target
from streamsor.common.errors import InputError
from streamsor.engine.columns.statistics import Columns
from streamsor.engine.gaps.holes import Holes
from streamsor.engine.gaps.reading import Gapped, MeanFilled
from streamsor.engine.kernels import linalg
from streamsor.engine.passes.stream import Stream

_MANY_GAPS = 0.05
_ROUGH_PASSES = 2
_ROUGH_TOL = 0.03  # times the share of gaps, which is about how far they move the start's values
_SLOWEST = 0.8  # changes are taken to shrink by at least this factor in each sweep
_OPEN = 500  # so that the default tolerance asks for half of what is open; see `_change`
_SPARE = 8  # components beyond the rank, while a fit is hot
_STILL_FALLING = 0.9  # those are kept while a sweep leaves less of the misfit
_TRIAL_GAIN = 0.01  # a trial goes on while its held-out squares fall by this share
_TRIAL_PASSES = 8  # with fewer left, no further trial begins, and no fit begins hot
_NOISE_RISE = 0.1  # a fit that has lost components has settled once its noise rises by less
_ROUNDINGS, _NEGLIGIBLE = 30, 1e-9  # a relative error below either needs no further sweep


class Opening(NamedTuple):
    """How the SVD that starts a fit is made."""

    start: Start
    oversample: int


# This plans the next passes for a fit of so many components. None if the budget has no room.
Replan = Callable[[int], Opening | None]


@dataclass(frozen=True, kw_only=True)
class Fitting:
    a: Stream
    units: Units
    passes: int  # the most that the stream may count in the end
    tol: float
    seed: int

    def data(self, holes: Holes | None = None) -> Gapped:
        table = self.units.table(self.a.dtype, centred=self.units.centred)
        return Gapped(feed=self.a.feed, table=table, holes=holes)

    @property
    def left(self) -> int:
        return self.passes - self.a.passes

    @property
    def negligible(self) -> float:
        """A mean square error that is as good as none."""
        rounding = _ROUNDINGS * linalg.epsilon(self.a.dtype)
        return max(rounding**2, min(self.tol, _NEGLIGIBLE) ** 2 * min(self.units.typical, 1))


class Choice(NamedTuple):
    alternation: Alternation  # at the chosen rank
    held_out: ranks.HeldOut
    # If a higher rank might have been better, this names what held it down.
    limit: str | None


def begin(job: Fitting, rank: int, opening: Opening, holes: Holes | None = None) -> Alternation:
    """Make the start's passes, which are at most a third of those that are left."""
    a, units = job.a, job.units
    data = replace(job.data(holes), table=units.table(a.dtype, centred=True))
    level = None if units.centred else units.level.astype(a.dtype)
    questions = replace(a.columns.questions, stored=a.dtype, masked=None)
    feed = MeanFilled(data=data, level=level, blank=units.blank)
    filled = Stream(
        a.job, a.plan, a.dtype, feed, ledger=a.ledger, columns=Columns(a.dtype, questions)
    )
    passes = max(1, job.left // 3)
    if holes or units.missing_share > _MANY_GAPS:
        passes = min(passes, _ROUGH_PASSES)
    tol = max(job.tol, _ROUGH_TOL * units.missing_share)
    start = krylov_svd(
        filled,
        start="random" if opening.start == "gram" and passes < 2 else opening.start,
        target=Target(most=rank, error=None, may_grow=False),
        rule=StoppingRule(
            passes=a.passes + passes, tol=tol, resolution=tol, scores=False, vector_passes=0
        ),
        oversample=opening.oversample,
        seed=job.seed,
        replan=lambda vectors, dtype: False,
    )
    left_over = filled.norm**2 - float(np.sum(start.values**2))
    kind, _ = a.plan.side.order(ByRows, ByColumns)
    alternation = kind(a, units, start, left_over)
    if _is_treacherous(job):
        alternation.heat(job.left // (3 if holes else 2))
    return alternation


def _is_treacherous(job: Fitting) -> bool:
    """Whether the gaps lie in blocks, and there are passes enough to take care."""
    return job.units.blockiness > IN_BLOCKS and job.left >= _TRIAL_PASSES


def at_rank(job: Fitting, rank: int, opening: Opening, replan: Replan) -> Alternation:
    """Begin a fit whose rank is given.

    On its way down, a hot fit passes through components that it later drops. With no room for
    those, they would push out true ones.
    """
    wider = min(rank + max(_SPARE, rank // 4), job.units.rows, job.units.columns)
    if not _is_treacherous(job) or (roomy := replan(wider)) is None:
        return begin(job, rank, opening)
    alternation, data = begin(job, wider, roomy), job.data()
    before, misfit = math.inf, math.inf
    while not _is_late(job) and (alternation.is_hot or misfit <= _STILL_FALLING * before):
        before, misfit = misfit, alternation.sweep(data).misfit  # one pass
    alternation.truncate(rank)
    return alternation


def converge(job: Fitting, alternation: Alternation) -> tuple[Iterate, bool]:
    """Sweep until neither the values nor the misfit have `tol` left to move, and say if so."""
    data, units = job.data(), job.units
    before, change, closes, may_close = None, math.inf, False, True
    while True:
        hot = alternation.is_hot
        now = alternation.sweep(data, last=closes or job.left == 1)  # one pass
        if now.sure and now.misfit <= job.negligible * units.squares:
            distance = 0.0
        elif before is None or hot or not now.sure:
            distance = math.inf
        else:
            previous, change = change, _change(before, now, units)
            rate = min(change / previous, _SLOWEST) if previous else 0.0
            distance = change * max(1, rate / (1 - rate))
            job.a.remark = f", within {distance:.1e} (tol {job.tol:g})"
        if (job.tol and distance <= job.tol) or job.left <= 0:
            return now, distance <= job.tol
        # A sweep that is likely to be the last leaves out half of its work. If it was not the last
        # after all, the next one repeats it, and shows no change.
        before, may_close = None if closes else now, may_close and not closes
        closes = may_close and change == math.inf and not hot and now.promise < job.tol
        del now


def _change(before: Iterate, now: Iterate, units: Units) -> float:
    """Weak values wander for long, and by less than the data can tell.

    So a value counts as no smaller than those of the noise alone, nor than a multiple of what the
    noise in the gaps leaves open about it.
    """
    share, values = units.missing_share, now.factors.values
    edge = math.sqrt(units.rows) + math.sqrt(units.columns)
    least = math.sqrt(now.model.noise) * max(edge, _OPEN * math.sqrt(share / (1 - share)))
    moved = np.abs(values - before.factors.values) / np.maximum(values, least)
    return max(float(moved.max()), abs(before.misfit / now.misfit - 1) / 2)


def choose_rank(job: Fitting, holes: Holes, most: int, replan: Replan) -> Choice:
    """Fit more components than are likely to be of use, and keep those that predict the holes.

    One sweep tells the error at every lower rank too, since the components are in order.
    """
    data, tried, limit = job.data(holes), min(ranks.first_trial(job.units), most), None
    # Failing a plan of its own, the first trial fits the one that the stream was opened with.
    opening: Opening | None = replan(tried) or Opening(start="random", oversample=0)
    best: _Trial | None = None
    while opening:
        alternation = begin(job, tried, opening, holes)
        trial = _trial(job, alternation, data, final=tried == most)
        if best and best.error <= trial.error:
            break
        best = trial
        if not ranks.needs_more(trial.rank, tried):
            break
        if tried == most:
            limit = "max_rank" if trial.rank == most else None
            break
        if job.left < _TRIAL_PASSES or (opening := replan(min(2 * tried, most))) is None:
            limit = "passes" if job.left < _TRIAL_PASSES else "memory"
            break
        tried = min(2 * tried, most)
        del alternation
    assert best

    # The error that is reported must be that of a fit of this rank, and not of a part of another.
    alternation.truncate(best.rank)
    while True:
        noise = alternation.model.noise
        found = alternation.sweep(data).found  # one pass
        if alternation.model.noise < (1 + _NOISE_RISE) * noise or _is_late(job):
            return Choice(alternation, held_out=ranks.held_out(found, job.units), limit=limit)


class _Trial(NamedTuple):
    rank: int
    error: float  # the least sum of held-out squares, at any rank


def _trial(job: Fitting, alternation: Alternation, data: Gapped, *, final: bool) -> _Trial:
    least, rank = math.inf, 0
    while True:
        found = alternation.sweep(data).found  # one pass
        if not (held := found.held[0].sum()):
            raise InputError(
                f"{job.a.ledger.name} has too few values to hold some out; give the rank, k"
            )
        rounding = job.negligible * held
        previous, rank = rank, ranks.best_rank(found.errors, rounding)
        before, least = least, found.errors[:, 1:].sum(axis=0).min()
        settled = least > (1 - _TRIAL_GAIN) * before or least <= rounding
        outgrown = not final and previous == rank == alternation.model.rank
        if ((settled or outgrown) and not alternation.is_hot) or _is_late(job):
            return _Trial(rank=rank, error=least)


def _is_late(job: Fitting) -> bool:
    """A third of the passes is kept for the fit itself."""
    return job.left <= max(2, job.passes // 3)
