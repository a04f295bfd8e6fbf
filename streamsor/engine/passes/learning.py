"""A first pass that learns as it goes. It ends with an orthonormal U, and C = U^H A exactly.

The pass is cut into windows (`windows.py`). Each is an ordinary sweep over its own rows, from the
best right vectors so far, and `engine/bases/learned.py` then takes in what it found. The rows of U
stay in each window's pieces, with the small rotations beside them, until the pass is over.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from streamsor.common.types import Array
from streamsor.engine.bases.learned import Learned
from streamsor.engine.bases.long import LongBasis, recut
from streamsor.engine.columns.centring import joined_ones, mean_about
from streamsor.engine.columns.survey import Survey, in_order
from streamsor.engine.disk.filed import Shelf, Shelved
from streamsor.engine.kernels import linalg
from streamsor.engine.passes import sweep
from streamsor.engine.passes.ledger import Execute
from streamsor.engine.passes.partial import Partial
from streamsor.engine.passes.stream import Stream
from streamsor.engine.runtime.work import Work

_TESTED = 8  # so many of the last vectors test what a window's sweep has missed
_TELLING = 100  # the norms tell a squared remainder of over this many epsilons


class Lesson(NamedTuple):
    left: LongBasis  # U
    projected: Array  # C, whose rows are orthogonal
    values: Array  # the norms of those rows
    missed: float  # an estimate of the norm of A outside U, for where the norms cannot tell it


def learn(a: Stream, *, vectors: int, probes: int, seed: int) -> Lesson:
    """Make one pass, and keep so many vectors. A must have more rows than that."""

    def compute(execute: Execute) -> Partial:
        learner = _Learner(a, vectors, probes, seed)
        for runs in a.windows():
            learner.take(execute, runs)
        return learner.finish()

    result = a.make_pass(compute, f"learning {vectors} {probes}")
    assert result.carried is not None and result.triangle is not None
    left = LongBasis.of(a.plan.runs, result.pieces, result.turns, a.dtype)
    left.hold(a.job, left.nbytes, Shelf.holding(result.pieces[0]))
    return Lesson(left, result.carried, result.triangle.diagonal(), result.missed)


@dataclass(eq=False, kw_only=True)
class _Window:
    """What a window left. U was then the earlier rows' U @ top, over each piece @ its turn."""

    runs: list[slice]
    pieces: list[Shelved]
    turns: list[Array]
    top: Array


