"""How far the values may still be off through a direction that a learning pass has missed.

From a random start all directions race on equal terms, so once the k-th value has settled, no
larger one is likely to be missing. A learning pass gives some a head start. They can settle while
another, perhaps of a few rows that came late, has not shown itself yet.

So that pass keeps a few random *probes* in U, and the search also waits for those. A direction
with the value sigma starts in them at odds of

    probes * sigma^4 / (the sum of s^4 over all that was not learned),

and each further pass multiplies the odds as a Chebyshev polynomial grows. Once they are high, the
direction is among the triplets, but its value may still be rising. Both are allowed for here.
"""

import math

import numpy as np

from streamsor.common.types import Array
from streamsor.engine.kernels import linalg

MOST_PROBES = 4
_ODDS = 10  # at these, a direction counts as having shown itself
_MOST_RISE = 0.25  # the share by which a value that has only just appeared may yet grow


def probes_for(oversample: int, passes: int) -> int:
    """Probes take the place of learned vectors, and need two more passes to show anything."""
    return min(MOST_PROBES, oversample // 2) if passes > 2 else 0


class Latecomers:
    """This is made from the first pass's `values`, and the norm of all that they leave out."""

    def __init__(self, values: Array, outside: float, *, probes: int, seeded: float):
        """`seeded` is how many probes the random part of all the other vectors is worth."""
        self._probes = probes
        self._seeded = seeded
        self.learned = len(values) - probes
        # The probes' own values are a sample of the rest, weighted by its squares.
        sample = values[-max(probes, 1) :]
        typical = linalg.norm(sample) / math.sqrt(len(sample))
        self._crowd = math.sqrt(outside) * math.sqrt(typical)  # the fourth root of that sum
        self.passes = 0  # since the first

    def unseen(self, values: Array, rank: int, tol: float, *, ahead: int = 0) -> float:
        """By how much, relatively, a direction may exceed the last value and not be seen yet.

        With `ahead`, this is what to expect after so many more passes.
        """
        last = float(values[rank - 1])
        odds = self._worth(values[:rank], tol) * min(last / (self._crowd or last), 1e3) ** 4
        if odds >= _ODDS:
            return 0.0
        growth = math.acosh(math.sqrt(_ODDS / max(odds, 1e-30)))
        rest = float(values[min(max(self.learned, rank), len(values) - 1)])
        return max(0.0, rest * math.cosh(growth / (2 * (self.passes + ahead))) / last - 1)

    def _worth(self, leading: Array, tol: float) -> float:
        """The probes find only as many copies of a value as there are probes."""
        if not self._probes:
            return self._seeded
        lasts = leading[self._probes - 1 :]
        repeated = (leading[: len(lasts)] < (1 + tol) * lasts) & (lasts > (1 + tol) * leading[-1])
        return self._seeded if repeated.any() else self._probes


def rising(values: Array, newness: Array, rank: int) -> float:
    """How far the leading values would move, if each that is new grew as much as it may."""
    risen = np.sort(values * (1 + _MOST_RISE * newness**2))[::-1]
    return float(np.max(risen[:rank] / values[:rank])) - 1
