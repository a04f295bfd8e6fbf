"""Products with the lines of a sparse block: by the compiled kernel, or else by SciPy.

S stands for the lines, as the rows of a matrix. For each entry, SciPy goes over two rows of narrow
matrices in memory. The kernel keeps one of them in registers, and the other in the cache.
"""

import math
from importlib import import_module
from types import ModuleType
from typing import NamedTuple

import numpy as np

from streamsor.common.types import Array, DType, precise
from streamsor.sources.sparse.lines import INDEX, Lines
from streamsor.storage.buffers import Buffers

KERNEL: ModuleType | None
try:
    KERNEL = import_module("streamsor.engine.kernels._sparse_kernel")
    BITS: int = KERNEL.BITS  # the width of the processor's vectors
except ImportError:  # no C compiler
    KERNEL, BITS = None, 0

_CACHE_LINE = 64
_GROUP_BYTES = 8 * _CACHE_LINE  # the most of a narrow matrix's row that is multiplied at a time
_PANEL_BYTES = 200_000  # of the narrow matrix's rows, which then stay in the second-level cache
_LEAST_IN_PANEL = 16  # entries of an average line; with fewer, starting on each would cost more
_GRAM_ENTRIES = 2**18  # each is read once for every entry before it in its line, from the cache


def describe(dtype: DType) -> str:
    """What multiplies sparse values in this precision, in the words of `streamsor info`."""
    if KERNEL is None:
        return "SciPy (the compiled sparse kernel needs GCC or Clang at install)"
    return f"the compiled sparse kernel, {BITS} bits wide" if dtype.kind == "f" else "SciPy"


def times(
    lines: Lines,
    right: Array,
    out: Array,
    buffers: Buffers,
    *,
    gains: Array | None,
    weights: Array | None,
) -> Array:
    """Fill `out` with S diag(gains) right. The answer is weights @ right, in double precision."""
    row = np.zeros(right.shape[1], precise(out.dtype))
    if not _compiled(lines, out, right, buffers, gains, weights, row, transposed=False):
        out[...] = lines.matrix() @ (right if gains is None else right * gains[:, None])
        if weights is not None:
            row += np.einsum("i,ij->j", weights, right, dtype=row.dtype)
    return row


def add_transposed(
    lines: Lines,
    left: Array,
    out: Array,
    buffers: Buffers,
    *,
    gains: Array | None,
    weights: Array | None,
    row: Array,
) -> None:
    """Add diag(gains) S^T left to `out`, and subtract the outer product of `weights` and `row`."""
    if _compiled(lines, left, out, buffers, gains, weights, row, transposed=True):
        return
    product = lines.matrix().T @ left
    if gains is not None:
        product *= gains[:, None]
    out += product
    if weights is not None:
        out -= np.outer(weights, row.astype(out.dtype), out=product)


def _compiled(
    lines: Lines,
    along: Array,
    across: Array,
    buffers: Buffers,
    gains: Array | None,
    weights: Array | None,
    row: Array,
    *,
    transposed: bool,
) -> bool:
    """Say whether the kernel took the product. `along` has a row for each line."""
    dtype, columns = lines.data.dtype, along.shape[1]
    given, out = (along, across) if transposed else (across, along)
    if KERNEL is None or dtype.kind != "f" or not (columns and _has_plain_rows(out, dtype)):
        return False
    if not _has_plain_rows(given, dtype):
        given = np.array(given, dtype, order="C")
    group = min(_CACHE_LINE * math.ceil(columns * dtype.itemsize / _CACHE_LINE), _GROUP_BYTES)
    worthwhile = len(lines.data) / (_LEAST_IN_PANEL * max(len(lines), 1))
    panels = max(1, round(min(lines.width * group / _PANEL_BYTES, worthwhile)))
    panel = math.ceil(lines.width / panels)
    KERNEL.product(
        _parts(lines),
        transposed,
        *((given, out) if transposed else (out, given)),
        columns,
        gains,
        weights,
        row,
        buffers.get("packed", ((panel + len(lines)) * group,), np.uint8),
        panel,
        buffers.get("cursors", (len(lines),), INDEX),
    )
    return True


def _has_plain_rows(matrix: Array, dtype: DType) -> bool:
    together = matrix.shape[1] == 1 or matrix.strides[1] == dtype.itemsize
    return matrix.dtype == dtype and together and matrix.flags.aligned


def _parts(lines: Lines) -> tuple[object, ...]:
    data = lines.data
    return data, lines.indices, lines.ends, len(lines), lines.width, data.itemsize, BITS


def add_gram(
    lines: Lines, total: Array, pair: tuple[Array, Array] | None, buffers: Buffers
) -> None:
    """Add S^H S to the upper triangle of `total`, less a^H b + b^H a for a `pair` of rows.

    All are in double precision.
    """
    if KERNEL is not None and total.dtype.kind == "f":
        starts = buffers.get("cursors", (lines.width + 2,), INDEX)
        for strip in lines.strips(_GRAM_ENTRIES):
            own = lines[strip]
            tails = buffers.get("packed", (len(own.data), 2), INDEX)
            KERNEL.gram(_parts(own), total, *(pair or (None, None)), starts, tails)
            pair = None
        return
    matrix = lines.matrix()
    total += (matrix.T.conj().tocsr() @ matrix).toarray()
    for first, second in (pair, pair[::-1]) if pair else ():
        total -= np.outer(first.conj(), second)


class Moments(NamedTuple):
    """Those of the stored entries alone, in double precision."""

    counts: Array
    mean: Array
    spread: Array  # the sum of squares about the mean


def moments(lines: Lines, *, by_line: bool) -> Moments:
    """Those of each line, or else of each index.

    The sums are taken about one of the values, so that equal values have no spread at all.
    """
    size, data = len(lines) if by_line else lines.width, lines.data
    if KERNEL is not None and data.dtype.kind == "f":
        KERNEL.moments(_parts(lines), by_line, found := np.zeros((size, 4)))
        count, first, sums, squares = found.T
    else:
        owners = lines.spread(np.arange(size), by_line=by_line)
        count = np.bincount(owners, minlength=size).astype(float)
        first = np.zeros(size, precise(data.dtype))
        first[owners] = data
        apart = data - first[owners]
        sums, squares = (lines.sums(each, by_line=by_line) for each in (apart, np.abs(apart) ** 2))
    step = sums / np.maximum(count, 1)
    spread = np.maximum(squares - np.abs(step) * np.abs(sums), 0)
    return Moments(counts=count, mean=first + step, spread=spread)
