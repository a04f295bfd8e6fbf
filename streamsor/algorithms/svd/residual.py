"""The true error of a factorisation, measured in one pass over A - long @ short."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamsor.algorithms.svd.factors import starting_matrix
from streamsor.common.types import Array, shifted
from streamsor.engine.bases.long import LongMatrix
from streamsor.engine.blocks.adjustment import Adjustment
from streamsor.engine.blocks.block import ALL, Block, BlockForm
from streamsor.engine.blocks.feed import Feed, Tally
from streamsor.engine.blocks.sparse import SparseBlock
from streamsor.engine.kernels.linalg import adjoint
from streamsor.engine.passes.stream import Stream
from streamsor.engine.runtime.work import Worker

_SEED = (0, 3)  # a fit's own vectors come from other seeds, so these are independent of them
_ORDINARY = 1e-100, 1e100  # the squares of norms between these are safe to add


class Norms(NamedTuple):
    frobenius: float
    spectral: float  # a lower bound


def measure(
    a: Stream,
    long: LongMatrix,
    short: Array,
    guess: Array | LongMatrix | None,
    vectors: int,
    *,
    gaps: bool = False,
) -> Norms:
    """The norms of E = A - long @ short. From here on, `a` streams E.

    The spectral norm is sharp if `guess` comes near E's leading singular vector. It holds right
    vectors as rows, or is an orthonormal long matrix. With `gaps`, E is zero wherever A is NaN.
    """
    a.feed = _ResidualFeed(inner=a.feed, long=long, short=short, gaps=gaps)
    right = starting_matrix(a, vectors, _SEED)
    if isinstance(guess, np.ndarray):
        right[:, : len(guess)] = adjoint(guess[:vectors])
    if guess is None or isinstance(guess, np.ndarray):
        seen: Sequence[Array] = [a.sweep(right).projected]  # one pass
    else:
        seen = a.project_twice(right, guess)  # one pass
    spectral = max(np.linalg.svdvals(a.orthonormalise(each)[1])[0] for each in seen)
    return Norms(frobenius=a.norm, spectral=float(spectral))


@dataclass(frozen=True, kw_only=True)
class _ResidualFeed:
    inner: Feed
    long: LongMatrix
    short: Array
    gaps: bool

    def blocks(self, run: slice, form: BlockForm, worker: Worker, tally: Tally) -> Iterator[Block]:
        long = self.long.for_run(run)()
        for block in self.inner.blocks(run, form, worker, tally):
            kind = _SparseResidualBlock if isinstance(block, SparseBlock) else _ResidualBlock
            kind = _GappedResidualBlock if self.gaps else kind
            yield kind(block, long[shifted(block.rows, run.start)], self.short)


class _ResidualBlock(Block):
    """A block less its share of the product, which must be zero in any missing column."""

    def __init__(self, inner: Block, long: Array, short: Array):
        super().__init__(inner.rows, inner.form, inner.buffers)
        self._inner = inner
        self._long = long
        self._short = short

    def stored(self, rows: slice | Array = ALL, columns: slice | Array = ALL) -> Array:
        return self._inner.stored(rows, columns)

    def converted(self, columns: slice) -> Array:
        strip = super().converted(columns)
        strip -= self._long @ self._short[:, columns]
        return strip


class _GappedResidualBlock(_ResidualBlock):
    def converted(self, columns: slice) -> Array:
        strip = super().converted(columns)
        np.copyto(strip, 0, where=np.isnan(strip))
        return strip

    def first_not_finite(self, lines: Array, places: Array) -> tuple[int, int, complex] | None:
        """Only infinity is refused."""
        found = np.argwhere(np.isinf(self.stored()) & ~places & ~lines[:, None])
        return (int(found[0, 0]), int(found[0, 1]), math.inf) if len(found) else None


class _SparseResidualBlock(_ResidualBlock):
    """The block and the product are multiplied apart, since their difference is dense."""

    def adjust(self, adjustment: Adjustment, *, blank: Array | None = None) -> None:
        super().adjust(adjustment, blank=blank)
        self._inner.adjust(adjustment, blank=blank)

    def times(self, right: Array, out: Array, *, measure: bool) -> float:
        own = self._inner.times(right, out, measure=measure)
        out -= self._long @ (self._short @ right)
        if not (measure and math.isfinite(own)):
            return own
        squares = float(self._inner.misfits(self._long, self._short).sum())
        # The strips' norm is safe from overflow and underflow.
        return math.sqrt(squares) if _ORDINARY[0] < own < _ORDINARY[1] or not own else self.norm()

    def add_projections(self, pairs: list[tuple[Array, Array]]) -> None:
        self._inner.add_projections(pairs)
        for left, out in pairs:
            out -= self._short.T @ (self._long.T @ left)
