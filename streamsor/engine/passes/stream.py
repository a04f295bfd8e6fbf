"""The matrix as algorithms see it. Each method that reads it is one pass."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from streamsor.common.types import Array, DType
from streamsor.engine.bases.long import Long, Panel, Tall, cross
from streamsor.engine.bases.short import tall_qr
from streamsor.engine.blocks.dense import Columns
from streamsor.engine.blocks.feed import Feed, Tally
from streamsor.engine.columns.survey import Questions
from streamsor.engine.kernels import linalg
from streamsor.engine.kernels.linalg import adjoint
from streamsor.engine.passes import sweep
from streamsor.engine.passes.sweep import Partial, Pass, Task
from streamsor.engine.runtime.job import Job, Verifier
from streamsor.engine.runtime.runner import Work, Worker, joined
from streamsor.engine.runtime.scratch import Shelf


class Products(NamedTuple):
    left: Tall  # Q, where A @ right = Q @ triangle
    triangle: Array
    projected: Array  # Q^H A from `sweep`, W^H A from `both_sides`


@dataclass(frozen=True)
class Geometry:
    runs: list[slice]
    width: int
    block: int
    tile: int
    transposed: bool
    row_bytes: int  # as stored, for the progress bar

    @property
    def weights(self) -> list[int]:
        return [(run.stop - run.start) * self.row_bytes for run in self.runs]


class Stream:
    """A `length` x `width` matrix that a feed delivers block by block."""

    name = "the scratch copy"
    ones = False
    variant = ""  # tells a checkpoint that the passes are no longer those of the first plan
    warm = False  # sweeps start from nearly the right vectors, which allows a cheaper QR

    def __init__(self, job: Job, geometry: Geometry, dtype: DType, feed: Feed):
        self.job, self.geometry, self.dtype, self.feed = job, geometry, dtype, feed
        self.shape = geometry.runs[-1].stop, geometry.width
        self.columns = Columns()
        self.less: tuple[Long, Array] | None = None  # factors whose product is subtracted
        self.label = ""
        self.passes = 0
        self.tally = Tally()  # of the latest pass

    def sweep(self, right: Array) -> Products:
        """A @ right = Q R, and Q^H A."""
        return self._products(*self._long(right, carry=True), right)

    def sweep_beyond(self, right: Array, basis: Tall, known: Array) -> tuple[Products, Array]:
        """A @ right - basis @ known = Q R, and Q^H A; then basis^H Q."""
        left, result = self._long(right, minus=basis @ known, against=basis, carry=True)
        products = self._products(left, result, right)
        pairs = zip(result.crosses, result.turns, strict=True)
        overlap = basis.overlap([[part @ turn for part in parts] for parts, turn in pairs])
        return products, overlap @ products.left.mix

    def multiply(self, right: Array) -> tuple[Tall, Array]:
        """A @ right = Q R."""
        return self._products(*self._long(right), right)[:2]

    def both_sides(self, right: Array, left: Long) -> Products:
        """A @ right = Q R, and left^H A."""
        return self._products(*self._long(right, left=left), right)

    def project(self, left: Long) -> Array:
        """left^H A."""
        return self._product(self._pass(Shelf(), left=left))

    def apply(self, right: Array) -> Tall:
        """A @ right, as it is."""
        return self._long(right, factor=False)[0]

    def gram(self, first: Tall, second: Long) -> Array:
        """first^H second. This reads the two bases, and not A."""
        items = [(first.pieces(i), second.part(i, run)) for i, run in enumerate(first.runs)]
        signature = f"gram {first.shape[1]}"
        return first.overlap(self.job.run(Work(_cross, joined, None, items), signature=signature))

    def compact(self, tall: Tall, *, on_disk: bool = False) -> Tall:
        """`tall` multiplied out into one panel, so that its old panels can go."""
        nbytes = tall.shape[0] * tall.shape[1] * self.dtype.itemsize
        shelf = self.job.shelf(nbytes, on_disk=on_disk)
        items = [tall.part(index, run) for index, run in enumerate(tall.runs)]
        # A result's own copy is the last thing made, and is not worth a checkpoint.
        signature = None if on_disk else f"copy {tall.shape[1]}"
        pieces = self.job.run(Work(_shelve, joined, shelf, items), signature=signature)
        panel = Panel(pieces, [np.eye(tall.shape[1], dtype=self.dtype)] * len(pieces))
        self.job.hold(panel, nbytes, shelf.folder)
        return Tall.of(tall.runs, panel, self.dtype)

    def orthonormalise(self, projected: Array) -> tuple[Array, Array]:
        """projected^H = Q R, for a matrix as wide as A. `projected` is overwritten."""
        if self.warm:
            return linalg.graded_qr(adjoint(projected), overwrite=True)
        return tall_qr(self.job, adjoint(projected))

    def _products(self, left: Tall, result: Partial, right: Array) -> Products:
        triangle, carried = result.triangle, result.carried
        assert triangle is not None
        if self.ones:
            # Drop the column of ones. If the rest are then too few, it goes last, with no weight.
            kept = min(len(triangle), right.shape[1])
            order = np.roll(np.arange(len(triangle)), -1)[:kept]
            triangle[0] = 0
            left, triangle = left @ np.eye(len(triangle))[:, order], triangle[order, 1:]
            if carried is not None:
                carried[0] = 0
                carried = carried[1:] if kept < len(carried) else carried[order]
        return Products(left, triangle, self._product(result) if carried is None else carried)

    def _long(self, right: Array, **how: Any) -> tuple[Tall, Partial]:
        nbytes = self.shape[0] * (right.shape[1] + self.ones) * self.dtype.itemsize
        shelf = self.job.shelf(nbytes)
        result = self._pass(shelf, right=np.ascontiguousarray(right, self.dtype), **how)
        panel = Panel(result.pieces, result.turns)
        self.job.hold(panel, nbytes, shelf.folder)
        return Tall.of(self.geometry.runs, panel, self.dtype), result

    def _product(self, result: Partial) -> Array:
        return np.empty((0, self.shape[1])) if result.product is None else result.product

    def _questions(self) -> Questions | None:
        return None

    def _pass(
        self,
        shelf: Shelf,
        minus: Long | None = None,
        left: Long | None = None,
        against: Tall | None = None,
        **how: Any,
    ) -> Partial:
        shape = self.geometry
        long, short = self.less or (None, None)
        shared = Pass(
            self.name, self.feed, self.dtype, shape.width, shape.tile, shape.transposed,
            self.columns, self.ones, self._questions(), shelf, self.warm, less=short, **how,
        )  # fmt: skip

        def task(index: int, run: slice) -> Task:
            parts = [each.part(index, run) if each else None for each in (minus, left, long)]
            return Task(run, against.pieces(index) if against else (), *parts)

        tasks = [task(index, run) for index, run in enumerate(shape.runs)]
        columns = None if shared.right is None else shared.right.shape[1]
        work = Work(sweep.leaf, sweep.merge, shared, tasks)
        return self.run(work, f"pass {columns} {shared.carry}{self.variant}")

    def run(self, work: Work, signature: str | None, verify: Verifier | None = None) -> Partial:
        """One pass, with one item for each run."""
        weights = self.geometry.weights
        result = self.job.run(work, self.label, weights, signature=signature, verify=verify)
        self.passes += 1
        self.tally = result.tally
        return result


def _cross(shared: None, item: Any, worker: Worker) -> list[list[Array]]:
    pieces, other = item
    return [cross(pieces, other())]


def _shelve(shelf: Shelf, loader: Any, worker: Worker) -> list[Any]:
    return [shelf.put(loader())]
