"""Block Krylov SVD: every sweep's bases are kept, and the small problem spans them all.

It holds an orthonormal U, an orthonormal V, and the core H with U^H A = H V^H. The last block
of V has not been multiplied yet. A step subtracts from that product the part in U, which H
gives before the pass, so that a step is one sweep. The answer is the best one inside U, and U
only grows, so no pass can make it worse.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from streamsor.algorithms.svd.accuracy import Target, remainder
from streamsor.algorithms.svd.factors import ONWARD, Factors, missed_norm, starting_matrix
from streamsor.algorithms.svd.resolution import ZERO, Resolution, sample_size
from streamsor.common.types import Array, DType
from streamsor.engine.bases.short import ShortBasis, times
from streamsor.engine.kernels import linalg
from streamsor.engine.kernels.linalg import adjoint
from streamsor.engine.passes.reader import Reader

MOST_BLOCKS = 16  # then it restarts, to bound the small problem and the scratch space
# Once the range is used up, new directions are rounding noise and lie largely in the old ones.
_LEAST_NEW = 0.8
# The estimates below are multiplied by these; scripts/accuracy.py measures how often they hold.
_MISSED_MARGIN = 3.0
_RESIDUAL_MARGIN = 2.5
_STALLED = 2  # roundings of the largest value: a residual below this will not shrink further
_VECTOR_ANGLE = 1e-7

# Asks for the next passes to be made with this many columns, in this precision. False if refused.
Replan = Callable[[int, DType], bool]


@dataclass(frozen=True)
class Stop:
    passes: int
    tol: float
    resolution: float  # the working precision must be able to tell the values to this
    # Return triplets for which A V = U s, so that transforming the data gives U s again. They
    # lie in the part of V that has been multiplied, and so are half a step behind the best.
    scores: bool
    vector_passes: int  # until this many passes are made, the vectors must be accurate as well


class _Space:
    def __init__(self, a: Reader, width: int, seed: int, known: Array | None = None):
        """It starts from Gaussian vectors, after any `known` ones."""
        self.a, self.dtype, self.width = a, a.dtype, width
        self.right = ShortBasis(a.job, a.dtype)
        start, given = starting_matrix(a, width, seed), 0 if known is None else known.shape[1]
        if known is not None:
            start[:, :given] = known
        self.pending, lower = a.orthonormalise(adjoint(start))
        del start
        self.right.append(self.pending)
        a.keep_sample(sample_size(width))
        self.left, triangle, projected = a.sweep(self.pending)  # one pass
        tested = (triangle @ lower)[given:, given:]
        self.missed = _MISSED_MARGIN * missed_norm(tested) if tested.size else math.inf
        self.resolution = Resolution(a, triangle, projected)
        self.restarted = False
        self.core = self._absorb(projected)
        self.spent = False

    @property
    def multiplied(self) -> int:
        """The columns of V whose products with A lie in U."""
        return self.right.columns - self.pending.shape[1]

    @property
    def full(self) -> bool:
        """Whether one of the bases spans its whole side."""
        rows, columns = self.a.shape
        return self.left.shape[1] >= rows - self.a.ones or self.multiplied >= columns

    @property
    def exact(self) -> bool:
        """Whether the bases are invariant under A, so that a further step would add nothing."""
        return self.full or self.spent or not self.pending.shape[1]

    def outside(self, values: Array) -> float:
        """A bound on the norm of the part of A outside the triplets with these values."""
        if self.full:
            return 0.0
        # An invariant subspace need not be the whole range. It lacks what a restart gave up,
        # and of a repeated value it holds only as many copies as a block has columns.
        blur = ZERO * linalg.epsilon(self.a.dtype) * values[0]
        lasts = values[self.width - 1 :]
        repeated = (lasts > blur) & (values[: len(lasts)] - lasts < blur)
        whole = self.exact and not (self.restarted or repeated.any())
        return remainder(self.a, values, 0.0 if whole else self.missed)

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
        self.missed = math.hypot(self.missed, linalg.norm(values[columns:]))
        self.width, self.restarted = columns, True

    def best(self, columns: int) -> Array:
        """Up to so many of the leading right vectors, as far as rounding has left them alone."""
        _, values, mix = linalg.small_svd(self.core)
        sound = np.count_nonzero(values > ZERO * linalg.epsilon(self.dtype) * values[0])
        return self.right @ adjoint(mix[: min(columns, int(sound))])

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


def _distances(
    space: _Space, values: Array, rank: int, missed: float, scores: bool
) -> tuple[float, float]:
    """Estimate how far the leading values still are from the true ones, and the vectors.

    The first is a relative error, and the second an angle.
    """
    rounding = linalg.epsilon(space.a.dtype) * values[0]
    leading = values[:rank][values[:rank] > ZERO * rounding]
    if space.exact or not len(leading):
        return 0.0, 0.0
    # What lies outside the basis can add at most its own norm to a value, in squares.
    hidden = len(leading) < rank and missed > 4 * ZERO * rounding
    bound = math.inf if hidden else math.hypot(1, missed / leading[-1]) - 1
    if len(space.left.panels) == 1:
        # It also bounds how far A V is from U s. Only a residual can vouch for the vectors.
        distance = max(bound, missed / linalg.norm(leading)) if scores else bound
        return distance, math.inf
    # A residual r leaves a value within r, and within about r^2 / gap of the values that lie
    # beyond the block. Extrapolating from the last changes instead is fooled by plateaus.
    residuals = np.linalg.norm(space.residuals()[: len(leading)] / leading[:, None], axis=1)
    residuals[residuals < _STALLED * rounding / leading] = 0
    beyond = (values[min(max(space.width - 1, rank), len(values) - 1)] / leading) ** 2
    angles = residuals / np.maximum(1 - beyond, 1e-30)
    gains = np.minimum(1, angles / 2 * (1 if scores else beyond))
    return min(bound, _RESIDUAL_MARGIN * float(np.max(residuals * gains))), float(angles.max())


def krylov_svd(
    a: Reader, target: Target, width: int, stop: Stop, oversample: int, seed: int, replan: Replan
) -> Factors:
    """Sweep until the leading values are within `stop.tol`, or the passes are spent.

    Where single precision cannot tell the values, or the block is too narrow for the target,
    it asks `replan` for more and starts again from its best vectors.
    """
    space = _Space(a, width, seed)
    while True:
        behind = stop.scores and len(space.left.panels) > 1 and not space.exact
        core = space.core[:, : space.multiplied] if behind else space.core
        values = np.linalg.svdvals(core)
        missed = space.outside(values)
        rank, reached = target.rank(a, values, missed), target.reached(a, values, missed)
        resolved = space.resolution.holds(values[:rank], stop.resolution)
        distance, angle = _distances(space, values, rank, missed, stop.scores)
        settled = space.exact or (stop.tol > 0 and distance <= stop.tol)
        if a.passes >= stop.passes:
            break

        dtype, most = a.dtype, target.most
        if not resolved or (not reached and target.too_fine(a)):
            dtype = np.result_type(dtype, np.float64)
        # A single pass understates the values, so it takes two to see that a cap is too low.
        if target.may_grow and not reached and (settled or len(space.left.panels) > 1):
            most = target.next_guess(a, values, missed)
        if (dtype, most) != (a.dtype, target.most):
            width = min(most + oversample, *a.shape)
            if replan(width, dtype):
                known, target = space.best(rank), replace(target, most=most)
                space.right.clear()
                del space  # so that its bases give way to the new ones
                space = _Space(a, width, seed, known)
                continue

        if space.exact or (settled and (angle <= _VECTOR_ANGLE or a.passes >= stop.vector_passes)):
            break
        # Later passes only lower the rank that a target needs, so the block can narrow with it.
        width = rank + oversample if 2 * (rank + oversample) <= space.width else space.width
        if width < space.width or len(space.left.panels) >= MOST_BLOCKS:
            space.restart(width)
        space.step()

    turn, values, mix = linalg.small_svd(core if settled else space.core)
    missed = space.outside(values)
    weights = np.pad(mix[: rank + ONWARD], ((0, 0), (0, space.right.columns - mix.shape[1])))
    vectors = adjoint(space.right @ adjoint(weights))
    space.right.clear()
    return Factors(
        left=space.left @ turn[:, :rank],
        values=values[:rank],
        right=vectors[:rank],
        beyond=values[rank:],
        onward=vectors[rank:],
        missed=missed,
        converged=distance <= stop.tol,
        reached=target.reached(a, values, missed),
        resolved=resolved,
        gives_scores=a.view.transposed or space.exact or (behind and settled),
    )
