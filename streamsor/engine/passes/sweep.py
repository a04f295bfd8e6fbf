"""One pass: products with each block, and a tall-skinny QR that carries the block along.

    leaf:   [R; A_i V] = Q R'        C' = Q^H [C; A_i]
    merge:  [R_a; R_b] = Q R         C  = Q^H [C_a; C_b]

At the root A V = Q R and C = Q^H A, after one read. Forming A^H (A V) and dividing by R gives
the same on paper, but squares the condition number.

To centre, a column of ones goes first in A V, which makes the rest of Q orthogonal to it, and
so the rest of C centred. Each run also subtracts a rough mean, or float32 would cancel.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from streamsor.common.errors import InputError
from streamsor.common.types import Array, DType, shifted, split
from streamsor.engine.bases.long import Loader, cross
from streamsor.engine.blocks.dense import Block, Columns
from streamsor.engine.blocks.feed import Feed, Tally
from streamsor.engine.columns.survey import Questions, Survey, Surveyor
from streamsor.engine.kernels import linalg
from streamsor.engine.kernels.products import multiply
from streamsor.engine.kernels.running_qr import Factoriser, RunningQR
from streamsor.engine.runtime.runner import Worker
from streamsor.engine.runtime.scratch import Piece, Shelf

_ROUGH_ROWS = 256


@dataclass(frozen=True)
class Pass:
    """What every task of a pass needs."""

    name: str
    feed: Feed
    dtype: DType
    width: int
    tile: int
    transposed: bool
    columns: Columns
    ones: bool  # centre by a leading column of ones
    questions: Questions | None  # on a first pass
    shelf: Shelf
    warm: bool  # V is close to the right singular vectors, so A V is close to orthogonal
    right: Array | None = None  # V
    factor: bool = True  # whether A V is orthonormalised
    carry: bool = False  # whether C is formed
    less: Array | None = None  # the short factor of a product that is subtracted from A


@dataclass(frozen=True)
class Task:
    run: slice
    against: Sequence[Piece] = ()  # earlier bases, for their products with the new one
    minus: Loader | None = None  # subtracted from A V
    left: Loader | None = None  # W, for the product W^H A
    less: Loader | None = None  # the long factor that goes with Pass.less


@dataclass
class Partial:
    """What a stretch of rows contributes to a pass."""

    tally: Tally
    survey: Survey | None = None
    pieces: list[Piece] = field(default_factory=list)
    turns: list[Array] = field(default_factory=list)
    crosses: list[list[Array]] = field(default_factory=list)  # against^H piece, for each piece
    triangle: Array | None = None  # R
    carried: Array | None = None  # C
    product: Array | None = None  # W^H A
    weight: Array | None = None  # W^H 1
    shift: Array | None = None  # the rough mean that all of these are relative to


class _Run:
    def __init__(self, job: Pass, task: Task, worker: Worker):
        self.job, self.run, self.against, self.worker = job, task.run, task.against, worker
        self.minus, self.left, self.less = (
            None if loader is None else loader() for loader in (task.minus, task.left, task.less)
        )
        self.surveyor = Surveyor(job.questions, task.run) if job.questions else None
        self.finding_mean = job.questions is not None and job.questions.center
        self.columns = job.columns
        self.means: list[Array] = []
        self.sums: Array | None = None
        columns = 0 if job.right is None else job.right.shape[1] + job.ones
        self.basis = np.zeros((task.run.stop - task.run.start, columns), job.dtype)
        # Both are held transposed: that is the order in which they are fastest to form.
        self.carried = np.zeros((job.width, columns if job.carry else 0), job.dtype)
        weights = 0 if self.left is None else self.left.shape[1]
        self.product = np.zeros((job.width, weights), job.dtype)
        self.qr = RunningQR(self.basis, self.carried if job.carry else None, _qr(job))

    def add(self, rows: slice, raw: Array) -> None:
        job, local = self.job, shifted(rows, self.run.start)
        block = Block(
            rows, raw, job.dtype, job.tile, job.transposed, self._columns(rows, raw),
            self.worker.buffers,
        )  # fmt: skip
        if self.less is not None and job.less is not None:
            block.less = self.less[local], job.less
        image = self.basis[local, job.ones :]
        if self.surveyor:
            self.surveyor.examine(block, lambda block: self._multiply(block, image))
        elif job.right is not None:
            self._multiply(block, image)
        if self.minus is not None:
            image -= self.minus[local]
        turn = None
        if job.right is not None and job.factor:
            self.basis[local, : job.ones] = 1
            turn = self.qr.extend(local)
        self._project(block, local, turn)

    def _columns(self, rows: slice, raw: Array) -> Columns:
        job, precise = self.job, np.result_type(self.job.dtype, np.float64)
        if job.transposed:
            if not self.finding_mean:
                return job.columns[rows]
            # The block holds whole columns of A, so their means are exact at once.
            self.means.append(raw.mean(axis=1, dtype=precise))
            return Columns.standardise(job.dtype, self.means[-1], None, None)
        if self.finding_mean and self.sums is None:
            rough = raw[:: -(-len(raw) // _ROUGH_ROWS)].mean(axis=0, dtype=precise)
            rough = np.nan_to_num(rough, posinf=0, neginf=0)
            self.columns = replace(job.columns, shift=rough.astype(job.dtype))
            self.sums = np.zeros(job.width, precise)
        return self.columns

    def _multiply(self, block: Block, image: Array) -> float:
        """Fill `image` with the block times V. On a first pass, return the block's norm."""
        if self.job.right is None:
            return block.norm()
        return block.times(self.job.right, image, measure=self.surveyor is not None)

    def _project(self, block: Block, local: slice, turn: Array | None) -> None:
        job, pairs = self.job, []
        if turn is not None and job.carry:
            pairs.append((turn.conj(), self.carried[:, : turn.shape[1]]))
        if self.left is not None:
            pairs.append((self.left[local].conj(), self.product))
        if self.sums is None:
            block.add_projections(pairs)
            return
        ones, sums = np.ones((len(block.raw), 1), job.dtype), np.zeros((job.width, 1), job.dtype)
        block.add_projections([*pairs, (ones, sums)])
        self.sums += sums[:, 0]

    def finish(self, tally: Tally) -> Partial:
        job, result = self.job, Partial(tally, shift=self.columns.shift if self.job.ones else None)
        if self.surveyor:
            result.survey = survey = self.surveyor.survey
            if self.means:
                survey.mean = np.concatenate(self.means)
            elif self.sums is not None and result.shift is not None:
                # From here on the norm is about the run's own mean.
                survey.mean = result.shift + self.sums / survey.rows
                survey.cancelled = offset = linalg.norm(self.sums) / math.sqrt(survey.rows)
                share = min(1.0, offset / survey.norm) if survey.norm else 0.0
                survey.norm *= math.sqrt(1 - share**2)
        if self.left is not None:
            result.product, result.weight = self.product.T, self.left.conj().sum(axis=0)
        if job.right is not None:
            self.qr.finish()
            rank = len(self.qr.triangle) if job.factor else self.basis.shape[1]
            result.pieces = [job.shelf.put(self.basis[:, :rank])]
            result.crosses = [cross(self.against, self.basis[:, :rank])]
            result.turns = [np.eye(rank, dtype=job.dtype)]
            result.triangle = self.qr.triangle if job.factor else None
            result.carried = self.carried[:, :rank].T if job.carry else None
        if not (np.isfinite(self.qr.triangle).all() and np.isfinite(self.product).all()):
            raise InputError(
                f"the products with {job.name} are not finite. Either it changed during the run, "
                f"or its values are too large for {job.dtype.name}: use --dtype float64."
            )
        return result


