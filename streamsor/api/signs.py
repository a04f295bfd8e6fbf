"""The sign convention: the largest entry of each right vector is real and positive."""

import numpy as np

from streamsor.common.types import Array, split
from streamsor.engine.kernels import linalg

_TIE = 100  # entries within this many epsilons of the largest count as equal, and the first wins
_STRIP_ENTRIES = 2**18
_STRIP_COLUMNS = 4096
_MOST_IN_MISSING = 1e-4  # rounding may leave this much of the vectors in missing columns


def pivots(rows: Array) -> Array:
    """Each row's first entry of the largest size."""
    picked = np.empty(len(rows), rows.dtype)
    for strip in split(0, len(rows), max(1, _STRIP_ENTRIES // rows.shape[1])):
        sizes = np.abs(rows[strip])
        least = sizes.max(axis=1, keepdims=True) * (1 - _TIE * linalg.epsilon(rows.dtype))
        first = np.argmax(sizes >= least, axis=1, keepdims=True)
        picked[strip] = np.take_along_axis(rows[strip], first, axis=1)[:, 0]
    return picked


def phases(rows: Array) -> Array:
    """The sign of each row's pivot, or its phase if it is complex."""
    found = pivots(rows)
    return np.where(found == 0, 1, np.sign(found)).astype(rows.dtype)


def fix_signs(right: Array, missing: Array | None) -> Array:
    """Fix the signs of the right vectors in place, and put NaN in their missing columns.

    The answer is what the left vectors must be multiplied by, to keep the product the same.
    """
    if missing is not None:
        clear_of(right, missing)
    if right.strides[0] < right.strides[1]:  # it is stored by columns, so it is searched that way
        strips = split(0, right.shape[1], _STRIP_COLUMNS)
        found = phases(np.stack([pivots(right[:, strip].copy()) for strip in strips], axis=1))
    else:
        found = phases(right)
    right *= found.conj()[:, None]
    if missing is not None:
        right[:, missing] = np.nan
    return found


def clear_of(vectors: Array, missing: Array) -> None:
    """Keep these orthonormal rows out of the `missing` columns, in place.

    The vectors of zero singular values are arbitrary, and may lie there. A QR moves those into the
    other columns, and leaves the leading vectors as they are.
    """
    if linalg.norm(vectors[:, missing]) > _MOST_IN_MISSING and len(vectors) <= (~missing).sum():
        basis, triangle = linalg.qr(vectors[:, ~missing].T)
        vectors[:, ~missing] = (basis * phases(np.diag(triangle)[:, None])).T
        vectors[:, missing] = 0
