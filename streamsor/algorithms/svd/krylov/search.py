"""The loop of block Krylov, with one pass for each extension of the bases.

Every sweep's bases are kept (`space.py`), and the answer is the best one within all of them.
So a further pass cannot make it worse. `stopping.py` says when it is good enough.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from streamsor.algorithms.svd.factors import ONWARD, Factors
from streamsor.algorithms.svd.krylov.flatness import standing_out
from streamsor.algorithms.svd.krylov.gram import GramStart
from streamsor.algorithms.svd.krylov.latecomers import probes_for
from streamsor.algorithms.svd.krylov.narrowing import last_pass, unlocked
from streamsor.algorithms.svd.krylov.space import Guess, KrylovSpace, Learning
from streamsor.algorithms.svd.krylov.start import Start
from streamsor.algorithms.svd.krylov.stopping import Distance, StoppingRule
from streamsor.algorithms.svd.krylov.target import Target
from streamsor.common.types import Array, DType, precise
from streamsor.engine.blocks.sparse_feed import SparseFeed
from streamsor.engine.kernels import linalg
from streamsor.engine.kernels.linalg import adjoint
from streamsor.engine.passes.stream import Stream

MOST_DEPTH = 16  # after this many sweeps it restarts, to bound the core and the scratch space

# This asks for the next passes to be made with so many vectors, in this precision. It returns
# whether they will be.
Replan = Callable[[int, DType], bool]


@dataclass(frozen=True, kw_only=True)
class _Standing:
    """Where the search stands after a pass."""

    for_scores: bool  # the triplets are those with A V = U s, and not the best ones
    core: Array  # the part of H that they come from
    values: Array
    missed: float  # the norm of the part of A that they leave out
    rank: int  # how many of them the target needs
    reached: bool  # the error at that rank meets the target, or there is none
    resolved: bool  # the working precision can tell that many values
    distance: Distance
    settled: bool  # they are within the tolerance
    above_noise: int | None  # see `Factors`


def krylov_svd(
    a: Stream,
    *,
    start: Start,
    target: Target,
    rule: StoppingRule,
    oversample: int,
    seed: int,
    replan: Replan,
) -> Factors:
    """Sweep until `rule` is met, or its passes are spent.

    Where single precision cannot tell the values, or the search has too few vectors for the target,
    it asks `replan` for more and starts again from its best vectors.
    """
    vectors = min(target.most + oversample, *a.shape)
    first: Guess | Learning | None = None
    if start == "learning":
        first = Learning(probes=probes_for(vectors - target.most, rule.passes - a.passes))
    elif start == "gram":
        gram = GramStart(a, target, vectors, rule)  # one pass
        most = gram.rank_needed(target)
        if most > target.most and replan(wider := min(most + oversample, *a.shape), a.dtype):
            target, vectors = replace(target, most=most), wider
        rank = target.rank(a, gram.values, gram.missed)
        if gram.suffices(target, rank, rule.tol):
            factors = gram.finish(target, rank, rule.tol)  # one pass
            if factors.converged or a.passes >= rule.passes:
                return factors
        first = gram.guess(rank, vectors)
        del gram
    space = KrylovSpace(a, vectors, seed, first)  # one pass
    while True:
        now = _standing(space, target, rule)
        a.remark = _remark(now, rule)
        if a.passes >= rule.passes:
            break

        dtype, most = _needs(space, target, now)
        vectors = min(most + oversample, *a.shape)
        if (dtype, most) != (a.dtype, target.most) and replan(vectors, dtype):
            first = Guess(vectors=space.best(now.rank), ahead=space.latecomers is not None)
            target = replace(target, most=most)
            a.columns.start_again(dtype)
            space.right.clear()
            del space  # so that the old bases give their memory to the new ones
            space = KrylovSpace(a, vectors, seed, first)  # one pass
            continue

        if rule.is_met(space, now.distance):
            break
        # More passes can only lower the error at each rank, so the rank that meets a target never
        # rises again. Once it needs half the vectors or fewer, the search drops the others.
        # It waits for any latecomers first, since that drops the probes too.
        if 2 * (now.rank + oversample) <= space.vectors and not rule.waits(space, now.distance):
            space.restart(now.rank + oversample)
        elif space.depth >= MOST_DEPTH:
            space.restart(space.vectors)
        elif (triplets := _worth_improving(space, rule, now)) is not None:
            space.extend_for(triplets)  # one pass
            continue
        space.extend()  # one pass
    return _factors(space, target, rule, now)


def _worth_improving(space: KrylovSpace, rule: StoppingRule, now: _Standing) -> Array | None:
    """A pass over sparse data costs almost nothing but arithmetic, so any pass may be narrowed."""
    if isinstance(space.a.feed, SparseFeed) and not space.latecomers:
        return unlocked(space, rule, now.distance)
    return last_pass(space, rule, now.distance, now.rank)


def _standing(space: KrylovSpace, target: Target, rule: StoppingRule) -> _Standing:
    for_scores = rule.scores and space.tested and not space.exact
    core = space.core[:, : space.multiplied] if for_scores else space.core
    values = space.values(multiplied=for_scores)
    missed = space.outside(values)
    rank = target.rank(space.a, values, missed)
    distance = rule.distance(space, values, rank, missed)
    return _Standing(
        for_scores=for_scores,
        core=core,
        values=values,
        missed=missed,
        rank=rank,
        reached=target.reached(space.a, values, missed),
        resolved=space.resolution.holds(values[:rank], rule.resolution),
        distance=distance,
        settled=rule.values_settled(space, distance),
        above_noise=standing_out(values, rank, space.vectors, space.a.passes),
    )


def _remark(now: _Standing, rule: StoppingRule) -> str:
    """What the progress bar says of the search, during the next pass."""
    if not (rule.tol and now.distance.values < 1):
        return ""
    remark = f", values within {now.distance.values:.1e} (tol {rule.tol:g})"
    return remark + ("" if now.above_noise is None else ", slowed by flat noise")


def _needs(space: KrylovSpace, target: Target, now: _Standing) -> tuple[DType, int]:
    """The working precision, and the cap on the rank, that the search should go on with."""
    a = space.a
    dtype, most = a.dtype, target.most
    if not now.resolved or (not now.reached and target.too_fine(a)):
        dtype = precise(dtype)
    # A single pass understates the values, so it takes two to see that a cap is too low.
    if target.may_grow and not now.reached and (now.settled or space.tested):
        most = target.next_guess(a, now.values, now.missed)
    return dtype, most


def _factors(space: KrylovSpace, target: Target, rule: StoppingRule, now: _Standing) -> Factors:
    # A search that has not settled returns its best triplets, even if scores were asked for.
    core_u, values, core_vh = linalg.small_svd(now.core if now.settled else space.core)
    rank, missed = now.rank, space.outside(values)
    unused = space.right.columns - core_vh.shape[1]  # the pending vectors, if they are left out
    weights = np.pad(core_vh[: rank + ONWARD], ((0, 0), (0, unused)))
    right = adjoint(space.right @ adjoint(weights))
    space.right.clear()
    return Factors(
        left=space.left @ core_u[:, :rank],
        values=values[:rank],
        right=right[:rank],
        beyond=values[rank:],
        onward=right[rank:],
        missed=missed,
        converged=now.distance.values <= rule.tol,
        reached=target.reached(space.a, values, missed),
        resolved=now.resolved,
        gives_scores=space.exact or (now.for_scores and now.settled),
        above_noise=now.above_noise if rule.tol else None,
    )