class _Learner:
    """Where the stream centres by a column of ones, that column comes first in U until the end."""

    def __init__(self, a: Stream, vectors: int, probes: int, seed: int):
        self._a = a
        self._vectors = vectors
        self._learned = Learned(
            a.job, a.shape[1], a.dtype, vectors=vectors, probes=probes, seed=seed
        )
        self._treatment = a.columns.treatment()
        self._windows: list[_Window] = []
        self._total: Partial | None = None  # the tally and the survey so far
        # With a column of ones, these add up to the mean of the rows so far.
        self._origin: Array | None = None
        self._mean: Array | None = None
        self._missed = 0.0

    def take(self, execute: Execute, runs: list[slice]) -> None:
        """Sweep one window, and learn from it."""
        a, learned, ones = self._a, self._learned, self._treatment.ones
        if self._total:
            learned.aim(self._outside())
        nbytes = sum(run.stop - run.start for run in runs) * (ones + self._vectors)
        nbytes *= a.dtype.itemsize
        shelf = a.job.shelf(nbytes, name=f"window-{len(self._windows)}", durable=False)
        shared = a.sweep_of(learned.right, shelf, factor=True, carry=True)
        tasks = [sweep.Task(run=run) for run in runs]
        found = execute(Work(leaf=sweep.leaf, merge=sweep.merge, shared=shared, items=tasks), runs)
        assert found.triangle is not None and found.carried is not None and found.survey

        tested = ones + self._vectors - min(_TESTED, math.ceil(self._vectors / 2))
        missed = linalg.missed_norm(found.triangle[tested:, tested:]) / learned.seeding
        self._missed = math.hypot(self._missed, missed)
        top, bottom = self._rotations(found, found.survey, found.triangle, found.carried)
        turns = [(turn @ bottom).astype(a.dtype) for turn in found.turns]
        window = _Window(runs=runs, pieces=found.pieces, turns=turns, top=top.astype(a.dtype))
        a.job.hold(window, nbytes, shelf.folder)
        self._windows.append(window)
        if self._total:
            found.tally = self._total.tally.merged(found.tally)
            found.survey = self._treatment.merged(self._total.survey, found.survey)
        self._total = Partial(tally=found.tally, survey=found.survey)

    def _rotations(
        self, found: Partial, survey: Survey, triangle: Array, carried: Array
    ) -> tuple[Array, Array]:
        """Absorb the window's rows of C, and return the rotations of the earlier U and its Q."""
        held = len(self._learned.values)
        if not self._treatment.ones:
            mix = self._learned.absorb(carried)
            return mix[:held], mix[held:]
        earlier = self._total.survey.present if self._total and self._total.survey else 0
        mean = np.zeros(carried.shape[1])
        if found.shift is not None:  # there is none if all of the window's rows are missing
            self._origin = found.shift if self._origin is None else self._origin
            mean = mean_about(self._origin, found.shift, triangle, carried)
        joined = joined_ones(earlier, self._mean, survey.present, mean)
        self._mean = joined.mean
        mix = self._learned.absorb(joined.row.astype(self._a.dtype), carried[1:])
        contrast, own = np.split(mix[held:], [len(joined.row)])
        of_ones = joined.weights(contrast)
        top = np.vstack([of_ones[0], np.pad(mix[:held], ((0, 0), (1, 0)))])
        # The first column of the window's Q is its column of ones, but for the sign.
        sign = np.sign(triangle[0, 0]) or 1
        bottom = np.vstack([sign * of_ones[1], np.pad(own, ((0, 0), (1, 0)))])
        return top, bottom

    def _outside(self) -> float:
        """The norm of the rows so far outside U, or 0 if that is lost in rounding."""
        assert self._total and self._total.survey
        if not (norm := self._total.survey.norm):
            return 0.0
        left_over = 1 - (linalg.norm(self._learned.values) / norm) ** 2
        telling = left_over > _TELLING * linalg.epsilon(self._a.dtype)
        return norm * math.sqrt(left_over) if telling else 0.0

    def finish(self) -> Partial:
        """The pass's result, with U multiplied out into one piece for each of the plan's runs."""
        a, learned, ones = self._a, self._learned, self._treatment.ones
        assert self._total and self._total.survey
        visited = [run for window in self._windows for run in window.runs]
        later = np.eye(ones + len(learned.values))[:, ones:]
        parts: list[tuple[slice, Shelved, Array]] = []
        for window in reversed(self._windows):
            for run, piece, turn in zip(window.runs, window.pieces, window.turns, strict=True):
                parts.append((run, piece, (turn @ later).astype(a.dtype)))
            window.turns.clear()
            later = window.top @ later
        runs, pieces, turns_in_order = map(list, zip(*sorted(parts, key=_start), strict=True))
        scattered = LongBasis.of(runs, pieces, turns_in_order, a.dtype)
        shelf = a.job.shelf(scattered.nbytes, name="learned")
        spans_all = self._vectors >= a.shape[1]
        return replace(
            self._total,
            survey=in_order(self._total.survey, visited, a.columns.questions),
            pieces=recut(a.job, scattered, a.plan.runs, shelf),
            turns=[np.eye(len(learned.values), dtype=a.dtype)] * len(a.plan.runs),
            triangle=np.diag(learned.values),
            carried=learned.projected(),
            missed=0.0 if spans_all else math.hypot(self._missed, learned.dropped),
        )


def _start(part: tuple[slice, Shelved, Array]) -> int:
    return part[0].start
