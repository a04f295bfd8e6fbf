"""Checks of single arguments, each with an error that names the argument."""

import math
from collections.abc import Sequence
from numbers import Integral, Real

from streamsor.common.errors import InputError


def whole_number(name: str, value: object, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
        raise InputError(f"{name} must be a whole number, at least {least}, not {value!r}")
    return int(value)


def optional_whole(name: str, value: object, least: int = 1) -> int | None:
    return None if value is None else whole_number(name, value, least)


def number(
    name: str,
    value: float | None,
    *,
    low: float = 0,
    high: float = math.inf,
    from_low: bool = False,
) -> float | None:
    """`value`, if it is None or lies strictly between the bounds. `from_low` allows `low` too."""
    if value is None:
        return None
    real = isinstance(value, Real) and not isinstance(value, bool)
    if not (real and (low <= value if from_low else low < value) and value < high):
        upper = f" and below {high:g}" if high < math.inf else ""
        raise InputError(
            f"{name} must be a number {'from' if from_low else 'above'} {low:g}{upper}, "
            f"not {value!r}"
        )
    return float(value)


def choice(name: str, value: object, allowed: Sequence[str]) -> None:
    if value is not None and value not in allowed:
        raise InputError(f"{name} must be one of {', '.join(allowed)}, not {value!r}")
