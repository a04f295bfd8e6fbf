"""The long basis. It has a row for each streamed row, and is held in pieces, one for each run."""

import bisect
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np

from streamsor.common.types import Array, Deferred, DType, overlap, precise, shifted
from streamsor.engine.disk.filed import Shelf, Shelved, load
from streamsor.engine.kernels.linalg import adjoint, row_strips
from streamsor.engine.kernels.products import multiply
from streamsor.engine.runtime.job import Job
from streamsor.engine.runtime.work import Work, Worker, joined

_STRIP_BYTES = 2**18
_Terms = list[tuple[Shelved, Array]]


class LongMatrix(Protocol):
    """Any matrix with a row for each streamed row: a `LongBasis`, or one from `inputs.py`."""

    def for_run(self, run: slice) -> Deferred:
        """These rows, to be made by their task. Only what they need travels with the task."""
        ...


@dataclass(eq=False, kw_only=True)
class _Pieces:
    """What one sweep left behind. Its rows in run i are shelved[i] @ turns[i].

    The turns are the small Q factors of the tree of merges, multiplied down to each leaf.
    """

    shelved: list[Shelved]
    turns: list[Array]
    whole: Array | None = None  # the array whose rows the pieces are, if they were made in one


@dataclass(frozen=True, kw_only=True)
class LongBasis:
    """The pieces of several sweeps side by side, times the small matrix `mix`.

    Arithmetic on it changes only `mix`, so it costs nothing until rows are asked for.
    """

    runs: list[slice]
    sweeps: tuple[_Pieces, ...]
    mix: Array
    dtype: DType

    @classmethod
    def of(
        cls,
        runs: list[slice],
        pieces: list[Shelved],
        turns: list[Array],
        dtype: DType,
        whole: Array | None = None,
    ) -> "LongBasis":
        sweep = _Pieces(shelved=pieces, turns=turns, whole=whole)
        return cls(runs=runs, sweeps=(sweep,), mix=np.eye(turns[0].shape[1]), dtype=dtype)

    def hold(self, job: Job, nbytes: int, shelf: Shelf) -> None:
        """Keep the latest pieces on `shelf` for as long as any basis is made from them."""
        job.hold(self.sweeps[-1], nbytes, shelf.folder)

    @property
    def shape(self) -> tuple[int, int]:
        return self.runs[-1].stop, self.mix.shape[1]

    @property
    def nbytes(self) -> int:
        """Its size once it is multiplied out."""
        return self.shape[0] * self.shape[1] * self.dtype.itemsize

    @property
    def reusable(self) -> Array | None:
        """The array that holds the pieces, if it can hold the basis in their place."""
        whole = self.sweeps[0].whole if len(self.sweeps) == 1 else None
        return whole if whole is not None and whole.shape == self.shape else None

    def __matmul__(self, weights: Array) -> "LongBasis":
        return replace(self, mix=self.mix @ weights)

    def beside(self, other: "LongBasis") -> "LongBasis":
        """The columns of this basis, followed by those of `other`."""
        (rows, columns), more = self.mix.shape, other.mix.shape
        mix = np.zeros((rows + more[0], columns + more[1]), np.result_type(self.mix, other.mix))
        mix[:rows, :columns] = self.mix
        mix[rows:, columns:] = other.mix
        return replace(self, sweeps=self.sweeps + other.sweeps, mix=mix)

    def pieces(self, run: slice) -> list[Shelved]:
        """Each sweep's piece for this run."""
        index = self._run_holding(run.start)
        return [sweep.shelved[index] for sweep in self.sweeps]

    def overlap(self, crosses: list[list[Array]]) -> Array:
        """self^H X, given `cross(self.pieces(run), X[run])` for each run."""
        blocks = [
            sum(
                adjoint(turn).astype(precise(self.dtype)) @ parts[number]
                for turn, parts in zip(sweep.turns, crosses, strict=True)
            )
            for number, sweep in enumerate(self.sweeps)
        ]
        return adjoint(self.mix) @ np.concatenate(blocks)

    def for_run(self, run: slice) -> Deferred:
        return partial(_sum_of_terms, self._terms(self._run_holding(run.start)))

    def rows(self, wanted: slice) -> Array:
        """Any consecutive rows, multiplied out here and now."""
        return self.for_rows(wanted)()

    def fill(self, run: slice, out: Array) -> None:
        """Multiply out the rows of one run into `out`."""
        terms = self._terms(self._run_holding(run.start))
        if self.reusable is None:
            _sum_of_terms(terms, out=out)
            return
        for rows in row_strips(out, _STRIP_BYTES):
            out[rows] = _sum_of_terms(terms, rows)

    def for_rows(self, wanted: slice) -> Deferred:
        """Like `for_run`, for rows that need not be one run."""
        first, parts = self._run_holding(wanted.start), []
        for index, run in enumerate(self.runs[first:], first):
            if run.start >= wanted.stop:
                break
            parts.append((self._terms(index), shifted(overlap(run, wanted), run.start)))
        return partial(_stacked, parts, (wanted.stop - wanted.start, self.shape[1]), self.dtype)

    def _run_holding(self, row: int) -> int:
        return bisect.bisect_right(self.runs, row, key=lambda run: run.stop)

    def _terms(self, index: int) -> _Terms:
        """Pairs of a piece and its weights, whose products add up to the rows of this run."""
        edges = np.cumsum([sweep.turns[0].shape[1] for sweep in self.sweeps])[:-1]
        return [
            (sweep.shelved[index], (sweep.turns[index] @ share).astype(self.dtype))
            for sweep, share in zip(self.sweeps, np.split(self.mix, edges), strict=True)
        ]


