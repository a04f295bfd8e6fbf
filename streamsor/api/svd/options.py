"""Turns the arguments of `svd` into one consistent request, or says which do not fit."""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

from streamsor.algorithms.svd.factors import Core, Schedule
from streamsor.common.checks import choice, number, optional_whole, whole_number
from streamsor.common.errors import InputError
from streamsor.common.text import count, format_shape
from streamsor.matrix.operator import Operator

DEFAULT_TOL = 1e-3
DEFAULT_PASSES = 50
DEFAULT_MAX_RANK = 100
LEAST_OVERSAMPLE = 10


@dataclass(frozen=True)
class Request:
    method: str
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


def default_oversample(k: int, center: bool = False) -> int:
    """At least 10. BLAS works on 8 or 16 columns at a time, so rounding up is nearly free."""
    used = k + center  # centring adds a column
    return 8 * math.ceil((used + LEAST_OVERSAMPLE) / 8) - used


def scheduled_passes(method: str, core: str, schedule: str, power_iters: int) -> int:
    if method == "tsr":
        return 2 * power_iters + 1 + (core == "exact")
    if schedule == "fused":
        return power_iters + 1
    return 2 * power_iters + 2 + (method == "sor" and core == "exact")


def resolve(operator: Operator, given: dict[str, Any]) -> Request:
    """`given` holds the algorithm's arguments. Those that are absent or None get defaults."""
    given = defaultdict(lambda: None, given)
    choice("method", given["method"], ("krylov", "sor", "rsvd", "tsr"))
    choice("core", given["core"], ("exact", "approx"))
    choice("schedule", given["schedule"], ("fused", "paper"))
    power_iters = optional_whole("power_iters", given["power_iters"], 0)
    method = _method(given)
    core: Core = given["core"] or ("approx" if method == "tsr" else "exact")
    schedule: Schedule = given["schedule"] or "fused"
    k, error = _rank(operator, given)
    oversample = optional_whole("oversample", given["oversample"], 0)
    center = bool(given["center"] or given["scale"])
    oversample = default_oversample(k, center) if oversample is None else oversample

    second = optional_whole("second_sketch", given["second_sketch"], k + oversample)
    if second and (power_iters or core == "exact"):
        raise InputError("second_sketch is for the single pass; drop power_iters and core='exact'")
    scale = bool(given["scale"])
    least = scale + (
        method == "krylov" or scheduled_passes(method, core, schedule, power_iters or 0)
    )
    cap = optional_whole("passes", given["passes"])
    if cap is not None and cap < least:
        reason = " (scaling takes one of its own)" if scale else ""
        raise InputError(
            f"these options need {count(least, 'pass')}{reason}, but passes is {cap}; raise it"
        )
    tol = number("tol", given["tol"], 0, 1, from_low=True)
    return Request(
        method, core, schedule, k, oversample, power_iters or 0, second,
        passes=(cap or DEFAULT_PASSES) if method == "krylov" else least,
        tol=DEFAULT_TOL if tol is None and method == "krylov" else tol,
        error=error, center=center, scale=scale,
        seed=whole_number("seed", given["seed"], 0),
    )  # fmt: skip


def _method(given: dict[str, Any]) -> str:
    used = {name for name, value in given.items() if value is not None}
    used |= {"core='approx'"} if given["core"] == "approx" else set()
    used |= {"schedule='paper'"} if given["schedule"] == "paper" else set()
    fitting = {
        "power_iters": ("sor", "rsvd", "tsr"),
        "schedule='paper'": ("sor", "rsvd", "tsr"),
        "core='approx'": ("sor", "tsr"),
        "second_sketch": ("tsr",),
        **dict.fromkeys(("tol", "explained", "error"), ("krylov",)),
    }
    needs = {name: methods for name, methods in fitting.items() if name in used}
    # An option that only the paper's methods have asks for SOR-SVD.
    papers = any("krylov" not in methods for methods in needs.values())
    method = given["method"] or ("sor" if papers else "krylov")
    for name, methods in needs.items():
        if method not in methods:
            raise InputError(
                f"{name} does not fit method '{method}'; drop it, or use {' or '.join(methods)}"
            )
    return str(method)


def _rank(operator: Operator, given: dict[str, Any]) -> tuple[int, float | None]:
    if sum(given[name] is not None for name in ("k", "explained", "error")) != 1:
        raise InputError("give exactly one of k (the rank), explained and error")
    if given["k"] is None:
        explained = number("explained", given["explained"], 0, 1)
        error = math.sqrt(1 - explained) if explained else number("error", given["error"], 0, 1)
        cap = optional_whole("max_rank", given["max_rank"]) or DEFAULT_MAX_RANK
        return min(cap, *operator.shape), error
    if given["max_rank"] is not None:
        raise InputError("max_rank caps a rank that comes from explained or error; drop it or k")
    if (k := whole_number("k", given["k"])) > min(operator.shape):
        raise InputError(
            f"k is {k}, but a {format_shape(operator.shape)} matrix has only "
            f"{count(min(operator.shape), 'singular value')}; lower k"
            + "".join(f"\nNote: {note}" for note in operator.notes)
        )
    return k, None
