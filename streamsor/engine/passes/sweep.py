"""The tasks of a sweep: products with each block, and a tall-skinny QR that carries it along.

A is the streamed matrix, A_i one of its blocks, and V a short basis.

    leaf:   [R; A_i V] = Q R'        C' = Q^H [C; A_i]
    merge:  [R_a; R_b] = Q R         C  = Q^H [C_a; C_b]

At the root A V = Q R and C = Q^H A, after one read. Forming A^H (A V) and dividing by R gives
the same on paper, but squares the condition number.

A sweep can also form W^H A, for a long matrix W that is known beforehand.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamsor.common.errors import InputError
from streamsor.common.types import Array, Deferred, DType, shifted, split
from streamsor.engine.bases.long import cross
from streamsor.engine.blocks.block import Block, BlockForm
from streamsor.engine.blocks.feed import Feed, Tally
from streamsor.engine.columns.centring import ShiftGap
from streamsor.engine.columns.treatment import RunTreatment, Treatment
from streamsor.engine.disk.filed import Shelf, Shelved
from streamsor.engine.kernels.products import multiply
from streamsor.engine.kernels.running_qr import Factoriser, RunningQR
from streamsor.engine.passes.partial import Partial
from streamsor.engine.runtime.work import Worker

_MERGE_STRIP = 4096  # columns of C that are merged at a time, so that temporaries stay small


@dataclass(frozen=True, kw_only=True)
class Sweep:
    """What all the tasks of a sweep share."""

    name: str  # of the data, for messages
    feed: Feed
    form: BlockForm
    treatment: Treatment
    shelf: Shelf  # where each task leaves its piece of Q
    qr: Factoriser
    right: Array | None  # V, or None if only W^H A is wanted
    factor: bool  # whether A V is orthonormalised
    carry: bool  # whether C is formed


@dataclass(frozen=True, kw_only=True)
class Task:
    """What is particular to one run. Each matrix here is just that run's rows."""

    run: slice
    left: Deferred | None = None  # W
    minus: Deferred | None = None  # this is subtracted from A V before the QR
    against: Sequence[Shelved] = ()  # pieces of earlier bases, whose products with Q are wanted


def leaf(sweep: Sweep, task: Task, worker: Worker) -> Partial:
    """Walk one run."""
    sums, tally = _RunSums(sweep, task), Tally()
    for block in sweep.feed.blocks(task.run, sweep.form, worker, tally):
        sums.add(block)
    return sums.finish(tally)


