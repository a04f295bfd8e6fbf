"""Turns the arguments of `svd` into one consistent request, or says which do not fit."""

import math
from dataclasses import dataclass
from typing import Literal, cast

from streamsor.algorithms.svd.factors import Core, Schedule
from streamsor.api.svd.method_names import METHOD_NAMES, Method
from streamsor.api.svd.methods import METHODS, MethodOption
from streamsor.api.svd.request import DEFAULT_TOL, Request
from streamsor.common.checks import choice, number, optional_whole, whole_number
from streamsor.common.errors import InputError
from streamsor.common.text import count, format_shape
from streamsor.matrix.operator import Operator, step_passes

DEFAULT_PASSES = 50
DEFAULT_MAX_RANK = 100
LEAST_OVERSAMPLE = 10
MOST_DEFAULT_OVERSAMPLE = LEAST_OVERSAMPLE + 7
# A fit around gaps takes a census, a start and an iteration. Choosing its rank takes two more.
_LEAST_AROUND_GAPS, _LEAST_FOR_RANK = 3, 2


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
    missing: Literal["fit"] | None = None


def resolve(operator: Operator, given: Arguments) -> Request:
    choice("method", given.method, METHOD_NAMES)
    choice("core", given.core, ("exact", "approx"))
    choice("schedule", given.schedule, ("fused", "paper"))
    choice("missing", given.missing, ("fit",))
    power_iters = optional_whole("power_iters", given.power_iters, least=0) or 0
    method = _method(given)
    if given.missing:
        _check_for_gaps(operator, given, method)
    entry = METHODS[method]
    iterates = "tol" in entry.options  # it stops at a tolerance, and not after a fixed count
    core: Core = given.core or entry.default_core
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
    for_steps = step_passes(operator)
    least = for_steps + scale + entry.least_passes(core, schedule, power_iters)
    if given.missing:
        least = for_steps + _LEAST_AROUND_GAPS + _LEAST_FOR_RANK * (given.k is None)
    cap = optional_whole("passes", given.passes)
    if cap is not None and cap < least:
        own = ["scaling takes one of its own"] * (scale and not given.missing)
        own += ["one finds the gaps, and one starts the fit"] * bool(given.missing)
        own += [f"the steps take {for_steps}"] * (for_steps > 0)
        reason = f" ({', and '.join(own)})" if own else ""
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
        passes=(cap or DEFAULT_PASSES) if iterates else least,
        tol=DEFAULT_TOL if tol is None and iterates else tol,
        error=error,
        center=center,
        scale=scale,
        seed=whole_number("seed", given.seed, least=0),
    )


def default_oversample(k: int, *, center: bool = False) -> int:
    """At least 10. BLAS works on 8 or 16 columns at a time, so rounding up is nearly free."""
    used = k + center  # centring adds a column
    return 8 * math.ceil((used + LEAST_OVERSAMPLE) / 8) - used


def _method(given: Arguments) -> Method:
    """The method that was asked for, or the default. It must take every option that is used."""
    restricted: dict[MethodOption, bool] = {
        "power_iters": given.power_iters is not None,
        "schedule='paper'": given.schedule == "paper",
        "core='approx'": given.core == "approx",
        "second_sketch": given.second_sketch is not None,
        "tol": given.tol is not None,
        "explained": given.explained is not None,
        "error": given.error is not None,
    }
    used = [option for option, is_used in restricted.items() if is_used]
    # An option that only the paper's methods have makes SOR-SVD the default.
    default: Method = "krylov" if METHODS["krylov"].options.issuperset(used) else "sor"
    method = given.method or default
    for option in used:
        if option not in METHODS[method].options:
            others = " or ".join(name for name, each in METHODS.items() if option in each.options)
            raise InputError(f"{option} does not fit method '{method}'; drop it, or use {others}")
    return cast(Method, str(method))  # a subclass of str, such as NumPy's, cannot be saved


def _check_for_gaps(operator: Operator, given: Arguments, method: Method) -> None:
    if method != "krylov":
        raise InputError(
            "missing='fit' has a method of its own; drop the method and the options of the paper's"
        )
    if given.explained is not None or given.error is not None:
        raise InputError(
            "explained and error do not go with missing='fit', since a rank that fits the observed "
            "entries better may fill the gaps worse. Give k, or nothing to have the rank chosen."
        )
    if operator.dtype.kind == "c":
        raise InputError("missing='fit' needs real values; fit the two parts, or the magnitude")


def _rank(operator: Operator, given: Arguments) -> tuple[int, float | None]:
    """The rank and None, or else the cap on the rank and the target for the error."""
    ways = sum(each is not None for each in (given.k, given.explained, given.error))
    if ways != 1 and not given.missing:
        raise InputError("give exactly one of k (the rank), explained and error")
    if given.k is None:
        explained = number("explained", given.explained, high=1)
        error = math.sqrt(1 - explained) if explained else number("error", given.error, high=1)
        cap = optional_whole("max_rank", given.max_rank) or DEFAULT_MAX_RANK
        return min(cap, *operator.shape), error
    if given.max_rank is not None:
        raise InputError(
            "max_rank caps a rank that is found, and not one that is given; drop it or k"
        )
    if (k := whole_number("k", given.k)) > min(operator.shape):
        raise InputError(
            f"k is {k}, but a {format_shape(operator.shape)} matrix has only "
            f"{count(min(operator.shape), 'singular value')}; lower k"
            + "".join(f"\nNote: {note}" for note in operator.notes)
        )
    return k, None
