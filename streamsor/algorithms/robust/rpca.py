"""Robust PCA by inexact ALM (Lin, Chen and Ma), with a randomized SVD in each iteration.

The fused schedule makes one sweep an iteration, started from the last one's right vectors.
The paper's makes a SOR-SVD with q = 1 from a fresh random start. Unlike its pseudo-code, mu
grows up to its cap, with min in place of max.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from streamsor.algorithms.robust import alm, noise
from streamsor.algorithms.robust.earlier_run import EarlierRun
from streamsor.algorithms.robust.rank import Sketch, noise_level, nuclear_rank, rank_above_noise
from streamsor.algorithms.robust.scales import Scales
from streamsor.algorithms.svd.factors import Factors, Schedule, starting_matrix, truncate
from streamsor.algorithms.svd.sor import sor_svd
from streamsor.common.types import Array
from streamsor.engine.kernels import linalg
from streamsor.engine.kernels.linalg import adjoint
from streamsor.engine.passes.stream import Stream
from streamsor.engine.tiles.tiled import State

RankRule = Literal["auto", "paper", "none"]
MU_RANGE = 1e7
_MOST_FIRST_SWEEPS = 5
# Bounds on the norm that the residual is measured against: see `_reference`.
_MOST_ABOVE_TYPICAL, _MOST_BELOW_BACKGROUND = 10, 300
_RISING = 1.2  # in one iteration; the level of data without noise stays flat
_ROUNDINGS = 4  # of L: neither a residual nor a singular value below this means anything


@dataclass(frozen=True)
class Options:
    schedule: Schedule
    rank_rule: RankRule
    max_rank: int | None
    lam: float
    mu: float | None
    rho: float
    tol: float
    max_iter: int
    seed: int


@dataclass
class Split:
    factors: Factors  # of L
    limit: float  # S is the part of the state beyond this
    sample: Array  # of S, at the live entries
    iterations: int
    resumed: int
    residual: float
    rank_estimated: bool  # the paper's rule had only part of the spectrum
    cramped: bool  # the budget held the rank down
    swamped: bool  # L is so large that the tolerance no longer holds for the typical entry


def alm_rpca(
    a: Stream,
    data: alm.Data,
    state: State,
    scales: Scales,
    norm: float,
    options: Options,
    most_columns: int,
) -> Split:
    """`a` starts as the sweeps over `data`, and is then fed each iteration's matrix.

    `norm` is the Frobenius norm of X.
    """
    a.label, earlier = "first sweeps", EarlierRun(a, data, scales)
    fixed, estimated = None, False
    if options.rank_rule == "paper":
        fixed, estimated = nuclear_rank(a, norm, most_columns, options.seed)
    sketch = Sketch(options.schedule, options.max_rank, fixed, a.shape[1], most_columns)
    factors = _first_svd(a, sketch, options)

    top = float(factors.values[0]) or 1.0
    mu = options.mu or 1.25 / top
    # The first multiplier is a multiple of X clipped at the bound, as later ones are of the state.
    largest_mu, limit = MU_RANGE * mu, scales.bound
    decay = 1 / (max(top, scales.top / options.lam) * mu)
    factors.values *= 1 + decay  # the first matrix is a multiple of X, so its SVD is at hand
    sample, residual, resumed = scales.values, math.inf, 0
    typical_norm = _MOST_ABOVE_TYPICAL * scales.detail * math.sqrt(math.prod(a.shape))
    rounding = _ROUNDINGS * linalg.epsilon(a.dtype)
    free, level = options.rank_rule == "auto", 0.0
    for iteration in range(1, options.max_iter + 1):
        least = max(1 / mu, rounding * float(factors.values[0]))
        rank = sketch.rank(factors.values, 1 / least, near_noise=free and level * options.rho > 1)
        low_rank = _shrunk(factors, rank, 1 / mu)
        reference = _reference(norm, typical_norm, low_rank.values, rounding / options.tol)
        next_mu = min(options.rho * mu, max(mu, largest_mu * norm / reference))
        a.feed = alm.Step(
            data=data,
            state=state,
            samples=scales.entries,
            number=iteration,
            long=alm.by_run(low_rank.left),
            short=low_rank.values[:, None].astype(a.dtype) * low_rank.right,
            limit=options.lam / mu,
            previous_limit=limit,
            decay=decay,
            next_decay=mu / next_mu,
            huge=scales.huge,
        )
        a.label = f"iteration {iteration}, rank {rank}"
        a.label += f", residual {residual:.1e}" if iteration > 1 else ""
        factors = _svd(a, factors, sketch.width, options, (options.seed, iteration))

        resumed += a.job.replayed
        multiplier = decay * sample.clip(-limit, limit)
        state.step, limit = iteration, options.lam / mu
        sample = np.concatenate(a.tally.samples)[scales.live].astype(float)
        gap = sample.clip(-limit, limit) - multiplier
        may_stop = earlier.allows_stop(gap, last=iteration == options.max_iter)
        # Below the working precision, the residual would go on falling only on paper.
        residual = max(a.tally.norm / reference, linalg.epsilon(a.dtype)) if norm else 0.0
        before, level = level, noise_level(sample, a.shape, mu) if free else 0.0
        # A loose tolerance must not end the run just as the noise is flooding into L.
        flooding = level * options.rho > 1 and level > _RISING * before > 0
        if residual < options.tol and may_stop and not flooding:
            break
        if level > 1 and not sketch.behind:  # `factors` is already the next iteration's SVD
            sigma = noise.deviation(sample - multiplier, noise.quantum(scales.values))
            size = sigma * math.sqrt(math.prod(a.shape))
            sketch.lower_cap(rank_above_noise(factors.values, 1 / next_mu, size))
            free = False
        mu, decay = next_mu, mu / next_mu
    return Split(
        factors=low_rank,
        limit=limit,
        sample=sample - sample.clip(-limit, limit),
        iterations=iteration,
        resumed=resumed,
        residual=residual,
        rank_estimated=estimated,
        cramped=sketch.cramped,
        swamped=reference > typical_norm,
    )


def _reference(norm: float, typical_norm: float, values: Array, least_share: float) -> float:
    """What the residual is measured against: the norm of X, unless that hides its detail.

    A few huge entries can, and so can a large common level. It is then a multiple of the norm that
    typical entries would have, but no less than the share of L that its rounding allows.
    """
    share = max(1 / _MOST_BELOW_BACKGROUND, least_share)
    return min(norm, max(typical_norm, share * linalg.norm(values))) or 1.0


def _first_svd(a: Stream, sketch: Sketch, options: Options) -> Factors:
    """The leading part of X's own SVD, widened until it reaches past the first threshold."""
    factors = None
    for sweep in range(_MOST_FIRST_SWEEPS):
        factors = _svd(a, factors, sketch.width, options, (options.seed, 0, sweep))
        refined = sweep > 0 or options.schedule == "paper"
        if not sketch.widen(factors.values, refined) and refined:
            break
    assert factors is not None
    return factors


def _svd(
    a: Stream, last: Factors | None, width: int, options: Options, seed: tuple[int, ...]
) -> Factors:
    if options.schedule == "paper":
        return sor_svd(a, width, width, 1, "exact", "paper", seed)
    kept = np.empty((0, a.shape[1]), a.dtype) if last is None else last.right[:width]
    if len(kept) < width:
        fresh = starting_matrix(a, width - len(kept), seed).T / math.sqrt(a.shape[1])
        kept = np.vstack([kept, fresh])
    a.warm = last is not None and len(last.right) >= width
    left, _, projected = a.sweep(adjoint(kept))  # one sweep
    right, lower = a.orthonormalise(projected)
    return truncate(a, left, adjoint(lower), right, width)


def _shrunk(factors: Factors, rank: int, threshold: float) -> Factors:
    left = factors.left @ np.eye(len(factors.values), rank)
    values = factors.values[:rank] - threshold
    return Factors(left, values, factors.right[:rank], np.empty(0), factors.right[:0])
