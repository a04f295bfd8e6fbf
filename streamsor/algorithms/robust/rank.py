"""How many singular values robust PCA keeps, and how many it computes to find that out.

The automatic rank has one rule. L keeps every value above its threshold, as the convex problem
says, until that falling threshold reaches the noise. Data without noise never get there. At that
moment the rank is fixed for good: L keeps the components that are strong beside the noise, and
any weaker ones that a clear gap parts from the tail. The tail is noise, and faint ghosts of the
foreground.
"""

import math

import numpy as np

from streamsor.algorithms.svd.factors import Schedule
from streamsor.algorithms.svd.sor import sor_svd
from streamsor.common.types import Array
from streamsor.engine.kernels import linalg
from streamsor.engine.passes.stream import Stream

FIRST_VECTORS = 16  # of the first sketch
EXACT_NUCLEAR_WIDTH = 512  # up to this short side, the paper's rule gets all the singular values
# The thresholds have reached the noise when the state's median entry is this share of the
# threshold that S has at the usual lambda. The share stays below 0.6 while S is sparse, and passes
# 1 once most entries count as outliers, as noise does.
_IN_NOISE = 0.65
# A component is "strong" if its root mean square entry is this share of the noise's deviation.
# Ghosts of the foreground stay below that.
_STRONG = 0.3
_CLEAR_GAP = 2.0  # a value this many times the next one stands apart from the tail
_HEAVY = 0.7  # the most energy that the tail may hold, as a share of the noise's
# The singular values of noise stay below this many times the threshold of L, whatever the shape.
_ABOVE_NOISE = 1.5
_FLAT = 0.55  # a first sketch whose values stay above this share of the largest is too narrow


def noise_level(state: Array, shape: tuple[int, int], mu: float) -> float:
    """A number that passes 1 when the thresholds have fallen to the noise. `state` is a sample."""
    if not len(state):
        return 0.0
    sizes = np.abs(state)
    sizes.partition(middle := len(sizes) // 2)
    return float(sizes[middle]) * mu * math.sqrt(max(shape)) / _IN_NOISE


def rank_above_noise(values: Array, threshold: float, noise: float) -> int:
    """The rank to fix. `noise` is the Frobenius norm of the noise.

    The tail that is left out holds less energy than the noise, so that many weak components
    that are strong together survive.
    """
    kept = np.maximum(values - threshold, 0)
    # Noise passes the threshold too, by up to this much.
    by_noise = (_ABOVE_NOISE - 1) * threshold
    gaps = np.flatnonzero(kept[:-1] > _CLEAR_GAP * np.maximum(kept[1:], by_noise))
    sizes = kept[kept > _CLEAR_GAP * by_noise] / noise
    strong = np.count_nonzero(sizes > _STRONG)
    heavy = np.count_nonzero(np.cumsum(sizes[::-1] ** 2) > _HEAVY)
    return int(max(strong, heavy, gaps[-1] + 1 if len(gaps) else 0))


class Sketch:
    """How many vectors each iteration's SVD has. Their number has to stay ahead of the rank.

    `cap` is the user's cap on the rank, and `fixed` the rank that the paper's rule has chosen.
    """

    def __init__(
        self,
        *,
        schedule: Schedule,
        cap: int | None,
        fixed: int | None,
        short_side: int,
        most_vectors: int,
    ):
        self._paper = schedule == "paper"
        self._fixed = fixed
        self._short_side = short_side
        self._most_vectors = most_vectors
        self._cap = min(cap or short_side, fixed or short_side, short_side)
        self._rank = 0
        self.behind = False  # strong values fill the sketch, so what it misses is not noise
        self.cramped = False  # the sketch is full, and the budget allows no wider one
        self.vectors = self._allowed(2 * cap if self._paper and cap else FIRST_VECTORS)

    def _allowed(self, vectors: int) -> int:
        # The processor multiplies 8 columns at a time, so vectors are added in eights.
        most = 2 * self._cap if self._paper else 8 * math.ceil((self._cap + 2) / 8)
        most = self._fixed or most
        return max(1, min(self._fixed or vectors, most, self._short_side, self._most_vectors))

    def lower_cap(self, cap: int) -> None:
        self._cap = min(self._cap, cap)

    def widen(self, values: Array, *, refined: bool) -> bool:
        """Widen a first sketch that does not reach well below s_1, and say whether it grew.

        A `refined` sketch has had an earlier sweep, though only for its leading half.
        """
        flat = values[len(values) // 2 if refined else -1] > _FLAT * values[0]
        vectors = self.vectors
        self.vectors = self._allowed(vectors * (2 if refined else 4)) if flat else vectors
        return self.vectors > vectors

    def rank(self, values: Array, mu: float, *, near_noise: bool) -> int:
        """How many values to keep. This also sets the number of vectors for the next SVD.

        With `near_noise` the rank is about to be fixed, so weak values do not widen the sketch.
        """
        vectors = len(values)
        above = int(np.count_nonzero(values > 1 / mu))
        previous, rank = self._rank, min(above, self._cap)
        self._rank = rank
        # A sketch understates its trailing values. So it counts as filled even if the last eighth
        # of them, or the last two, are below the threshold.
        filled = above >= vectors - max(2, vectors // 8)
        # This asks whether the first value that is not kept is more than noise could give.
        strong = float(values[min(rank, vectors - 1)]) * mu > _ABOVE_NOISE
        if near_noise and not strong:
            wanted = vectors
        elif filled:  # the true rank may be far higher, so the sketch doubles or triples
            wanted = vectors * (3 if strong else 2)
        else:
            # The sketch keeps some spare vectors: the paper's as many again, and ours an eighth but
            # at least 4. It also allows for the rank to grow twice as much as it just did.
            ours = 8 * math.ceil((rank + max(4, rank / 8)) / 8)
            growth = 2 * (rank - previous) if previous else vectors - rank
            wanted = max(2 * rank if self._paper else ours, rank + growth, FIRST_VECTORS)
        self.vectors = self._allowed(wanted)
        self.behind = filled and strong
        self.cramped = filled and vectors >= self._most_vectors < self._cap
        return rank


def nuclear_rank(a: Stream, norm: float, most_vectors: int, seed: int) -> tuple[int, bool]:
    """The paper's rank for video, (|X|_* / |X|_F)^2 rounded up, and whether it is estimated."""
    if norm == 0:
        return 1, False
    short_side = a.shape[1]
    if short_side <= min(EXACT_NUCLEAR_WIDTH, most_vectors):
        _, triangle = a.multiply(np.eye(short_side, dtype=a.dtype))  # one sweep
        values = np.linalg.svdvals(triangle.astype(float))
        nuclear, estimated = values.sum() / linalg.norm(values), False
    else:
        vectors = min(64, most_vectors, short_side)
        leading = sor_svd(
            a,
            rank=vectors,
            vectors=vectors,
            power_iters=2,
            core="exact",
            schedule="fused",
            seed=seed,
        ).values
        # A feed that leaves out wild entries reports its own norm.
        norm = a.ledger.tally.norm or norm
        # Taking the other values as equal gives their largest possible sum.
        tail = max(0.0, 1 - float(np.sum((leading / norm) ** 2)))
        nuclear, estimated = leading.sum() / norm + math.sqrt((short_side - vectors) * tail), True
    return min(math.ceil(nuclear**2 - 1e-4), short_side), estimated