def _qr(job: Pass) -> Factoriser:
    return linalg.graded_qr if job.warm else linalg.qr


def leaf(job: Pass, task: Task, worker: Worker) -> Partial:
    run, tally = _Run(job, task, worker), Tally()
    for rows, raw in job.feed.blocks(task.run, worker, tally):
        run.add(rows, raw)
    return run.finish(tally)


def merge(job: Pass, first: Partial, second: Partial) -> Partial:
    """Combine neighbours. Neither is changed, so that the task can be repeated."""
    total = Partial(first.tally.merged(second.tally), shift=first.shift)
    total.pieces, total.turns = first.pieces + second.pieces, first.turns + second.turns
    total.crosses = first.crosses + second.crosses
    step = None  # from the second's rough mean to the first's
    if first.survey and second.survey and job.questions:
        total.survey = _merge_surveys(job, first.survey, second.survey, job.questions)
        if first.shift is not None and job.questions.center:
            step = second.shift - first.shift
    if first.product is not None and second.weight is not None:
        total.product, total.weight = first.product + second.product, first.weight + second.weight
        if step is not None:
            total.product += np.outer(second.weight, step)
    if first.triangle is None or second.triangle is None:
        return total

    lower = second.triangle.copy()
    if step is not None:  # only the row that belongs to the column of ones feels a shift
        lower[0, 1:] += lower[0, 0] * (step @ job.right)
    turn, total.triangle = _qr(job)(np.concatenate([first.triangle, lower]))
    top, bottom = turn[: len(first.triangle)], turn[len(first.triangle) :]
    total.turns = [t @ top for t in first.turns] + [t @ bottom for t in second.turns]
    if first.carried is not None and second.carried is not None:
        total.carried = np.empty((job.width, turn.shape[1]), job.dtype).T
        for cut in split(0, job.width, 4096):
            below = second.carried[:, cut]
            if step is not None:
                below = below.copy(order="K")
                below[0] += lower[0, 0] * step[cut]
            target = total.carried.T[cut]
            multiply(first.carried.T[cut], top.conj(), target)
            multiply(below.T, bottom.conj(), target, add=True)
    return total


def _merge_surveys(job: Pass, first: Survey, second: Survey, questions: Questions) -> Survey:
    total = first.merged(second, questions)
    if job.ones and first.mean is not None and second.mean is not None:
        between = linalg.norm(second.mean - first.mean)
        between *= math.sqrt(first.rows * second.rows / total.rows)
        total.norm = math.hypot(total.norm, between)
    return total
