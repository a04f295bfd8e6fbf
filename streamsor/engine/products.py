"""The product of a block with a narrow matrix, which is where the time goes.

BLAS first repacks its operands, which costs a third of a product this narrow, and takes only
floats. The compiled kernel multiplies a block where it lies, converts integers on the way, and
fetches from memory during the arithmetic. BLAS does whatever the kernel does not take.
"""

from importlib import import_module
from typing import Any

import numpy as np

from streamsor._types import Array, DType

try:
    KERNEL: Any = import_module("streamsor.engine._product_kernel")
    BITS: int = KERNEL.BITS  # of the vectors to use; 0 on a processor that has none
except ImportError:  # no C compiler, or not x86-64
    KERNEL, BITS = None, 0

_WIDEST = 256  # columns; past this, repacking pays


def takes(stored: DType, dtype: DType) -> bool:
    """Whether the kernel multiplies values of this type in the precision `dtype`."""
    known = stored.isnative and (stored == dtype or stored.char in "BbHh")
    return bool(BITS) and known and dtype.kind == "f"


def multiply(matrix: Array, narrow: Array, out: Array | None = None, *, add: bool = False) -> Array:
    """matrix @ narrow, written or added to `out`, which must not overlap either of them."""
    if out is None:
        out = np.empty((len(matrix), narrow.shape[1]), np.result_type(matrix, narrow))
    measured_product(matrix, narrow, out, add=add, measure=False)
    return out


def measured_product(
    matrix: Array, narrow: Array, out: Array, *, add: bool, measure: bool
) -> float | None:
    """`multiply`, and with `measure` the sum of squares of `matrix` if that comes cheaply."""
    if BITS and (narrow.shape[1] <= _WIDEST or matrix.dtype != out.dtype):
        squares = KERNEL.multiply(matrix, narrow, out, add, measure, BITS)
        if squares is not None:
            return squares
    if add:
        out += matrix @ narrow
    else:
        np.matmul(matrix, narrow, out=out)
    return None
