"""What every SVD algorithm returns, and the small computations that they share."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from streamsor.common.types import Array, precise
from streamsor.engine.bases.long import LongBasis
from streamsor.engine.bases.short import times
from streamsor.engine.kernels import linalg
from streamsor.engine.kernels.linalg import Seed, adjoint
from streamsor.engine.passes.stream import Stream

Schedule = Literal["fused", "paper"]
Core = Literal["exact", "approx"]

ONWARD = 4  # how many right vectors past the rank are kept


@dataclass(kw_only=True)
class Factors:
    """The streamed matrix A is about left @ diag(values) @ right."""

    left: LongBasis
    values: Array
    right: Array  # one vector in each row
    beyond: Array  # the core's values past the rank
    onward: Array  # a few of their right vectors, near which the largest error is likely to lie

    # An algorithm sets those of the following that it knows. `accuracy.py` uses the first three.
    # With an exact core, the squared error is |A|^2 - sum(s^2). An approximate core adds a term of
    # either sign, which is departure * |departure|. Keeping its root avoids overflow.
    departure: float = 0.0
    estimate: float | None = None  # the Frobenius error, where only a sketch can tell it
    missed: float = math.inf  # a likely bound on the norm of A outside the left basis
    converged: bool | None = None  # None for a method that has no tolerance
    reached: bool = True  # whether a target for the error was met
    resolved: bool = True  # whether the working precision can tell these values
    gives_scores: bool = False  # whether A V = U s holds to rounding
    above_noise: int | None = None  # if the rank reached into flat noise, the values above that


def starting_matrix(a: Stream, vectors: int, seed: Seed) -> Array:
    return linalg.gaussian(a.shape[1], vectors, a.dtype, seed)


def truncate(a: Stream, left: LongBasis, core: Array, right: Array, rank: int) -> Factors:
    """The leading triplets of left @ core @ right^H."""
    core_u, values, core_vh = linalg.small_svd(core)
    vectors = adjoint(times(a.job, right, adjoint(core_vh[: rank + ONWARD])))
    return Factors(
        left=left @ core_u[:, :rank],
        values=values[:rank],
        right=vectors[:rank],
        beyond=values[rank:],
        onward=vectors[rank:],
    )


def divide(triangle: Array, overlap: Array) -> Array:
    """triangle @ pinv(overlap), leaving out directions that hold only rounding."""
    double = overlap.astype(precise(overlap.dtype))
    return triangle @ np.linalg.pinv(double, rtol=linalg.epsilon(overlap.dtype))
