"""When block Krylov may stop: how far its values and vectors still are from the true ones.

Watching how much the values change from pass to pass is not enough, because they can rest on a
plateau and then rise again. The rule takes the smaller of two estimates instead. Below, U is the
left basis, s is a singular value of U^H A, and sigma >= s is the true value of the same rank.

**From what the basis misses.** With P = U U^H,

    A^H A = (P A)^H (P A) + E^H E,    where E = (I - P) A.

By Weyl's inequality, sigma^2 <= s^2 + |E|^2. So, given a bound `missed` on |E|,

    sigma / s - 1  <=  sqrt(1 + (missed / s)^2) - 1,

which is largest for the last value that is asked for. This is enough, even after one pass, if A is
close to a matrix of low rank. The square of `missed` comes from the norms, as |A|^2 - sum(s^2).
Where that is lost in rounding, a leave-one-out estimate from the random start takes its place.

**From the residuals.** This is used only from the second pass on, since one pass understates the
values, and with them b below. The part of V that has been multiplied gives triplets with A v = s u
exactly, and A^H u = s v + r. The core holds r, so it costs no pass. Then

    A^H A v - s^2 v = s r,

so v is nearly an eigenvector of A^H A. Write rho = |r| / s. Some true value lies within rho of s,
relatively, and with a gap much more can be said. The error of v lies mostly along singular vectors
that the search has not caught. A pass of l vectors catches about the first l, so the l-th value, b,
is taken as a ceiling on the values of the rest. Write beta = (b / s)^2. By the theorems of Davis
and Kahan, and of Kato and Temple,

    the angle between v and the true vector  <=  rho / (1 - beta)
    sigma / s - 1                            <=  rho * angle / 2,  to first order.

The best triplets use the pending vectors as well, and so are one product ahead of those. That
product shrinks the angle by b / s, and the value's error by beta.

After a learning pass, the residuals count only together with `latecomers.py`.

These are estimates and not proofs, because b is itself an estimate and `missed` may be one. They
therefore carry margins, and `scripts/accuracy.py` measures how often "converged" is then true.
"""

import math
from dataclasses import dataclass

import numpy as np

from streamsor.algorithms.svd.krylov.latecomers import rising
from streamsor.algorithms.svd.krylov.resolution import ZERO
from streamsor.algorithms.svd.krylov.space import KrylovSpace
from streamsor.common.types import Array
from streamsor.engine.kernels import linalg

_RESIDUAL_MARGIN = 2.5
_STALLED = 2  # a residual below this many roundings of the largest value will shrink no further
# If the basis misses more of A than this many roundings, a true value could lie in what it misses.
# A value that comes out as zero is then not trusted.
_HIDDEN = 4 * ZERO
_VECTOR_ANGLE = 1e-7  # vectors within this angle of the true ones count as accurate


@dataclass(frozen=True, kw_only=True)
class Distance:
    values: float  # the largest relative error of a leading value
    angle: float  # the largest angle between a leading vector and the true one
    each: Array | None = None  # each leading value's error by its residual, once that is known
    angles: Array | None = None  # and the same for each leading vector


@dataclass(frozen=True, kw_only=True)
class StoppingRule:
    passes: int  # the most that may be made
    tol: float  # for the values; with 0, all the passes are spent
    resolution: float  # the working precision must be able to tell the values to this
    # Ask for triplets with A V = U s, so that transforming the data gives U s again. Those lie in
    # the part of V that has been multiplied, and so are one product behind the best.
    scores: bool
    vector_passes: int  # until this many passes are made, the vectors must be accurate as well
    vector_angle: float | None = None  # how accurate, if not as usual

    def values_settled(self, space: KrylovSpace, distance: Distance) -> bool:
        return space.exact or (self.tol > 0 and distance.values <= self.tol)

    def is_met(self, space: KrylovSpace, distance: Distance) -> bool:
        angle = self.vector_angle or _VECTOR_ANGLE
        vectors_settled = distance.angle <= angle or space.a.passes >= self.vector_passes
        return space.exact or (self.values_settled(space, distance) and vectors_settled)

    def distance(self, space: KrylovSpace, values: Array, rank: int, missed: float) -> Distance:
        """How far the first `rank` of `values` still are from the truth, and their vectors."""
        rounding = linalg.epsilon(space.a.dtype) * values[0]
        leading = values[:rank][values[:rank] > ZERO * rounding]
        if space.exact or not len(leading):
            return Distance(values=0.0, angle=0.0)

        hidden = len(leading) < rank and missed > _HIDDEN * rounding
        from_missed = math.inf if hidden else math.hypot(1, missed / leading[-1]) - 1
        if not space.tested:
            if self.scores:  # A V - U s = E V, so `missed` bounds that too
                from_missed = max(from_missed, missed / linalg.norm(leading))
            # Only the residuals can vouch for the vectors, and they are not used yet.
            return Distance(values=from_missed, angle=math.inf)

        rho = np.linalg.norm(space.residuals()[: len(leading)] / leading[:, None], axis=1)
        rho[rho < _STALLED * rounding / leading] = 0
        caught = space.vectors
        if space.latecomers and space.depth == 2:  # the probes have not caught anything yet
            caught = space.latecomers.learned
        beta = (values[min(max(caught - 1, rank), len(values) - 1)] / leading) ** 2
        angles = rho / np.maximum(1 - beta, 1e-30)
        # Where there is no gap, the error is still at most rho.
        gains = np.minimum(1, angles / 2 * (1 if self.scores else beta))
        errors = _RESIDUAL_MARGIN * rho * gains
        error = float(errors.max())
        if space.latecomers and error <= self.tol:  # before that, they cannot change a decision
            error = max(error, self._lateness(space, len(leading)))
        return Distance(
            values=min(from_missed, error), angle=float(angles.max()), each=errors, angles=angles
        )

    def waits(self, space: KrylovSpace, distance: Distance) -> bool:
        """Whether a direction that the learning pass has missed may still be on its way."""
        if space.latecomers is None or not self.tol:
            return False
        return distance.each is None or self._lateness(space, len(distance.each)) > self.tol

    def _lateness(self, space: KrylovSpace, rank: int) -> float:
        assert space.latecomers
        newness, best = space.newness(), space.values()
        return max(
            space.latecomers.unseen(best, rank, self.resolution), rising(best, newness, rank)
        )
