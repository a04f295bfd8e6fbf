"""Block Krylov SVD: every sweep's bases are kept, and the small problem spans them all.

It holds an orthonormal U, an orthonormal V, and the core H with U^H A = H V^H. The last block
of V has not been multiplied yet. A step subtracts from that product the part in U, which H
gives before the pass, so that a step is one sweep. The answer is the best one inside U, and U
only grows, so no pass can make it worse.
"""

import math
from dataclasses import dataclass

import numpy as np

from streamsor._types import Array, DType
from streamsor.algorithms.accuracy import Target, remainder
from streamsor.algorithms.factors import ONWARD, Factors, missed_norm, starting_matrix
from streamsor.engine import linalg
from streamsor.engine.linalg import adjoint
from streamsor.engine.reader import Reader
from streamsor.engine.short import ShortBasis, times

MOST_BLOCKS = 16  # then it restarts, to bound the small problem and the scratch space
# Once the range is used up, new directions are rounding noise and lie largely in the old ones.
_LEAST_NEW = 0.8
# The estimates below are multiplied by these; scripts/accuracy.py measures how often they hold.
_MISSED_MARGIN = 3.0
_RESIDUAL_MARGIN = 2.5
# In roundings of the largest value: a value below the first is zero, and a residual below the
# second will not shrink further. The third is how much rounding moves the other values.
_ZERO, _STALLED, _BLUR = 16, 2, 0.05


@dataclass(frozen=True)
class Stop:
    passes: int
    tol: float
    # Return triplets for which A V = U s, so that transforming the data gives U s again. They
    # lie in the part of V that has been multiplied, and so are half a step behind the best.
    scores: bool


class _Space:
    def __init__(self, a: Reader, width: int, seed: int):
        self.a, self.right = a, ShortBasis(a.job, a.dtype)
        self.pending, lower = a.orthonormalise(adjoint(starting_matrix(a, width, seed)))
        self.right.append(self.pending)
        self.left, triangle, projected = a.sweep(self.pending)  # one pass
        self.missed = _MISSED_MARGIN * missed_norm(triangle @ lower)
        self.core = self._absorb(projected)
        self.spent = False

    @property
    def multiplied(self) -> int:
        """The columns of V whose products with A lie in U."""
        return self.right.columns - self.pending.shape[1]

    @property
    def exact(self) -> bool:
        """Whether there is nothing left to find."""
        rows, columns = self.a.shape
        full = self.left.shape[1] >= rows - self.a.ones or self.multiplied >= columns
        return full or self.spent or not self.pending.shape[1]

    def step(self) -> None:
        a, known = self.a, self.core[:, -self.pending.shape[1] :]
        (new, _, projected), overlap = a.sweep_beyond(self.pending, self.left, known)  # one pass
        # Rounding leaves some of the old basis in the new one. It is taken out in the small
        # matrices, which is exact because `projected` was formed with the basis as it is.
        scaling, _ = _complement(overlap)
        if not scaling.shape[1]:
            self.spent = True
            return
        rows = self._absorb(projected)
        old = np.pad(self.core, ((0, 0), (0, rows.shape[1] - self.core.shape[1])))
        self.core = np.vstack([old, adjoint(scaling) @ (rows - adjoint(overlap) @ old)])
        keep = np.eye(len(old) + len(rows), len(old))
        mix = np.hstack([keep, np.vstack([-overlap @ scaling, scaling])])
        self.left = self.left.beside(new) @ mix

    def _absorb(self, rows: Array) -> Array:
        """Extend V to span `rows`, by Gram-Schmidt twice over, and return their coordinates."""
        vectors = adjoint(rows)
        coordinates = self.right.remove_from(vectors)
        block, triangle = self.a.orthonormalise(adjoint(vectors))
        again = self.right.remove_from(block)
        scaling, inverse = _complement(again)
        in_place = scaling.shape[1] == block.shape[1]
        self.pending = times(self.a.job, block, scaling, block if in_place else None)
        if scaling.shape[1]:
            self.right.append(self.pending)
        return adjoint(np.vstack([coordinates + again @ triangle, inverse @ triangle]))

    def restart(self, columns: int) -> None:
        """Keep only the best `columns` triplets."""
        turn, values, mix = linalg.small_svd(self.core)
        self.left = self.a.compact(self.left @ turn[:, :columns])
        self.pending = self.right @ adjoint(mix[:columns])
        self.right.clear()
        self.right.append(self.pending)
        self.core = np.diag(values[:columns])

    def residuals(self) -> Array:
        """A^H u - s v, as rows, for the triplets in the part of V that has been multiplied."""
        turn, _, _ = linalg.small_svd(self.core[:, : self.multiplied])
        return adjoint(turn) @ self.core[:, self.multiplied :]


