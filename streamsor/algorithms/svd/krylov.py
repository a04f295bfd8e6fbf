"""Block Krylov SVD, the default method, with one pass for each extension of the bases.

Every sweep's bases are kept (`krylov_space.py`), and the answer is the best one within all of them.
So a further pass cannot make it worse. `stopping.py` says when it is good enough.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from streamsor.algorithms.svd.factors import ONWARD, Factors
from streamsor.algorithms.svd.krylov_space import KrylovSpace
from streamsor.algorithms.svd.stopping import StoppingRule
from streamsor.algorithms.svd.target import Target
from streamsor.common.types import DType, precise
from streamsor.engine.kernels import linalg
from streamsor.engine.kernels.linalg import adjoint
from streamsor.engine.passes.stream import Stream

MOST_DEPTH = 16  # after this many sweeps it restarts, to bound the core and the scratch space

# This asks for the next passes to be made with so many vectors, in this precision. It returns
# whether they will be.
Replan = Callable[[int, DType], bool]


def krylov_svd(
    a: Stream, *, target: Target, rule: StoppingRule, oversample: int, seed: int, replan: Replan
) -> Factors:
    """Sweep until `rule` is met, or its passes are spent.

    Where single precision cannot tell the values, or the search is too narrow for the target, it
    asks `replan` for more and starts again from its best vectors.
    """
    space = KrylovSpace(a, min(target.most + oversample, *a.shape), seed)  # one pass
    while True:
        # See where the search stands.
        behind = rule.scores and space.depth > 1 and not space.exact
        core = space.core[:, : space.multiplied] if behind else space.core
        values = np.linalg.svdvals(core)
        missed = space.outside(values)
        rank = target.rank(a, values, missed)
        reached = target.reached(a, values, missed)
        resolved = space.resolution.holds(values[:rank], rule.resolution)
        distance = rule.distance(space, values, rank, missed)
        settled = rule.values_settled(space, distance)
        if a.passes >= rule.passes:
            break

        # Start again if it needs double precision, or more vectors.
        dtype, most = a.dtype, target.most
        if not resolved or (not reached and target.too_fine(a)):
            dtype = precise(dtype)
        # A single pass understates the values, so it takes two to see that a cap is too low.
        if target.may_grow and not reached and (settled or space.depth > 1):
            most = target.next_guess(a, values, missed)
        width = min(most + oversample, *a.shape)
        if (dtype, most) != (a.dtype, target.most) and replan(width, dtype):
            known = space.best(rank)
            target = replace(target, most=most)
            space.right.clear()
            del space  # so that the old bases give their memory to the new ones
            space = KrylovSpace(a, width, seed, known)  # one pass
            continue

        if rule.is_met(space, distance):
            break
        # More passes can only lower the error at each rank, so the rank that meets a target never
        # rises again. Once it needs half the width or less, the search narrows to save work.
        width = rank + oversample if 2 * (rank + oversample) <= space.width else space.width
        if width < space.width or space.depth >= MOST_DEPTH:
            space.restart(width)
        space.extend()  # one pass

    # A search that has not settled returns its best triplets, even if scores were asked for.
    turn, values, mix = linalg.small_svd(core if settled else space.core)
    missed = space.outside(values)
    weights = np.pad(mix[: rank + ONWARD], ((0, 0), (0, space.right.columns - mix.shape[1])))
    vectors = adjoint(space.right @ adjoint(weights))
    space.right.clear()
    return Factors(
        left=space.left @ turn[:, :rank],
        values=values[:rank],
        right=vectors[:rank],
        beyond=values[rank:],
        onward=vectors[rank:],
        missed=missed,
        converged=distance.values <= rule.tol,
        reached=target.reached(a, values, missed),
        resolved=resolved,
        gives_scores=space.exact or (behind and settled),
    )
