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
from streamsor.algorithms.robust.earlier_version import EarlierVersion
from streamsor.algorithms.robust.gaps import growth
from streamsor.algorithms.robust.rank import Sketch, noise_level, nuclear_rank, rank_above_noise
from streamsor.algorithms.robust.scales import Scales
from streamsor.algorithms.svd.factors import Factors, Schedule, starting_matrix, truncate
from streamsor.algorithms.svd.sor import sor_svd
from streamsor.common.types import Array
from streamsor.engine.kernels import linalg
from streamsor.engine.kernels.linalg import adjoint
from streamsor.engine.passes.stream import Stream
from streamsor.engine.tiles.state import State

RankRule = Literal["auto", "paper", "none"]
# The penalty may grow to this many times its first value. It may go further by the same factor by
# which `_reference` is below the norm of X.
MU_RANGE = 1e7
_MOST_FIRST_SWEEPS = 5
# The residual is measured against at most this many times the norm of a matrix of typical entries,
# but against no less than the norm of L over the second number. `_reference` says why.
_MOST_ABOVE_TYPICAL = 10
_MOST_BELOW_BACKGROUND = 300
# A noise level that grows by this factor in one iteration is real. Without noise it stays flat.
_RISING = 1.2
_ROUNDINGS = 4  # a residual or a singular value below this many roundings of L means nothing


@dataclass(frozen=True, kw_only=True)
class Options:
    """The checked arguments of `rpca`. Results and checkpoints store them by these names."""

    schedule: Schedule
    rank_rule: RankRule
    max_rank: int | None
    lam: float
    mu: float | None
    rho: float
    tol: float
    max_iter: int
    seed: int


@dataclass(kw_only=True)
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
    options: Options,
    *,
    data: alm.CopyFeed,
    state: State,
    scales: Scales,
    norm: float,
    most_vectors: int,
    observed: float = 1.0,
) -> Split:
    """`a` starts as the stream over `data`, and is then fed each iteration's matrix.

    `norm` is the Frobenius norm of X, and `most_vectors` the widest basis that the budget allows.
    `observed` is the share of the entries that are not gaps.
    """
    rho = growth(options.rho, observed)
    a.label = "first sweeps"
    earlier = EarlierVersion(a, data, scales)
    fixed, estimated = None, False
    if options.rank_rule == "paper":
        fixed, estimated = nuclear_rank(a, norm, most_vectors, options.seed)
    sketch = Sketch(
        schedule=options.schedule,
        cap=options.max_rank,
        fixed=fixed,
        short_side=a.shape[1],
        most_vectors=most_vectors,
    )
    factors = _first_svd(a, sketch, options)

    top = float(factors.values[0]) or 1.0
    mu = options.mu or 1.25 / top
    largest_mu = MU_RANGE * mu
    # The first multiplier is a multiple of X clipped at the bound, as later ones are of the state.
    limit = scales.bound
    decay = 1 / (max(top, scales.top / options.lam) * mu)
    factors.values *= 1 + decay  # the first matrix is a multiple of X, so its SVD is at hand
    typical_norm = _MOST_ABOVE_TYPICAL * scales.detail * math.sqrt(observed * math.prod(a.shape))
    rounding = _ROUNDINGS * linalg.epsilon(a.dtype)
    sample = scales.values  # the state, at the live entries of the sample
    rank_is_free = options.rank_rule == "auto"  # until the thresholds reach the noise
    level = 0.0  # see `noise_level`
    residual = math.inf
    resumed = 0
    targets = _targets(a, state) if options.schedule == "paper" else None
    for iteration in range(1, options.max_iter + 1):
        # Shrink the singular values, which gives L.
        least = max(1 / mu, rounding * float(factors.values[0]))
        near_noise = rank_is_free and level * rho > 1
        rank = sketch.rank(factors.values, 1 / least, near_noise=near_noise)
        low_rank = _shrunk(factors, rank, 1 / mu)
        reference = _reference(norm, typical_norm, low_rank.values, rounding / options.tol)
        next_mu = min(rho * mu, max(mu, largest_mu * norm / reference))

        # One sweep updates S and Y, and takes the SVD for the next iteration.
        a.feed = alm.IterationFeed(
            data=data,
            state=state,
            samples=scales.entries,
            number=iteration,
            long={run.start: low_rank.left.for_run(run) for run in a.plan.runs},
            short=low_rank.values[:, None].astype(a.dtype) * low_rank.right,
            limit=options.lam / mu,
            previous_limit=limit,
            decay=decay,
            next_decay=mu / next_mu,
            huge=scales.huge,
            targets=targets,
        )
        a.label = f"iteration {iteration}, rank {rank}"
        a.label += f", residual {residual:.1e}" if iteration > 1 else ""
        factors = _svd(a, factors, sketch.vectors, options, (options.seed, iteration))
        resumed += a.job.replayed
        state.iteration = iteration

        # Follow the sample, and decide whether to stop.
        multiplier = decay * sample.clip(-limit, limit)
        limit = options.lam / mu
        sample = np.concatenate(a.ledger.tally.samples)[scales.live].astype(float)
        residuals = sample.clip(-limit, limit) - multiplier
        may_stop = earlier.allows_stop(residuals, last=iteration == options.max_iter)
        # The computed residual can fall below the working precision, but the true one cannot.
        residual = max(a.ledger.tally.norm / reference, linalg.epsilon(a.dtype)) if norm else 0.0
        level_before = level
        level = noise_level(sample, a.shape, mu * math.sqrt(observed)) if rank_is_free else 0.0
        # A loose tolerance must not end the iteration just as the noise is flooding into L.
        flooding = level * rho > 1 and level > _RISING * level_before > 0
        if residual < options.tol and may_stop and not flooding:
            break

        # Fix the rank once the thresholds reach the noise, from the next iteration's SVD.
        if level > 1 and not sketch.behind:
            sigma = noise.deviation(sample - multiplier, noise.quantum(scales.values))
            noise_norm = sigma * math.sqrt(math.prod(a.shape))
            sketch.lower_cap(rank_above_noise(factors.values, 1 / next_mu, noise_norm))
            rank_is_free = False
        decay = mu / next_mu
        mu = next_mu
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