def _complement(overlap: Array) -> tuple[Array, Array]:
    """For orthonormal Q with overlap = B^H Q: T that makes (Q - B overlap) T orthonormal, and T^+.

    Directions that lie largely in B are dropped.
    """
    squares, directions = np.linalg.eigh(np.eye(overlap.shape[1]) - adjoint(overlap) @ overlap)
    lengths, directions = (
        np.sqrt(squares[squares > _LEAST_NEW]),
        directions[:, squares > _LEAST_NEW],
    )
    return directions / lengths, adjoint(directions * lengths)


def _distance(
    space: _Space, values: Array, rank: int, width: int, missed: float, scores: bool
) -> float:
    """Estimate how far, relatively, the leading values still are from the true ones."""
    rounding = linalg.epsilon(space.a.dtype) * values[0]
    leading = values[:rank][values[:rank] > _ZERO * rounding]
    if space.exact or not len(leading):
        return 0.0
    # What lies outside the basis can add at most its own norm to a value, in squares.
    hidden = len(leading) < rank and missed > 4 * _ZERO * rounding
    bound = math.inf if hidden else math.hypot(1, missed / leading[-1]) - 1
    if len(space.left.panels) == 1:
        # It also bounds how far A V is from U s.
        return max(bound, missed / linalg.norm(leading)) if scores else bound
    # A residual r leaves a value within r, and within about r^2 / gap of the values that lie
    # beyond the block. Extrapolating from the last changes instead is fooled by plateaus.
    residuals = np.linalg.norm(space.residuals()[: len(leading)] / leading[:, None], axis=1)
    residuals[residuals < _STALLED * rounding / leading] = 0
    beyond = (values[min(max(width - 1, rank), len(values) - 1)] / leading) ** 2
    gains = np.minimum(1, residuals / 2 * (1 if scores else beyond) / np.maximum(1 - beyond, 1e-30))
    return min(bound, _RESIDUAL_MARGIN * float(np.max(residuals * gains)))


def _resolution(values: Array, dtype: DType) -> float:
    """The finest tolerance that the working precision can meet for the non-zero `values`."""
    epsilon = linalg.epsilon(dtype)
    leading = values[values > _ZERO * epsilon * values[0]]
    return epsilon * max(8, _BLUR * float(leading[0] / leading[-1])) if len(leading) else 0.0


def krylov_svd(
    a: Reader, target: Target, width: int, stop: Stop, oversample: int, seed: int
) -> Factors:
    """Sweep until the leading values are within `stop.tol`, or the passes are spent."""
    space = _Space(a, width, seed)
    while True:
        behind = stop.scores and len(space.left.panels) > 1 and not space.exact
        core = space.core[:, : space.multiplied] if behind else space.core
        values = np.linalg.svdvals(core)
        missed = 0.0 if space.exact else remainder(a, values, space.missed)
        rank = target.rank(a, values, missed)
        distance = _distance(space, values, rank, width, missed, stop.scores)
        settled = space.exact or (stop.tol > 0 and distance <= stop.tol)
        if settled or a.passes >= stop.passes:
            break
        # A rank that comes from a target only falls, and the block can narrow with it.
        narrower = rank + oversample if 2 * (rank + oversample) <= width else width
        if narrower < width or len(space.left.panels) >= MOST_BLOCKS:
            space.restart(width := narrower)
        space.step()

    turn, values, mix = linalg.small_svd(core if settled else space.core)
    missed = 0.0 if space.exact else remainder(a, values, space.missed)
    weights = np.pad(mix[: rank + ONWARD], ((0, 0), (0, space.right.columns - mix.shape[1])))
    vectors = adjoint(space.right @ adjoint(weights))
    space.right.clear()
    resolved = not stop.tol or _resolution(values[:rank], a.dtype) <= stop.tol
    converged = distance <= stop.tol and resolved
    return Factors(
        space.left @ turn[:, :rank], values[:rank], vectors[:rank], values[rank:], vectors[rank:],
        missed=missed, converged=converged, reached=target.reached(a, values, missed),
    )  # fmt: skip
