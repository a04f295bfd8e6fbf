"""Small and tall-skinny dense kernels. All of them release the GIL."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from streamsor.common.types import Array, DType, precise, split
from streamsor.engine.kernels.products import multiply

Seed = int | tuple[int, ...]

_MOST_SKEW = 24  # this bounds the factor by which Cholesky QR may amplify rounding
_MOST_GROWTH = 16  # and this, the factor for a product with a triangle's inverse
_LEAST_FOR_CHOLESKY = 2**12  # entries; Householder is faster on fewer
_DOT_LENGTH = 4096  # a longer float32 sum would lose digits that the error estimate needs


def adjoint(matrix: Array) -> Array:
    return matrix.conj().T if matrix.dtype.kind == "c" else matrix.T


def epsilon(dtype: DType) -> float:
    return float(np.finfo(dtype).eps)


@cache
def _householder(dtype: DType) -> tuple[Callable[..., Any], Callable[..., Any]]:
    return lapack.get_lapack_funcs(("geqrf", "orgqr"), dtype=dtype)


def qr(matrix: Array, *, overwrite: bool = False) -> tuple[Array, Array]:
    """Householder QR, which keeps Q orthonormal whatever the rank of `matrix`."""
    factor, expand = _householder(matrix.dtype)
    rank, work = min(matrix.shape), 64 * max(matrix.shape[1], 1)
    packed, scalars, _, _ = factor(matrix, lwork=work, overwrite_a=overwrite)
    triangle = np.triu(packed[:rank])
    basis, _, _ = expand(packed[:, :rank], scalars, lwork=work, overwrite_a=True)
    return basis, triangle


def graded_qr(matrix: Array, *, overwrite: bool = False) -> tuple[Array, Array]:
    """QR by Cholesky where that is safe and faster, and else by Householder.

    Columns that are nearly orthogonal already need it once, whatever their sizes. Others need it
    twice, and an R whose inverse does not amplify rounding.
    """
    if matrix.size < _LEAST_FOR_CHOLESKY or (first := _cholesky(matrix)) is None:
        return qr(matrix, overwrite=overwrite)
    if first.skew < _MOST_SKEW:
        return multiply(matrix, first.inverse), first.triangle
    if safe_inverse(first.triangle) is not None:
        rough = multiply(matrix, first.inverse)
        if (second := _cholesky(rough)) is not None and second.skew < _MOST_SKEW:
            return multiply(rough, second.inverse), second.triangle @ first.triangle
    return qr(matrix, overwrite=overwrite)


class _Cholesky(NamedTuple):
    triangle: Array
    inverse: Array
    skew: float  # how far the columns are from orthogonal, once they have unit length


def _cholesky(matrix: Array) -> _Cholesky | None:
    """The Cholesky factor of matrix^H matrix, unless rounding leaves it none."""
    if len(matrix) < matrix.shape[1]:
        return None
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        gram = multiply(adjoint(matrix), matrix).astype(precise(matrix.dtype))
        sizes, limits = np.sqrt(gram.diagonal().real), np.finfo(matrix.dtype)
        if sizes.min() > math.sqrt(limits.tiny) / limits.eps and np.isfinite(sizes).all():
            triangle = np.linalg.cholesky(gram / np.outer(sizes, sizes), upper=True)
            inverse = invert(triangle)
            return _Cholesky(
                triangle=(triangle * sizes).astype(matrix.dtype),
                inverse=(inverse / sizes[:, None]).astype(matrix.dtype, order="C"),
                skew=float(np.vdot(inverse, inverse).real) - len(inverse),
            )
    return None


def invert(triangle: Array) -> Array:
    """The inverse of an upper triangle that has no zero on its diagonal."""
    return lapack.get_lapack_funcs("trtri", (triangle,))(triangle)[0]


def safe_inverse(triangle: Array) -> Array | None:
    """R^-1, if (Y R^-1) R gives back each column of a Y like R to within a few roundings.

    That holds where R's rows or columns differ in size by any factor, but not for every R.
    """
    if len(triangle) != triangle.shape[1] or not triangle.diagonal().all():
        return None
    with np.errstate(all="ignore"):
        wide = triangle.astype(precise(triangle.dtype))
        sizes = np.abs(wide).max(axis=0)
        inverse = invert(unit := wide / sizes)
        squares = np.abs(unit) ** 2
        lengths = squares.sum(axis=0)
        growth = lengths @ np.abs(inverse) ** 2 @ squares / lengths
        inverse = (inverse / sizes[:, None]).astype(triangle.dtype, order="C")
        normal = sizes.max() < epsilon(triangle.dtype) / np.finfo(triangle.dtype).tiny
    return inverse if normal and growth.max() < _MOST_GROWTH**2 else None


def row_strips(matrix: Array, nbytes: int) -> list[slice]:
    """Equal strips of a tall matrix's rows, each of about `nbytes`, to fit the cache."""
    rows, columns = matrix.shape
    step = max(nbytes // (max(columns, 1) * matrix.itemsize), 16 * columns)
    return split(0, rows, math.ceil(rows / max(1, rows // step)) or 1)


def small_svd(matrix: Array) -> tuple[Array, Array, Array]:
    """The SVD of a core, in double precision."""
    wide = matrix.astype(precise(matrix.dtype))
    try:
        return np.linalg.svd(wide, full_matrices=False)
    except np.linalg.LinAlgError:  # divide and conquer fails on rare inputs
        from scipy.linalg import svd

        return svd(wide, full_matrices=False, lapack_driver="gesvd")


def norm(matrix: Array) -> float:
    """The Frobenius norm, safe from overflow and underflow; NaN if any entry is not finite."""
    if matrix.ndim == 2 and matrix.strides[0] < matrix.strides[1]:
        matrix = matrix.T
    with np.errstate(all="ignore"):
        if in_range(squares := _sum_of_squares(matrix), matrix.size, matrix.dtype):
            return math.sqrt(squares)
        if matrix.dtype.kind == "c":  # dividing a complex number by a tiny one can overflow
            parts = norm(matrix.real), norm(matrix.imag)
            return math.nan if math.isnan(sum(parts)) else math.hypot(*parts)
        peak = float(np.abs(matrix).max(initial=0))
        if not 0 < peak < math.inf:
            return 0.0 if peak == 0 else math.nan
        return peak * math.sqrt(_sum_of_squares(matrix / peak))


def in_range(squares: float, size: int, dtype: DType) -> bool:
    """Whether a plain sum of `size` squares has lost nothing to overflow or underflow."""
    limits = np.finfo(dtype)
    return float(limits.tiny / limits.eps) * size < squares < math.inf


def _sum_of_squares(matrix: Array) -> float:
    if matrix.flags.c_contiguous:
        flat = matrix.reshape(-1)
        even = flat.size - flat.size % _DOT_LENGTH
        parts = [flat[:even].reshape(-1, _DOT_LENGTH), flat[even:]]
    else:
        parts = [matrix[..., cut] for cut in split(0, matrix.shape[-1], _DOT_LENGTH)]
    return sum(float(np.vecdot(part, part).real.sum(dtype=np.float64)) for part in parts)


def gaussian(rows: int, columns: int, dtype: DType, seed: Seed) -> Array:
    """A standard Gaussian matrix."""
    generator = np.random.default_rng(seed)
    real = np.finfo(dtype).dtype
    if dtype.kind == "c":
        pairs = generator.standard_normal((rows, 2 * columns), real)
        pairs *= math.sqrt(0.5)
        return pairs.view(dtype)
    return generator.standard_normal((rows, columns), real)


def missed_norm(triangle: Array) -> float:
    """Estimate |A - Q Q^H A|_F from A G = Q R alone, for a Gaussian G.

    Each column of G tests the basis that the others span: its distance from them is one over
    the norm of a row of R's inverse (leave-one-out, after Epperly and Tropp).
    """
    if triangle.shape[0] < triangle.shape[1]:  # Q spans every row
        return 0.0
    _, values, vh = small_svd(triangle)
    if values[0] == 0:
        return 0.0
    relative = np.maximum(values / values[0], 1e-100)
    distances = 1 / np.sum(np.abs(vh / relative[:, None]) ** 2, axis=0)
    return float(values[0] * math.sqrt(distances.mean()))
