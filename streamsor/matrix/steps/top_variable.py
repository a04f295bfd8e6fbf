"""Ranks columns by how variable they are for their mean, by the rule of Seurat and of scanpy.

A column's dispersion is the logarithm of its variance over its mean. The columns are put into bins
of equal width by log(1 + mean), and each dispersion is counted in standard deviations from the
average of its bin.
"""

import numpy as np

from streamsor.common.types import Array

_BINS = 20
_DIGITS = 9
_FOR_NO_MEAN = 1e-12


def most_variable(mean: Array, variance: Array, count: int) -> Array:
    """Marks the `count` best columns, and any that tie with the last. None is constant."""
    # Any bin of two has the same two scores, and rounding must not decide between such bins.
    scores = _scores(mean, variance).round(_DIGITS)
    ranked = np.sort(scores[~np.isnan(scores)])
    return scores >= ranked[-min(count, len(ranked))] if len(ranked) else np.zeros(len(mean), bool)


def _scores(mean: Array, variance: Array) -> Array:
    mean = np.where(mean == 0, _FOR_NO_MEAN, mean)
    levels = np.log1p(mean)
    # A level on the edge between two bins belongs to the lower one.
    bins = np.searchsorted(np.linspace(levels.min(), levels.max(), _BINS + 1)[1:-1], levels)
    scores = np.full(len(mean), np.nan)
    for number in range(_BINS):
        members = np.flatnonzero((bins == number) & (variance > 0) & (mean > 0))
        dispersions = np.log(variance[members] / mean[members])
        if len(members) == 1:  # with nothing to be compared with, it counts as one deviation above
            scores[members] = 1
        elif len(members) and (deviation := dispersions.std(ddof=1)):
            scores[members] = (dispersions - dispersions.mean()) / deviation
    return scores