class _RunSums:
    def __init__(self, sweep: Sweep, task: Task):
        self.sweep = sweep
        self.task = task
        self.minus = None if task.minus is None else task.minus()
        self.left = None if task.left is None else task.left()
        self.columns = RunTreatment(sweep.treatment, task.run)
        width, dtype = sweep.form.width, sweep.form.dtype
        vectors = 0 if sweep.right is None else sweep.treatment.ones + sweep.right.shape[1]
        assert sweep.factor or sweep.right is None or not sweep.treatment.ones
        # This holds the run's rows of A V at first, and its rows of Q in the end.
        self.basis = np.empty((task.run.stop - task.run.start, vectors), dtype)
        # C and W^H A are held transposed, because that is the order that is fastest to form.
        self.carried = np.zeros((width, vectors if sweep.carry else 0), dtype)
        self.product = np.zeros((width, 0 if self.left is None else self.left.shape[1]), dtype)
        self.skipped = np.zeros(self.product.shape[1], dtype)  # W^H 1 over the missing rows
        self.qr = RunningQR(self.basis, self.carried if sweep.carry else None, sweep.qr)

    def add(self, block: Block) -> None:
        sweep, ones = self.sweep, self.sweep.treatment.ones
        rows = shifted(block.rows, self.task.run.start)

        # The first product is A_i V.
        image = self.basis[rows, ones:]
        self.columns.admit(block, lambda block: self._multiply(block, image))
        if self.minus is not None:
            image -= self.minus[rows]

        # The second is A_i^T times the block's new rows of Q, or of W, or both.
        pairs = []
        if sweep.right is not None and sweep.factor:
            self.basis[rows, :ones] = 1
            if ones and block.blank is not None:
                self.basis[rows, 0][block.blank] = 0
            new_rows = self.qr.extend(rows)
            if sweep.carry:
                pairs.append((new_rows.conj(), self.carried[:, : new_rows.shape[1]]))
        if self.left is not None:
            pairs.append((self.left[rows].conj(), self.product))
            if ones and block.blank is not None:
                self.skipped += self.left[rows][block.blank].conj().sum(axis=0)
        self.columns.add_projections(block, pairs)

    def _multiply(self, block: Block, image: Array) -> float:
        """Fill `image` with A_i V. In a pass that surveys, return the block's norm."""
        measure = self.sweep.treatment.surveys
        if self.sweep.right is None:
            return block.norm() if measure else 0.0
        return block.times(self.sweep.right, image, measure=measure)

    def finish(self, tally: Tally) -> Partial:
        sweep, dtype = self.sweep, self.sweep.form.dtype
        result = Partial(tally=tally, survey=self.columns.finish(), shift=self.columns.shift)
        if self.left is not None:
            result.product = self.product.T
            result.weight = np.zeros(self.left.shape[1], dtype)
            if sweep.treatment.ones:  # only centring needs this slow sum
                result.weight = self.left.conj().sum(axis=0) - self.skipped
        if sweep.right is not None:
            self.qr.finish()
            rank = len(self.qr.triangle) if sweep.factor else self.basis.shape[1]
            result.pieces = [sweep.shelf.put(self.basis[:, :rank])]
            result.crosses = [cross(self.task.against, self.basis[:, :rank])]
            result.turns = [np.eye(rank, dtype=dtype)]
            result.triangle = self.qr.triangle if sweep.factor else None
            result.carried = self.carried[:, :rank].T if sweep.carry else None
        if not (np.isfinite(self.qr.triangle).all() and np.isfinite(self.product).all()):
            raise not_finite(sweep.name, dtype)
        return result


def not_finite(name: str, dtype: DType) -> InputError:
    return InputError(
        f"the products with {name} are not finite. Either it changed during the run, "
        f"or its values are too large for {dtype.name}: use --dtype float64."
    )


def merge(sweep: Sweep, first: Partial, second: Partial) -> Partial:
    """Combine neighbours. Neither is changed, so that the task can be repeated."""
    total = Partial(
        tally=first.tally.merged(second.tally),
        survey=sweep.treatment.merged(first.survey, second.survey),
        pieces=first.pieces + second.pieces,
        turns=first.turns + second.turns,
        crosses=first.crosses + second.crosses,
        shift=second.shift if first.shift is None else first.shift,
    )
    gap = sweep.treatment.shift_gap(first.shift, second.shift)
    if first.product is not None and second.weight is not None:
        total.product = first.product + second.product
        total.weight = first.weight + second.weight
        gap.add_to_product(total.product, second.weight)
    if sweep.right is None or first.triangle is None or second.triangle is None:
        return total

    stacked = np.concatenate([first.triangle, gap.triangle(second.triangle, sweep.right)])
    turn, total.triangle = sweep.qr(stacked)
    top, bottom = turn[: len(first.triangle)], turn[len(first.triangle) :]
    total.turns = [each @ top for each in first.turns] + [each @ bottom for each in second.turns]
    if sweep.carry:
        total.carried = _merged_carried(sweep.form, first, top, second, bottom, gap)
    return total


def _merged_carried(
    form: BlockForm, first: Partial, top: Array, second: Partial, bottom: Array, gap: ShiftGap
) -> Array:
    """top^H C_a + bottom^H C_b."""
    assert first.carried is not None and second.carried is not None and second.triangle is not None
    transposed = np.empty((form.width, top.shape[1]), form.dtype)
    for columns in split(0, form.width, _MERGE_STRIP):
        below = gap.carried(second.carried, second.triangle, columns)
        multiply(first.carried.T[columns], top.conj(), transposed[columns])
        multiply(below.T, bottom.conj(), transposed[columns], add=True)
    return transposed.T
