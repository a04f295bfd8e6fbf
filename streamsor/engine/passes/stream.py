"""The matrix as algorithms see it: they multiply by it, and each product is one counted pass."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from streamsor.common.types import Array, DType, precise
from streamsor.engine.bases.long import LongBasis, LongMatrix
from streamsor.engine.bases.short import short_qr
from streamsor.engine.blocks.block import BlockForm
from streamsor.engine.blocks.feed import Feed, KeptCopy
from streamsor.engine.columns.centring import without_ones
from streamsor.engine.columns.moments import add_moments
from streamsor.engine.columns.statistics import Columns
from streamsor.engine.columns.survey import Survey
from streamsor.engine.columns.treatment import NO_TREATMENT
from streamsor.engine.disk.filed import Shelf
from streamsor.engine.kernels import linalg
from streamsor.engine.kernels.linalg import adjoint
from streamsor.engine.passes import scan, sweep
from streamsor.engine.passes.ledger import Execute, Ledger, Pass
from streamsor.engine.passes.partial import Partial
from streamsor.engine.passes.plan import Plan
from streamsor.engine.passes.sweep import Sweep, Task
from streamsor.engine.runtime.job import Job
from streamsor.engine.runtime.work import Work

_LONGEST_SUM = 2**15  # the short side is factored in strips of no more rows than this


class Products(NamedTuple):
    left: LongBasis  # Q, where A @ right = Q @ triangle
    triangle: Array
    projected: Array  # A seen through a long matrix: Q^H A, or left^H A from `both_sides`


class Stream:
    """A stands for the streamed matrix, centred and scaled as `columns` has been told.

    `open_stream` makes a stream of the user's data. One that is made directly, over a feed of an
    algorithm's own, surveys nothing and so has no `norm`.
    """

    def __init__(
        self,
        job: Job,
        plan: Plan,
        dtype: DType,
        feed: Feed,
        *,
        ledger: Ledger | None = None,
        columns: Columns | None = None,
    ):
        self.job = job
        self.feed = feed  # an algorithm may replace this between passes
        self.ledger = ledger or Ledger(job)
        self.columns = columns or Columns(dtype)
        self.shape = plan.length, plan.width
        # Set this while `right` is close to the right singular vectors. The rows of Q^H A are then
        # close to orthogonal, which allows a cheaper QR.
        self.warm = False
        self.label: str | None = None  # for the progress bar, in place of the pass's number
        self.remark = ""  # for the progress bar, after the pass's number
        self.filling: KeptCopy | None = None  # the next pass fills this, and the later ones read it
        self.most_passes: int | None = None  # for the progress bar, if that is known
        self._variant = ""  # tells a checkpoint that the passes follow a later plan than the first
        self._follow(plan, dtype)

    # Each of these methods is one pass.

    def sweep(self, right: Array) -> Products:
        """A @ right = Q R, and Q^H A."""
        return self._products(*self._sweep(right, carry=True), right)

    def sweep_beyond(self, right: Array, basis: LongBasis, known: Array) -> tuple[Products, Array]:
        """A @ right - basis @ known = Q R, and Q^H A. The second answer is basis^H Q."""
        left, result = self._sweep(right, minus=basis @ known, against=basis, carry=True)
        products = self._products(left, result, right)
        pairs = zip(result.crosses, result.turns, strict=True)
        overlap = basis.overlap([[part @ turn for part in parts] for parts, turn in pairs])
        return products, overlap @ products.left.mix

    def multiply(self, right: Array) -> tuple[LongBasis, Array]:
        """A @ right = Q R."""
        return self._products(*self._sweep(right), right)[:2]

    def both_sides(self, right: Array, left: LongMatrix) -> Products:
        """A @ right = Q R, and left^H A."""
        return self._products(*self._sweep(right, left=left), right)

    def project_twice(self, right: Array, left: LongMatrix) -> tuple[Array, Array]:
        """Q^H A, where A @ right = Q R; and left^H A."""
        basis, result = self._sweep(right, left=left, carry=True)
        return self._products(basis, result, right).projected, self._left_product(result)

    def apply(self, right: Array) -> LongBasis:
        """A @ right, not orthonormalised."""
        image, result = self._sweep(right, factor=bool(self.columns.ones))
        if result.triangle is None:
            return image
        # Centring needs the QR, and a checkpoint of format version 1 has recorded one.
        left, triangle, _ = self._products(image, result, right)
        return left @ triangle

    def project(self, left: LongMatrix) -> Array:
        """left^H A."""
        tasks = self._tasks(left=left)
        return self._left_product(self._run_sweep(tasks, Shelf(), right=None))

    def moments(self) -> tuple[Array, Array]:
        """The mean and the variance of each of the user's columns."""
        self.scan(add_moments, double=True)
        return self.columns.moments()

    def scan(
        self,
        visitor: scan.Visitor | None,
        *,
        double: bool = False,
        before_record: Callable[[], None] | None = None,
    ) -> Survey:
        """Check each block, and show it to `visitor`, in double precision if that is asked for.

        `before_record` is called before a checkpoint records the pass.
        """
        form = self.form
        if double:  # the wider type and the visitor's temporaries must fit the room of one strip
            form = replace(form, dtype=precise(form.dtype), strip=math.ceil(form.strip / 4))
        treatment = self.columns.treatment(survey_again=True)
        shared = scan.Scan(feed=self.feed, form=form, treatment=treatment, visitor=visitor)
        work = Work(leaf=scan.leaf, merge=scan.merge, shared=shared, items=self.plan.runs)
        self.run(work, "scan", before_record)
        return self.columns.survey

    def read_through(self, *, record: bool = True) -> None:
        """Take each block from the feed, and do nothing with it."""
        shared = scan.Scan(feed=self.feed, form=self.form, treatment=NO_TREATMENT, visitor=None)
        work = Work(leaf=scan.skim, merge=scan.merge, shared=shared, items=self.plan.runs)
        self.run(work, "read" if record else None)

    def run(
        self,
        work: Work[Any, Any, Partial],
        signature: str | None,
        before_record: Callable[[], None] | None = None,
    ) -> Partial:
        """Any other work that has an item for each of the plan's runs."""
        return self.make_pass(
            lambda execute: execute(work, self.plan.runs), signature, before_record
        )

    def make_pass(
        self,
        compute: Callable[[Execute], Partial],
        signature: str | None,
        before_record: Callable[[], None] | None = None,
    ) -> Partial:
        """A pass in the most general form, which `Pass` explains."""
        copy, self.filling = self.filling, None
        most = f" of {self.most_passes}" if self.most_passes else ""
        word = "pass" if self.ledger.at_source else "sweep"

        def sync() -> None:
            if copy:
                copy.sync()
            if before_record:
                before_record()

        one_pass = Pass(
            compute=compute,
            plan=self.plan,
            label=self.label or f"{word} {self.passes + 1}{most}{self.remark}",
            signature=signature,
            before_record=sync,
        )
        result = self.ledger.run(one_pass)
        if copy:
            self.feed = copy
            self.ledger.leave_source()
        if result.survey:
            self.columns.learn(result.survey)
        return result

    # None of these reads the data.

    def windows(self) -> Iterable[list[slice]]:
        """The runs of each window of a learning pass. They can be read until the next is taken."""
        return self.plan.windows

    def sweep_of(self, right: Array | None, shelf: Shelf, *, factor: bool, carry: bool) -> Sweep:
        return Sweep(
            name=self.ledger.name,
            feed=self.feed,
            form=self.form,
            treatment=self.columns.treatment(),
            shelf=shelf,
            qr=linalg.graded_qr,
            right=right,
            factor=factor,
            carry=carry,
        )

    @property
    def passes(self) -> int:
        return self.ledger.passes

    @property
    def norm(self) -> float:
        """The Frobenius norm, once a pass has been made."""
        return self.columns.survey.norm

    @property
    def rounding(self) -> float:
        """How far rounding may move a sum of squared singular values, relative to norm^2."""
        runs, block = len(self.plan.runs), self.plan.block
        # Each block of a run, and each level of the tree of merges, rotates C once.
        rotations = self.shape[0] / runs / block + math.log2(runs)
        # The sums inside a product or a QR run along a whole block. Their errors do not average
        # out where the terms are alike, as in data that repeat or drift.
        longest = max(block, min(self.shape[1], _LONGEST_SUM))
        roundings = 6 + 2 * math.sqrt(rotations) + math.sqrt(longest) / 4
        growth = 1 + (self.columns.survey.cancelled / self.norm) ** 2 if self.norm else 1
        return linalg.epsilon(self.dtype) * roundings * growth

    def orthonormalise(self, projected: Array) -> tuple[Array, Array]:
        """projected^H = Q R, for a matrix as wide as A. `projected` is overwritten."""
        if self.warm:
            return linalg.graded_qr(adjoint(projected), overwrite=True)
        return short_qr(self.job, adjoint(projected))

    def replan(self, plan: Plan, dtype: DType) -> None:
        """Make the next passes by another plan for the same side, or in another precision."""
        self.job.runner.drop_buffers()
        self._follow(plan, dtype)
        self._variant = f" replanned {dtype.name}"
        self.ledger.checksum = None

    def _follow(self, plan: Plan, dtype: DType) -> None:
        self.plan = plan
        self.dtype = dtype
        self.form: BlockForm = plan.form(dtype)
        self.job.workers = plan.workers
        self.job.room = plan.room

    def _sweep(
        self,
        right: Array,
        *,
        factor: bool = True,
        carry: bool = False,
        left: LongMatrix | None = None,
        minus: LongMatrix | None = None,
        against: LongBasis | None = None,
    ) -> tuple[LongBasis, Partial]:
        """A sweep that leaves a long basis. `sweep.Sweep` and `sweep.Task` explain the options."""
        nbytes = self.shape[0] * (self.columns.ones + right.shape[1]) * self.dtype.itemsize
        shelf = self.job.shelf(nbytes)
        right = np.ascontiguousarray(right, self.dtype)
        tasks = self._tasks(left=left, minus=minus, against=against)
        result = self._run_sweep(tasks, shelf, right=right, factor=factor, carry=carry)
        basis = LongBasis.of(self.plan.runs, result.pieces, result.turns, self.dtype)
        basis.hold(self.job, nbytes, shelf)
        return basis, result

    def _tasks(
        self,
        *,
        left: LongMatrix | None,
        minus: LongMatrix | None = None,
        against: LongBasis | None = None,
    ) -> list[Task]:
        return [
            Task(
                run=run,
                left=left.for_run(run) if left else None,
                minus=minus.for_run(run) if minus else None,
                against=against.pieces(run) if against else (),
            )
            for run in self.plan.runs
        ]

    def _run_sweep(
        self,
        tasks: list[Task],
        shelf: Shelf,
        *,
        right: Array | None,
        factor: bool = False,
        carry: bool = False,
    ) -> Partial:
        shared = self.sweep_of(right, shelf, factor=factor, carry=carry)
        work = Work(leaf=sweep.leaf, merge=sweep.merge, shared=shared, items=tasks)
        vectors = None if right is None else right.shape[1]
        return self.run(work, f"pass {vectors} {carry}{self._variant}")

    def _products(self, left: LongBasis, result: Partial, right: Array) -> Products:
        triangle, carried = result.triangle, result.carried
        assert triangle is not None
        if self.columns.ones:
            left, triangle, carried = without_ones(left, triangle, carried, right.shape[1])
        projected = self._left_product(result) if carried is None else carried
        return Products(left=left, triangle=triangle, projected=projected)

    def _left_product(self, result: Partial) -> Array:
        """W^H A, which has no rows if the sweep was given no W."""
        if result.product is None or result.weight is None:
            return np.empty((0, self.shape[1]))
        self.columns.center_product(result.product, result.weight, result.shift)
        return result.product
