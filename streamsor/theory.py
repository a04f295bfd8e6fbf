"""The error bounds and operation counts of the SOR-SVD paper (its Theorems 4 to 7).

Throughout, `values` are all the singular values of A in descending order, k is the rank,
`columns` is the paper's l, q is the number of power iterations, and p is the analysis's own
parameter, with 2 <= p <= l - k. Its default is l - k.
"""

import math
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from streamsor.common.checks import choice, whole_number
from streamsor.common.errors import InputError
from streamsor.common.types import Array
from streamsor.engine.kernels.linalg import gaussian

__all__ = [
    "amplification",
    "error_bound",
    "expected_error_bound",
    "expected_singular_value_bounds",
    "flops",
    "singular_value_bounds",
    "starting_matrix",
]

Norm = Literal["fro", 2]


def starting_matrix(n: int, columns: int, *, seed: int = 0, dtype: DTypeLike = np.float64) -> Array:
    """The n x l Gaussian matrix from which `svd` starts, for a matrix that it streams by rows."""
    return gaussian(n, columns, np.dtype(dtype), seed)


def amplification(Vt: Array, start: Array, k: int, *, p: int | None = None) -> float:
    """|Omega_2|_2 |Omega_1^+|_2, through which a starting matrix enters Theorems 4 and 5.

    `Vt` holds at least A's leading l - p right singular vectors, as rows.
    """
    leading = Vt[: _split(k, start.shape[1], p, len(Vt))]
    inside = leading @ start
    outside = start - leading.conj().T @ inside
    return float(np.linalg.norm(outside, 2) / np.linalg.svdvals(inside)[-1])


def singular_value_bounds(
    values: ArrayLike,
    k: int,
    columns: int,
    amplification: float,
    *,
    q: int = 0,
    p: int | None = None,
    as_printed: bool = False,
) -> Array:
    """Theorem 4: a lower bound on each of the k computed singular values.

    The printed exponent, 4q + 4, bounds the values of A Q2. Those of Q1^H A Q2, which SOR-SVD
    returns, can fall below that. They obey 4q + 2, which is used unless `as_printed` is set.
    """
    leading, following = _spectrum(values, k, columns, p)
    power = 2 * q + (2 if as_printed else 1)
    return leading / np.hypot(1, amplification * (following / leading) ** power)


def error_bound(
    values: ArrayLike,
    k: int,
    columns: int,
    amplification: float,
    *,
    q: int = 0,
    p: int | None = None,
    norm: Norm = "fro",
) -> float:
    """Theorem 5: an upper bound on the error.

    For q > 0 the printed tau lacks a factor s_k. This uses the one that the proof gives.
    """
    leading, following = _spectrum(values, k, columns, p)
    ratio = following / leading[-1]
    tau = following / leading[0] * ratio ** (2 * q)
    # alpha / beta and eta / tau are both sqrt(k) s_1.
    shares = sum(x * amplification / math.hypot(1, x * amplification) for x in (tau * ratio, tau))
    return _optimum(values, k, norm) + float(math.sqrt(k) * leading[0] * shares)


def expected_singular_value_bounds(
    values: ArrayLike,
    k: int,
    columns: int,
    n: int,
    *,
    q: int = 0,
    p: int | None = None,
    as_printed: bool = False,
) -> Array:
    """Theorem 6: a lower bound on the mean of each computed value. A has `n` columns.

    It follows from Theorem 4, and `as_printed` means the same here.
    """
    nu = _nu(k, columns, p, n)
    return singular_value_bounds(values, k, columns, nu, q=q, p=p, as_printed=as_printed)


def expected_error_bound(
    values: ArrayLike,
    k: int,
    columns: int,
    n: int,
    *,
    q: int = 0,
    p: int | None = None,
    norm: Norm = "fro",
) -> float:
    """Theorem 7: an upper bound on the mean error. A has `n` columns."""
    leading, following = _spectrum(values, k, columns, p)
    ratio = following / leading[-1]
    excess = (1 + ratio) * math.sqrt(k) * _nu(k, columns, p, n) * following * ratio ** (2 * q)
    return _optimum(values, k, norm) + float(excess)


def flops(
    m: int,
    n: int,
    k: int,
    columns: int,
    *,
    q: int = 0,
    core: Literal["exact", "approx"] = "exact",
    product: int | None = None,
) -> int:
    """The paper's operation count for its own schedule.

    `product` is the cost of one product of A with a vector. Default: 2 m n.
    """
    choice("core", core, ("exact", "approx"))
    one_pass = columns * (2 * m * n if product is None else product)
    if core == "exact":
        small = 2 * columns * (m + n) * (columns + k) + 2 * columns**2 * (m + columns)
        return (2 * q + 3) * one_pass + small
    return (2 * q + 2) * one_pass + 2 * columns * (m + n) * (2 * columns + k) + 5 * columns**3


def _split(k: int, columns: int, p: int | None, available: int) -> int:
    """l - p: how many leading directions the analysis sets apart."""
    spare = whole_number("columns", columns) - whole_number("k", k)
    p = spare if p is None else p
    if not 2 <= p <= spare:
        raise InputError(f"the bounds need 2 <= p <= columns - k, which is {spare}; p is {p}")
    if columns - p > available:
        raise InputError(f"the bounds need {columns - p} singular values or vectors; give more")
    return columns - p


def _spectrum(values: ArrayLike, k: int, columns: int, p: int | None) -> tuple[Array, float]:
    """s_1 to s_k, and s_(l-p+1)."""
    values = np.asarray(values, float)
    index = _split(k, columns, p, len(values))
    if np.any(np.diff(values) > 0) or values[k - 1] <= 0:
        raise InputError("the singular values must descend, and the first k be positive")
    return values[:k], float(values[index]) if index < len(values) else 0.0


def _optimum(values: ArrayLike, k: int, norm: Norm) -> float:
    if norm not in ("fro", 2):
        raise InputError(f"norm must be 'fro' or 2, not {norm!r}")
    tail = np.asarray(values, float)[k:]
    return float(tail.max(initial=0) if norm == 2 else np.linalg.norm(tail))


def _nu(k: int, columns: int, p: int | None, n: int) -> float:
    index = _split(k, columns, p, n)
    outside = math.sqrt(n - index) + math.sqrt(columns) + 7
    return outside * 4 * math.e * math.sqrt(columns) / (columns - index + 1)
