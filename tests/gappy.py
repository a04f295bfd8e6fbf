"""Planted matrices with gaps, and what the best fit to them can achieve."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np


def rms(values):
    return float(np.sqrt(np.nanmean(np.square(values, dtype=float))))


def regressed(data, basis):
    """Each row's least squares on the rows of `basis`, over its observed entries."""
    squares = np.einsum("ja,jb->jab", basis, basis)
    grams = np.tensordot(np.isfinite(data), squares, 1)
    return np.linalg.solve(grams, (np.nan_to_num(data) @ basis)[..., None])[..., 0]


@dataclass(frozen=True)
class Gappy:
    data: np.ndarray
    truth: np.ndarray  # without the noise
    gaps: np.ndarray
    scores: np.ndarray

    def error(self, found):
        return rms((np.asarray(found) - self.truth)[self.gaps])

    @cached_property
    def limit(self):
        """The error that the noise alone causes: that of least squares, begun at the truth."""
        data, scores = self.data.astype(float), self.scores
        for _ in range(3):
            columns = regressed(data.T, np.column_stack([scores, np.ones(len(scores))]))
            scores = regressed(data - columns[:, -1], columns[:, :-1])
        return self.error(scores @ columns[:, :-1].T + columns[:, -1])


def gappy(shape=(400, 90), rank=3, share=0.3, noise=0.1, dtype="f8", level=5.0):
    rng, (m, n) = np.random.default_rng(16), shape
    scores = rng.standard_normal((m, rank))
    truth = scores @ rng.standard_normal((rank, n)) + level * rng.standard_normal(n)
    gaps = rng.random(shape) < share
    data = np.where(gaps, np.nan, truth + noise * rng.standard_normal(shape)).astype(dtype)
    return Gappy(data=data, truth=truth, gaps=gaps, scores=scores)
