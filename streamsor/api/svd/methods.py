"""The table of SVD methods, which hands each algorithm its part of the request.

To add a method, write the algorithm in `algorithms/svd/`. Then give it a name in `method_names.py`,
an entry in `METHODS` below, and its number of passes and its options in `options.py`.
"""

from collections.abc import Callable
from dataclasses import dataclass

from streamsor.algorithms.svd.factors import Factors
from streamsor.algorithms.svd.krylov import Replan, krylov_svd
from streamsor.algorithms.svd.rsvd import rsvd
from streamsor.algorithms.svd.sor import sor_svd
from streamsor.algorithms.svd.stopping import StoppingRule
from streamsor.algorithms.svd.target import Target
from streamsor.algorithms.svd.tsr import PROBES, tsr_svd
from streamsor.api.orientation import krylov_gives_scores
from streamsor.api.svd.method_names import Method
from streamsor.api.svd.options import DEFAULT_TOL, Request, Wishes
from streamsor.engine.passes.stream import Stream


@dataclass(frozen=True, kw_only=True)
class Call:
    """All that a method may need beside its stream."""

    request: Request
    wishes: Wishes
    vectors: int  # the rank plus the oversampling, which is the paper's l
    replan: Replan


def widest_product(request: Request, vectors: int) -> int:
    """The most vectors that one pass multiplies by, which the plan must leave room for."""
    if request.method == "tsr":
        return max(vectors, request.second_sketch or 0) + PROBES
    return vectors


def _krylov(a: Stream, call: Call) -> Factors:
    request, wishes = call.request, call.wishes
    wants_scores = (request.center or wishes.scores) and bool(request.tol)
    rule = StoppingRule(
        passes=request.passes,
        tol=request.tol or 0,
        resolution=request.tol or DEFAULT_TOL,
        scores=wants_scores and not krylov_gives_scores(a),
        vector_passes=wishes.vector_passes,
    )
    factors = krylov_svd(
        a,
        target=Target(most=request.k, error=request.error, may_grow=wishes.any_rank),
        rule=rule,
        oversample=request.oversample,
        seed=request.seed,
        replan=call.replan,
    )
    factors.gives_scores |= krylov_gives_scores(a)
    return factors


def _sor(a: Stream, call: Call) -> Factors:
    return sor_svd(
        a,
        rank=call.request.k,
        vectors=call.vectors,
        power_iters=call.request.power_iters,
        core=call.request.core,
        schedule=call.request.schedule,
        seed=call.request.seed,
    )


def _rsvd(a: Stream, call: Call) -> Factors:
    return rsvd(
        a,
        rank=call.request.k,
        vectors=call.vectors,
        power_iters=call.request.power_iters,
        schedule=call.request.schedule,
        seed=call.request.seed,
    )


def _tsr(a: Stream, call: Call) -> Factors:
    return tsr_svd(
        a,
        rank=call.request.k,
        vectors=call.vectors,
        power_iters=call.request.power_iters,
        core=call.request.core,
        second_sketch=call.request.second_sketch,
        seed=call.request.seed,
    )


METHODS: dict[Method, Callable[[Stream, Call], Factors]] = {
    "krylov": _krylov,
    "sor": _sor,
    "rsvd": _rsvd,
    "tsr": _tsr,
}
