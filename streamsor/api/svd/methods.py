"""The table of SVD methods: how each is called, which options it takes, and its passes.

To add a method, write the algorithm in `algorithms/svd/`. Then give it an entry in `METHODS` below,
and put its name in `method_names.py`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from streamsor.algorithms.svd.factors import Core, Factors, Schedule
from streamsor.algorithms.svd.krylov.search import Replan, krylov_svd
from streamsor.algorithms.svd.krylov.start import Start
from streamsor.algorithms.svd.krylov.stopping import StoppingRule
from streamsor.algorithms.svd.krylov.target import Target
from streamsor.algorithms.svd.rsvd import rsvd
from streamsor.algorithms.svd.sor import sor_svd
from streamsor.algorithms.svd.tsr import PROBES, tsr_svd
from streamsor.api.orientation import krylov_gives_scores
from streamsor.api.svd.method_names import Method
from streamsor.api.svd.request import DEFAULT_TOL, Request, Wishes
from streamsor.engine.passes.stream import Stream

# Only some methods take these options. Each is spelt as the error that refuses it shows it.
MethodOption = Literal[
    "power_iters", "schedule='paper'", "core='approx'", "second_sketch", "tol", "explained", "error"
]


@dataclass(frozen=True, kw_only=True)
class Call:
    """All that a method may need beside its stream."""

    request: Request
    wishes: Wishes
    vectors: int  # the rank plus the oversampling, which is the paper's l
    start: Start  # of the default method
    replan: Replan


@dataclass(frozen=True, kw_only=True)
class MethodEntry:
    run: Callable[[Stream, Call], Factors]
    options: set[MethodOption]  # which of them this method takes
    # Given the core, the schedule and q, this is how many passes it makes. A method that takes
    # "tol" may go on to make more.
    least_passes: Callable[[Core, Schedule, int], int]
    default_core: Core = "exact"
    extra_vectors: int = 0  # the plan leaves room for this many beside those of the sketch


def _krylov(a: Stream, call: Call) -> Factors:
    request, wishes = call.request, call.wishes
    wants_scores = (request.center or wishes.scores) and bool(request.tol)
    rule = StoppingRule(
        passes=request.passes,
        tol=request.tol or 0,
        resolution=request.tol or DEFAULT_TOL,
        scores=wants_scores and not krylov_gives_scores(a),
        vector_passes=wishes.vector_passes,
        vector_angle=wishes.vector_angle,
    )
    factors = krylov_svd(
        a,
        start=call.start,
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


def _sor_passes(core: Core, schedule: Schedule, q: int) -> int:
    return q + 1 if schedule == "fused" else 2 * q + 2 + (core == "exact")


METHODS: dict[Method, MethodEntry] = {
    "krylov": MethodEntry(
        run=_krylov,
        options={"tol", "explained", "error"},
        least_passes=lambda core, schedule, q: 1,
    ),
    "sor": MethodEntry(
        run=_sor,
        options={"power_iters", "schedule='paper'", "core='approx'"},
        least_passes=_sor_passes,
    ),
    "rsvd": MethodEntry(
        run=_rsvd,
        options={"power_iters", "schedule='paper'"},
        least_passes=lambda core, schedule, q: q + 1 if schedule == "fused" else 2 * q + 2,
    ),
    "tsr": MethodEntry(
        run=_tsr,
        options={"power_iters", "schedule='paper'", "core='approx'", "second_sketch"},
        least_passes=lambda core, schedule, q: 2 * q + 1 + (core == "exact"),
        default_core="approx",
        extra_vectors=PROBES,
    ),
}
