"""How many singular values robust PCA keeps, and how many it computes to find that out."""

import math

import numpy as np

from streamsor._types import Array
from streamsor.algorithms.factors import Schedule
from streamsor.algorithms.sor import sor_svd
from streamsor.engine.stream import Stream

FIRST_WIDTH = 16
EXACT_NUCLEAR_WIDTH = 512
# The median entry of the state, over the threshold of S. It stays below about 0.6 while S is
# sparse, and passes 1 once most entries count as outliers, which is what noise does.
_NEAR_NOISE, _IN_NOISE, _PAST_NOISE = 0.35, 0.65, 2.0
# A value that is left out, over the threshold of L. Noise settles below 2, whatever the shape.
_WEAK, _STRONG = 1.5, 2.5
# Growth goes on while a new value could still be this share of the nuclear norm.
_NEGLIGIBLE = 0.02


class RankFinder:
    """The rank follows the threshold until that reaches the noise, and is then held.

    Holding it is a bet that only a long, weak tail would follow. If a value that is left out
    grows strong instead, the bet was wrong: the rank is freed, and ALM goes back to that mu.
    """

    def __init__(
        self,
        schedule: Schedule,
        cap: int | None,
        fixed: int | None,
        skip_tail: bool,
        short_side: int,
        most_columns: int,
    ):
        self._paper, self._fixed = schedule == "paper", fixed
        self._skip_tail = skip_tail and not fixed
        self._cap = self._given_cap = min(cap or short_side, fixed or short_side, short_side)
        self._short_side, self._most_columns = short_side, most_columns
        self._rank = 0
        self._surging = True  # whether the rank has just leapt, or filled the whole sketch
        self._filled = False
        self._steady: int | None = None  # the rank before a surge, if it had stopped growing
        self._left_out = 0.0  # the first value not kept, or else the last, over the threshold
        self._held_at: float | None = None  # mu
        self._least_cap = 1
        self.cramped = False
        self.width = self._allowed(2 * cap if self._paper and cap else FIRST_WIDTH)

    def _allowed(self, width: int) -> int:
        widest = self._fixed or (2 * self._cap if self._paper else self._cap + 2)
        return max(1, min(self._fixed or width, widest, self._short_side, self._most_columns))

    def widen(self, values: Array, refined: bool) -> bool:
        """Before the first iteration: widen a sketch that does not reach well below s_1."""
        # Only the leading half of the values has had more than one sweep.
        flat = values[len(values) // 2 if refined else -1] > 0.55 * values[0]
        width = self.width
        self.width = self._allowed(width * (2 if refined else 4)) if flat else width
        return self.width > width

    def rank(self, values: Array, mu: float) -> int:
        """How many values to keep. This also sets the width of the next SVD."""
        above, width = int(np.count_nonzero(values > 1 / mu)), len(values)
        previous, rank = self._rank, min(above, self._cap)
        # The trailing values of a sketch are too low, so "nearly all" has to count as all.
        filled = above >= width - max(2, width // 8)
        surging = above >= width - 1 or rank > 1.5 * previous
        # After a filled sketch the new columns have had one sweep, so a level rank means nothing.
        if not (surging or (self._filled and rank == previous)):
            self._steady = rank if rank == previous else None
        self._rank, self._surging, self._filled = rank, surging, filled
        self._left_out = float(values[min(rank, width - 1)]) * mu
        if filled:
            wanted = width * (3 if self._left_out > _WEAK else 2)
        else:
            growth = 2 * (rank - previous) if previous else width - rank
            wanted = 2 * rank if self._paper else 8 * math.ceil((rank + max(4, rank / 8)) / 8)
            wanted = max(wanted, rank + growth, FIRST_WIDTH)
        self.width = self._allowed(wanted)
        self.cramped = filled and width >= self._most_columns < self._cap
        return rank

    def review(self, sample: Array, limit: float, kept: Array, mu: float) -> float | None:
        """After an iteration: hold the rank, or free it and return the mu to go back to."""
        if not self._skip_tail:
            return None
        level = float(np.median(np.abs(sample))) / limit
        if self._held_at is None:
            negligible = 1 / mu < _NEGLIGIBLE * kept.sum()
            noise = level > (_IN_NOISE if self._surging else _NEAR_NOISE)
            if noise and negligible and self._left_out < _WEAK:
                # A surge of weak values after a steady rank is the noise itself.
                cap = max(self._steady or self._rank, self._least_cap)
                self._cap, self._held_at = min(cap, self._given_cap), mu
                self.width = self._allowed(self.width)
        elif level < _PAST_NOISE and self._left_out > _STRONG and self._cap < self._given_cap:
            self._least_cap, self._cap, self._steady = 2 * self._cap + 8, self._given_cap, None
            self.width = self._allowed(self._least_cap)
            earlier, self._held_at = self._held_at, None
            return earlier
        return None


def nuclear_rank(a: Stream, norm: float, most_columns: int, seed: int) -> tuple[int, bool]:
    """The paper's rank for video, (|X|_* / |X|_F)^2 rounded up, and whether it is estimated."""
    if norm == 0:
        return 1, False
    short_side = a.shape[1]
    if short_side <= min(EXACT_NUCLEAR_WIDTH, most_columns):
        _, triangle = a.multiply(np.eye(short_side, dtype=a.dtype))  # one sweep
        nuclear, estimated = np.linalg.svdvals(triangle).sum() / norm, False
    else:
        width = min(64, most_columns, short_side)
        leading = sor_svd(a, width, width, 2, "exact", "fused", seed).values
        # Taking the other values as equal gives their largest possible sum.
        tail = max(0.0, 1 - float(np.sum((leading / norm) ** 2)))
        nuclear, estimated = leading.sum() / norm + math.sqrt((short_side - width) * tail), True
    return min(math.ceil(nuclear**2 - 1e-4), short_side), estimated