def cross(pieces: Sequence[Shelved], values: Array) -> list[Array]:
    """piece^H @ values, for each piece."""
    return [multiply(adjoint(load(piece)), values) for piece in pieces]


def gram(job: Job, first: LongBasis, second: LongMatrix) -> Array:
    """first^H second. This reads the two matrices and not the data, so it is no pass."""
    items = [(first.pieces(run), second.for_run(run)) for run in first.runs]
    work = Work(leaf=_cross_task, merge=joined, shared=None, items=items)
    return first.overlap(job.run(work, signature=f"gram {first.shape[1]}"))


def compact(job: Job, basis: LongBasis, *, for_result: bool = False) -> LongBasis:
    """`basis` multiplied out into one piece for each run, so that its old pieces can go.

    A result's basis goes to scratch, and outlives the job. It is the last thing that is made, so
    no checkpoint records it.
    """
    shelf = job.shelf(basis.nbytes, on_disk=for_result)
    items = [basis.for_run(run) for run in basis.runs]
    work = Work(leaf=_shelve_task, merge=joined, shared=shelf, items=items)
    pieces = job.run(work, signature=None if for_result else f"copy {basis.shape[1]}")
    turns = [np.eye(basis.shape[1], dtype=basis.dtype)] * len(pieces)
    compacted = LongBasis.of(basis.runs, pieces, turns, basis.dtype)
    compacted.hold(job, basis.nbytes, shelf)
    if for_result and shelf.folder:
        job.retained.add(shelf.folder)
    return compacted


def in_memory(job: Job, basis: LongBasis) -> Array:
    """`basis` multiplied out into one array. If it is `reusable`, it cannot be used afterwards."""
    if (out := basis.reusable) is None:
        out = np.empty(basis.shape, basis.dtype)
        job.hold(out, out.nbytes)
    if out.size:
        job.runner.map(lambda run: basis.fill(run, out[run]), basis.runs)
    return out


def recut(job: Job, basis: LongBasis, runs: list[slice], shelf: Shelf) -> list[Shelved]:
    """`basis` multiplied out into one piece for each of some other runs."""
    items = [basis.for_rows(run) for run in runs]
    return job.run(Work(leaf=_shelve_task, merge=joined, shared=shelf, items=items))


def _stacked(parts: list[tuple[_Terms, slice]], shape: tuple[int, int], dtype: DType) -> Array:
    out, done = np.empty(shape, dtype), 0
    for terms, rows in parts:
        _sum_of_terms(terms, rows, out[done : (done := done + rows.stop - rows.start)])
    return out


def _sum_of_terms(terms: _Terms, rows: slice | None = None, out: Array | None = None) -> Array:
    (piece, weights), *others = terms
    total = multiply(load(piece, rows), weights, out)
    for piece, weights in others:
        multiply(load(piece, rows), weights, total, add=True)
    return total


def _cross_task(
    shared: None, item: tuple[list[Shelved], Deferred], worker: Worker
) -> list[list[Array]]:
    pieces, rows = item
    return [cross(pieces, rows())]


def _shelve_task(shelf: Shelf, rows: Deferred, worker: Worker) -> list[Shelved]:
    return [shelf.put(rows())]
