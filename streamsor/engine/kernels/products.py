"""The product of a block with a narrow matrix, which is where the time goes.

BLAS first repacks its operands, which costs a third of a product this narrow, and takes only
floats. The compiled kernel multiplies a block where it lies, converts and centres it on the
way, and fetches from memory during the arithmetic. BLAS does whatever the kernel does not take.
"""

from importlib import import_module
from types import ModuleType
from typing import NamedTuple

import numpy as np

from streamsor.common.types import Array, DType, precise

KERNEL: ModuleType | None
try:
    KERNEL = import_module("streamsor.engine.kernels._product_kernel")
    BITS: int = KERNEL.BITS  # the width of the processor's vectors, or 0 if it has no AVX2
except ImportError:  # no C compiler, or not x86-64
    KERNEL, BITS = None, 0

_WIDEST = 256  # with more columns than this in the narrow matrix, BLAS's repacking pays off
_FEW_TERMS = 8  # unless each sum is this short, when BLAS's clearing of the result costs as much
# A product is thin if two of its three sizes are at most this. The kernel would spend its time on
# the edges of its strips, so BLAS is several times as fast.
_THIN = 12
# BLAS sums a result of up to this many entries straight through, with no partial sums.
_SMALL_RESULT = 1024
_STRETCH = 256  # so in single precision it is given only this many terms at a time


def takes(stored: DType, dtype: DType) -> bool:
    """Whether the kernel multiplies values of this type in the precision `dtype`."""
    return bool(BITS) and suits(stored, dtype)


def suits(stored: DType, dtype: DType) -> bool:
    """`takes`, on a machine that has the kernel."""
    return stored.isnative and (stored == dtype or stored.char in "BbHh") and dtype.kind == "f"


def describe(stored: DType, dtype: DType) -> str:
    """What multiplies such values, in the words of `streamsor info`."""
    if not BITS:
        return "BLAS (the compiled kernel needs x86-64 with AVX2, and a C compiler at install)"
    kernel = "the compiled kernel, with " + ("AVX-512" if BITS == 512 else "AVX2")
    if dtype.kind == "c":
        return "BLAS"
    return kernel if takes(stored, dtype) else f"{kernel}, after a conversion"


def multiply(matrix: Array, narrow: Array, out: Array | None = None, *, add: bool = False) -> Array:
    """matrix @ narrow, written or added to `out`, which must not overlap either of them."""
    if out is None:
        out = np.empty((len(matrix), narrow.shape[1]), np.result_type(matrix, narrow))
    thin = narrow.shape[1] <= _THIN and min(matrix.shape) <= _THIN
    if not thin and compiled(matrix, narrow, out, add=add) is not None:
        return out
    if thin and np.may_share_memory(matrix, narrow):  # NumPy would call syrk, which is slower here
        narrow = narrow.copy()
    loses_digits = out.size <= _SMALL_RESULT and np.finfo(out.dtype).bits == 32
    if len(narrow) > _STRETCH and (thin or loses_digits):
        out[...] = _long_sum(matrix, narrow) + (out if add else 0)
    elif add:
        out += matrix @ narrow
    elif thin and len(matrix) > 16 * _STRETCH:
        _in_stretches(matrix, narrow, out)
    else:
        np.matmul(matrix, narrow, out=out)
    return out


def _in_stretches(matrix: Array, narrow: Array, out: Array) -> None:
    """matrix @ narrow a stretch of rows at a time, since BLAS does not repack a small product."""
    stretches = len(matrix) // _STRETCH
    even = stretches * _STRETCH
    left, parts = (
        each[:even].reshape(stretches, _STRETCH, each.shape[1]) for each in (matrix, out)
    )
    np.matmul(left, narrow, out=parts)
    np.matmul(matrix[even:], narrow, out=out[even:])


def _long_sum(matrix: Array, narrow: Array) -> Array:
    """matrix @ narrow, with the sums over each stretch added up in double precision."""
    stretches = len(narrow) // _STRETCH
    even = stretches * _STRETCH
    left = matrix[:, :even].reshape(len(matrix), stretches, _STRETCH).swapaxes(0, 1)
    parts = left @ narrow[:even].reshape(stretches, _STRETCH, narrow.shape[1])
    total = parts.sum(axis=0, dtype=precise(parts.dtype))
    return total + matrix[:, even:] @ narrow[even:]


def compiled(
    matrix: Array,
    narrow: Array,
    out: Array,
    table: Array | None = None,
    *,
    per_row: bool = False,
    add: bool = False,
    measure: bool = False,
) -> float | None:
    """`multiply` by the kernel alone. None, with nothing done, if it does not take the operands.

    Each entry x counts as (x - table[0] - table[1]) * table[2], or as 0 where table[2] is. The
    table has an entry for each column, or `per_row`. With `measure`, the answer is the sum of
    the squares of the entries, and otherwise 0.
    """
    plain = matrix.dtype == out.dtype and table is None
    repacking_pays = plain and narrow.shape[1] > _WIDEST and len(narrow) > _FEW_TERMS
    if KERNEL is None or not BITS or repacking_pays:
        return None
    return KERNEL.multiply(matrix, narrow, out, table, per_row, add, measure, BITS)


class Rounding(NamedTuple):
    """Leave to multiply single precision as 16-bit integers, as `_gram_integers.h` explains."""

    seed: int  # each row's index is added to this, and no two rows should get the same sum
    # The total already holds so many rows and squares. Rows that stand out from them stay floats.
    rows: int
    squares: float


class Squared(NamedTuple):
    rows: int  # how many were added
    squares: float  # the sum of their squares
    # If they were rounded to 16 bits, this is the largest norm of a panel's row of steps.
    step: float


def add_gram(
    matrix: Array,
    total: Array,
    sums: Array,
    *,
    dtype: DType,
    weights: Array | None = None,
    table: Array | None = None,
    per_row: bool = False,
    rounding: Rounding | None = None,
) -> Squared:
    """Add matrix^T matrix to the upper triangle of `total`, and weights @ matrix to `sums`.

    Those two are in double precision, and the products in `dtype`. `table` is as for `compiled`.
    The kernel stops short of values that are not finite, or whose squares `dtype` cannot hold, and
    may take no row at all.
    """
    if KERNEL is None or not BITS or dtype.kind != "f":
        return Squared(0, 0.0, 0.0)
    row = None if weights is None else weights[None]
    how = per_row, dtype.itemsize == 4, rounding is not None, *(rounding or (0, 0, 0)), BITS
    return Squared(*KERNEL.gram(matrix, total, sums[None], row, table, *how))
