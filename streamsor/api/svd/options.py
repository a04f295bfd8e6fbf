"""Turns the arguments of `svd` into one consistent request, or says which do not fit."""

import math
from dataclasses import dataclass
from typing import cast

from streamsor.algorithms.svd.factors import Core, Schedule
from streamsor.api.svd.method_names import METHOD_NAMES, Method
from streamsor.common.checks import choice, number, optional_whole, whole_number
from streamsor.common.errors import InputError
from streamsor.common.text import count, format_shape
from streamsor.matrix.operator import Operator

DEFAULT_TOL = 1e-3
DEFAULT_PASSES = 50
DEFAULT_MAX_RANK = 100
LEAST_OVERSAMPLE = 10


@dataclass(frozen=True, kw_only=True)
class Arguments:
    """The arguments of `svd` that say what to compute, as they were given and not yet checked."""

    k: int | None = None
    method: Method | None = None
    passes: int | None = None
    tol: float | None = None
    explained: float | None = None
    error: float | None = None
    max_rank: int | None = None
    center: bool = False
    scale: bool = False
    core: Core | None = None
    power_iters: int | None = None
    schedule: Schedule | None = None
    oversample: int | None = None
    second_sketch: int | None = None
    seed: int = 0


@dataclass(frozen=True, kw_only=True)
class Request:
    """What is to be computed. Results and checkpoints store these fields by name."""

    method: Method
    core: Core
    schedule: Schedule
    k: int  # the rank, or its cap where there is a target
    oversample: int
    power_iters: int
    second_sketch: int | None
    passes: int  # the most that will be made
    tol: float | None
    error: float | None  # the target
    center: bool
    scale: bool
    seed: int


@dataclass(frozen=True, kw_only=True)
class Wishes:
    """What a caller expects beyond the request. Results and checkpoints do not store these."""

    converge: bool  # the tolerance is to be met, and not just a number of passes spent
    scores: bool = False  # U s is to equal the transform of the data, even without centring
    vector_passes: int = 0  # up to this many passes may go into the accuracy of the vectors
    any_rank: bool = False  # with a target, `Request.k` is only a first guess and not a cap


def resolve(operator: Operator, given: Arguments) -> Request:
    choice("method", given.method, METHOD_NAMES)
    choice("core", given.core, ("exact", "approx"))
    choice("schedule", given.schedule, ("fused", "paper"))
    power_iters = optional_whole("power_iters", given.power_iters, least=0) or 0
    method = _method(given)
    core: Core = given.core or ("approx" if method == "tsr" else "exact")
    schedule: Schedule = given.schedule or "fused"
    k, error = _rank(operator, given)
    scale = bool(given.scale)
    center = bool(given.center) or scale
    oversample = optional_whole("oversample", given.oversample, least=0)
    if oversample is None:
        oversample = default_oversample(k, center=center)

    second_sketch = optional_whole("second_sketch", given.second_sketch, least=k + oversample)
    if second_sketch and (power_iters or core == "exact"):
        raise InputError("second_sketch is for the single pass; drop power_iters and core='exact'")
    least = scale + _least_passes(method, core, schedule, power_iters)
    cap = optional_whole("passes", given.passes)
    if cap is not None and cap < least:
        reason = " (scaling takes one of its own)" if scale else ""
        raise InputError(
            f"these options need {count(least, 'pass')}{reason}, but passes is {cap}; raise it"
        )
    tol = number("tol", given.tol, high=1, from_low=True)
    return Request(
        method=method,
        core=core,
        schedule=schedule,
        k=k,
        oversample=oversample,
        power_iters=power_iters,
        second_sketch=second_sketch,
        passes=(cap or DEFAULT_PASSES) if method == "krylov" else least,
        tol=DEFAULT_TOL if tol is None and method == "krylov" else tol,
        error=error,
        center=center,
        scale=scale,
        seed=whole_number("seed", given.seed, least=0),
    )


def default_oversample(k: int, *, center: bool = False) -> int:
    """At least 10. BLAS works on 8 or 16 columns at a time, so rounding up is nearly free."""
    used = k + center  # centring adds a column
    return 8 * math.ceil((used + LEAST_OVERSAMPLE) / 8) - used


def _least_passes(method: Method, core: Core, schedule: Schedule, power_iters: int) -> int:
    """Krylov can stop after any pass. The paper's methods make exactly this many."""
    if method == "krylov":
        return 1
    if method == "tsr":
        return 2 * power_iters + 1 + (core == "exact")
    if schedule == "fused":
        return power_iters + 1
    return 2 * power_iters + 2 + (method == "sor" and core == "exact")


def _method(given: Arguments) -> Method:
    # For each option that only some methods have: whether it is used, and those methods.
    options = {
        "power_iters": (given.power_iters is not None, ("sor", "rsvd", "tsr")),
        "schedule='paper'": (given.schedule == "paper", ("sor", "rsvd", "tsr")),
        "core='approx'": (given.core == "approx", ("sor", "tsr")),
        "second_sketch": (given.second_sketch is not None, ("tsr",)),
        "tol": (given.tol is not None, ("krylov",)),
        "explained": (given.explained is not None, ("krylov",)),
        "error": (given.error is not None, ("krylov",)),
    }
    needs = {name: methods for name, (used, methods) in options.items() if used}
    # An option that only the paper's methods have makes SOR-SVD the default.
    from_paper = any("krylov" not in methods for methods in needs.values())
    method = given.method or ("sor" if from_paper else "krylov")
    for name, methods in needs.items():
        if method not in methods:
            raise InputError(
                f"{name} does not fit method '{method}'; drop it, or use {' or '.join(methods)}"
            )
    return cast(Method, str(method))  # a subclass of str, such as NumPy's, cannot be saved


def _rank(operator: Operator, given: Arguments) -> tuple[int, float | None]:
    """The rank and None, or else the cap on the rank and the target for the error."""
    if sum(each is not None for each in (given.k, given.explained, given.error)) != 1:
        raise InputError("give exactly one of k (the rank), explained and error")
    if given.k is None:
        explained = number("explained", given.explained, high=1)
        error = math.sqrt(1 - explained) if explained else number("error", given.error, high=1)
        cap = optional_whole("max_rank", given.max_rank) or DEFAULT_MAX_RANK
        return min(cap, *operator.shape), error
    if given.max_rank is not None:
        raise InputError("max_rank caps a rank that comes from explained or error; drop it or k")
    if (k := whole_number("k", given.k)) > min(operator.shape):
        raise InputError(
            f"k is {k}, but a {format_shape(operator.shape)} matrix has only "
            f"{count(min(operator.shape), 'singular value')}; lower k"
            + "".join(f"\nNote: {note}" for note in operator.notes)
        )
    return k, None
