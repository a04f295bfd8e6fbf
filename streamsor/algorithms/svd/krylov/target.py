"""The rank that is wanted: a given one, or the least that meets a target for the error."""

import math
from dataclasses import dataclass

import numpy as np

from streamsor.algorithms.svd.accuracy import EXACT
from streamsor.common.types import Array
from streamsor.engine.passes.stream import Stream


@dataclass(frozen=True, kw_only=True)
class Target:
    """The rank `most`, or the least rank up to it whose relative error is at most `error`.

    In each method, `values` are the singular values so far, and `missed` is the norm of the part of
    A that they leave out.
    """

    most: int
    error: float | None = None
    may_grow: bool = False  # `most` is only a first guess

    def rank(self, a: Stream, values: Array, missed: float) -> int:
        most = min(self.most, len(values))
        if self.error is None:
            return most
        met = self.errors(a, values, missed)[:most] <= self.error
        return int(np.argmax(met)) + 1 if met.any() else most

    def reached(self, a: Stream, values: Array, missed: float) -> bool:
        errors = self.errors(a, values, missed)[: self.most]
        return self.error is None or bool(errors[-1] <= self.error)

    def too_fine(self, a: Stream) -> bool:
        """Whether the target is so close to the rounding of the norms that it may seem missed."""
        return self.error is not None and self.error**2 < EXACT * a.rounding

    def next_guess(self, a: Stream, values: Array, missed: float) -> int:
        """A higher cap, for a target that this one falls short of."""
        assert self.error is not None
        last = min(self.most, len(values)) - 1
        lacking = self.errors(a, values, missed)[last] ** 2 - self.error**2
        # No later value lowers the error more than the last one did, so at least this many more
        # are needed.
        more = lacking / max((values[last] / a.norm) ** 2, lacking / min(a.shape))
        return min(max(2 * self.most, math.ceil(1.5 * (self.most + more))), *a.shape)

    @staticmethod
    def errors(a: Stream, values: Array, missed: float) -> Array:
        """The relative error at each rank from 1 on. Summing from the tail avoids cancellation."""
        if a.norm == 0:
            return np.zeros(len(values))
        squares = np.append(values[1:], missed) / a.norm
        return np.sqrt(np.cumsum(squares[::-1] ** 2)[::-1])