def _targets(a: Stream, state: State) -> alm.Targets | None:
    """A second dense matrix, if it leaves half of the room for the bases."""
    nbytes = math.prod(a.shape) * a.dtype.itemsize
    if state.folder or not a.job.fits(2 * nbytes):
        return None
    a.job.hold(targets := alm.Targets(state), nbytes)
    return targets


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
        factors = _svd(a, factors, sketch.vectors, options, (options.seed, 0, sweep))
        refined = sweep > 0 or options.schedule == "paper"
        if not sketch.widen(factors.values, refined=refined) and refined:
            break
    assert factors is not None
    return factors


def _svd(
    a: Stream, last: Factors | None, vectors: int, options: Options, seed: tuple[int, ...]
) -> Factors:
    """The SVD of what `a` is being fed. The fused schedule starts from the `last` one."""
    if options.schedule == "paper":
        return sor_svd(
            a,
            rank=vectors,
            vectors=vectors,
            power_iters=1,
            core="exact",
            schedule="paper",
            seed=seed,
        )
    kept = np.empty((0, a.shape[1]), a.dtype) if last is None else last.right[:vectors]
    if len(kept) < vectors:
        fresh = starting_matrix(a, vectors - len(kept), seed).T / math.sqrt(a.shape[1])
        kept = np.vstack([kept, fresh])
    a.warm = last is not None and len(last.right) >= vectors
    left, _, projected = a.sweep(adjoint(kept))  # one sweep
    right, lower = a.orthonormalise(projected)
    return truncate(a, left, adjoint(lower), right, vectors)


def _shrunk(factors: Factors, rank: int, threshold: float) -> Factors:
    """L: the leading triplets, with each value lowered by `threshold`."""
    left = factors.left @ np.eye(len(factors.values), rank)
    values = factors.values[:rank] - threshold
    return Factors(
        left=left,
        values=values,
        right=factors.right[:rank],
        beyond=np.empty(0),
        onward=factors.right[:0],
    )
