"""Chooses the rank from the errors at the held-out entries, and what those are compared with."""

import math
from typing import NamedTuple

import numpy as np

from streamsor.algorithms.gaps.units import Units
from streamsor.common.types import Array
from streamsor.engine.gaps.regression import Regressed

FIRST_TRIAL = 16  # components; a trial of more follows if nearly all of those are of use
_NEGLIGIBLE = 1e-4  # a share of the squared error that is not worth a component, however sure


class HeldOut(NamedTuple):
    """Root mean square errors, in the fit's units."""

    fit: float
    means: float  # with each column's mean over its other values in place of the fit


def first_trial(units: Units) -> int:
    """With nearly as many components as a row or a column has values, even the first are poor."""
    values = units.observed / max(units.rows, units.columns)
    return min(FIRST_TRIAL, max(2, math.ceil(values / 2)))


def best_rank(errors: Array, rounding: float) -> int:
    """The lowest rank whose error is within one standard error of the least.

    `errors` is that of `Regressed`. A sum of `rounding` or less counts as no error at all.
    """
    errors = errors[errors.any(axis=1), 1:]
    totals = errors.sum(axis=0)
    worse = errors - errors[:, totals.argmin(), None]
    luck = worse.std(axis=0, ddof=1) * math.sqrt(len(worse)) if len(worse) > 1 else 0.0
    # Where one group holds all the gain, its scatter equals the gain, however large that is.
    allowed = np.clip(luck, _NEGLIGIBLE * totals.min(), totals.min() / 2)
    return 1 + int(np.argmax(worse.sum(axis=0) <= allowed + rounding))


def needs_more(rank: int, tried: int) -> bool:
    """The last few components of a trial converge slowly, so they may hide some that are of use."""
    return rank > tried - max(1, tried // 8)


def held_out(found: Regressed, units: Units) -> HeldOut:
    """Those of all the components of a sweep."""
    counts, sums, squares = found.held
    others = units.counts - counts
    means = np.where(others > 0, (units.counts * units.level - sums) / others.clip(1), units.level)
    errors = found.errors[:, -1].sum(), np.sum(squares - 2 * means * sums + counts * means**2)
    return HeldOut(*(math.sqrt(max(each, 0) / counts.sum()) for each in errors))
