"""Checks of the parameters that the estimators have in common with scikit-learn's."""

from collections.abc import Sequence
from numbers import Integral, Real

import numpy as np

from streamsor.common.errors import InputError

NORMALIZERS = ("auto", "QR", "LU", "none")


class ParameterError(InputError, TypeError):
    """Like scikit-learn's error for a bad parameter, this is a ValueError and a TypeError."""


def is_whole(value: object, least: int) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least


def whole(name: str, value: int, *, least: int) -> int:
    if not is_whole(value, least):
        raise ParameterError(f"{name} must be a whole number, at least {least}, not {value!r}")
    return int(value)


def flag(name: str, value: object) -> None:
    if not isinstance(value, bool | np.bool_):
        raise ParameterError(f"{name} must be True or False, not {value!r}")


def word(name: str, value: object, allowed: Sequence[str]) -> None:
    if not (isinstance(value, str) and value in allowed):
        raise ParameterError(f"{name} must be one of {', '.join(allowed)}, not {value!r}")


def tolerance(value: float | None) -> None:
    real = isinstance(value, Real) and not isinstance(value, bool)
    if value is not None and not (real and 0 <= value < np.inf):
        raise ParameterError(f"tol must be None or a number from 0, not {value!r}")
