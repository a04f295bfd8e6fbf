"""Undoes the choice of side. No other file above the engine asks which side was streamed.

Algorithms answer about the streamed matrix A, as long diag(s) short. If the user's matrix X is A's
transpose, then X = short^T diag(s) long^T, and the two factors trade places.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamsor.algorithms.svd.factors import Factors
from streamsor.api import signs
from streamsor.common.lazy_array import LazyArray, Sliceable
from streamsor.common.types import Array, Box, Deferred
from streamsor.engine.bases.inputs import GivenRows
from streamsor.engine.bases.long import LongBasis, LongMatrix, compact, in_memory
from streamsor.engine.passes.plan import SHORT_BASES
from streamsor.engine.passes.stream import Stream
from streamsor.engine.runtime.job import Job
from streamsor.engine.runtime.work import Work, Worker, joined
from streamsor.engine.side import Side
from streamsor.results.parts import with_blank_rows
from streamsor.results.widening import widened

_ALWAYS_IN_MEMORY = 4 * 2**20  # a factor of up to so many bytes is loaded whatever the budget


class Triplets(NamedTuple):
    U: Sliceable
    s: Array
    Vt: Sliceable


def users_triplets(
    a: Stream, factors: Factors, missing: Array | None, *, turned: bool = False
) -> Triplets:
    """An algorithm's factors as those of X, with their signs fixed.

    A stream is `turned` if other methods would stream its other side. Callers then rely on its long
    factor being a NumPy array, so that is loaded wherever it could have been their short one.
    """
    long, short = factors.left, factors.right
    load = _fits(a.job, long) or (turned and SHORT_BASES * long.nbytes <= a.job.resources.memory)
    s = factors.values.astype(np.finfo(a.dtype).dtype)
    if a.plan.side is Side.ROWS:
        Vt = np.ascontiguousarray(short)
        phases = signs.fix_signs(Vt, missing)
        long = long @ np.diag(phases)
        return Triplets(U=in_memory(a.job, long) if load else as_array(a.job, long), s=s, Vt=Vt)
    if load:
        Vt = in_memory(a.job, long).T
        return Triplets(U=short.T * signs.fix_signs(Vt, missing), s=s, Vt=Vt)
    # The right vectors stay in scratch, so each run's task finds its own largest entries.
    items = [long.for_run(run) for run in long.runs]
    pivots = a.job.run(Work(leaf=_pivot_task, merge=joined, shared=None, items=items))
    phases = signs.phases(np.stack(pivots, axis=1))
    in_scratch = compact(a.job, long @ np.diag(phases.conj()), for_result=True)
    stored = _Transposed(basis=in_scratch, missing=missing)
    lazy = LazyArray(long.shape[::-1], a.dtype, stored, axis=1, owner=a.job.scratch)
    return Triplets(U=short.T * phases, s=s, Vt=lazy)


def without_rows(U: Sliceable, blank: Array | None) -> Sliceable:
    """Left vectors with NaN in the rows of these numbers, which counted as zero."""
    if blank is not None and isinstance(U, np.ndarray):
        signs.clear_of(U.T, np.isin(np.arange(len(U)), blank))
    return with_blank_rows(U, blank)


def streamed_factors(a: Stream, triplets: Triplets) -> tuple[LongMatrix, Array]:
    """The other way: the factors of X as a long and a short one, whose product is about A."""
    U, s, Vt = triplets
    long, short = (U, Vt) if a.plan.side is Side.ROWS else (Vt.T, U.T)
    weighted = s[:, None].astype(a.dtype) * np.nan_to_num(np.asarray(short))
    return GivenRows(matrix=long, dtype=a.dtype), weighted


def users_scores(a: Stream, Vt: Sliceable) -> Sliceable:
    """X @ Vt^H, in one pass."""
    if a.plan.side is Side.COLUMNS:
        return a.project(GivenRows(matrix=Vt.T, dtype=a.dtype)).T  # one pass
    right = np.nan_to_num(np.asarray(Vt)).conj().T
    return as_array(a.job, a.apply(right))  # one pass


def krylov_gives_scores(a: Stream) -> bool:
    """Whether Krylov's best triplets have X V = U s, without being asked for that.

    They always have long^H A = s short. If X is A's transpose, then transposing that equation
    gives X V = U s.
    """
    return a.plan.side is Side.COLUMNS


@dataclass(frozen=True, kw_only=True)
class ShortVectors:
    """Vectors on the short side of one stream, kept for a later stream over the same data."""

    side: Side
    vectors: Array

    def among(self, numbers: Array, width: int) -> "ShortVectors":
        """For a stream that has all the user's columns, where ours had those of these numbers."""
        if self.side is Side.COLUMNS:
            return self
        return ShortVectors(side=self.side, vectors=widened(self.vectors, numbers, width, 0))

    def on(self, a: Stream) -> Array | LongMatrix | None:
        """The vectors, which are a long matrix if `a` streams the other side."""
        if a.plan.side is self.side:
            return self.vectors
        return GivenRows(matrix=self.vectors.T, dtype=a.dtype) if len(self.vectors) else None


def as_array(job: Job, basis: LongBasis) -> Sliceable:
    """A NumPy array if it fits the budget, and otherwise an array that stays in scratch."""
    if _fits(job, basis):
        return in_memory(job, basis)
    stored = _Rows(basis=compact(job, basis, for_result=True))
    return LazyArray(basis.shape, basis.dtype, stored, owner=job.scratch)


def _fits(job: Job, basis: LongBasis) -> bool:
    if job.resources.cluster:  # the long basis never passes through the client
        return basis.nbytes == 0
    in_place = basis.reusable is not None
    return in_place or basis.nbytes <= _ALWAYS_IN_MEMORY or job.fits(basis.nbytes)


def _pivot_task(shared: None, rows: Deferred, worker: Worker) -> list[Array]:
    return [signs.pivots(np.ascontiguousarray(rows().T))]


@dataclass(frozen=True, kw_only=True)
class _Rows:
    basis: LongBasis

    def __call__(self, box: Box) -> Array:
        return self.basis.rows(box[0])[:, box[1]]


@dataclass(frozen=True, kw_only=True)
class _Transposed:
    basis: LongBasis
    missing: Array | None

    def __call__(self, box: Box) -> Array:
        vectors, columns = box
        values = (self.basis @ np.eye(self.basis.shape[1])[:, vectors]).rows(columns).T
        if self.missing is not None:
            values[:, self.missing[columns]] = np.nan
        return values
