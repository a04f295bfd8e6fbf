"""Chooses how the default method starts, from the shape, the stored entries and the rank alone.

The workers do not enter, so they cannot change an answer. Nor does the budget, except that it may
have no room for the Gram matrix of a wide sparse stream.
"""

from typing import Literal

import numpy as np

from streamsor.algorithms.svd.krylov.latecomers import probes_for
from streamsor.common.types import Array

# "gram" is `gram.py`, and "learning" is `engine/passes/learning.py`. "random" is one sweep with
# Gaussian vectors, for where there is nothing to learn, or no way to.
Start = Literal["gram", "learning", "random"]

# These costs are in multiplications, at the speed of a product with a block.
_EIGENSOLVER = 8  # times the cube of the width
_USUAL_PASSES = 4.5  # of the search, with the overhead of its learning pass
_LONG_BASIS = 6  # in each pass, for each row, times the square of the number of vectors
_FIXED = 3e8  # the search's small matrices and bookkeeping
_SPARSE_ENTRY = 2  # times each vector
_SPARSE_PAIR = 40  # of entries in one row, for the Gram matrix
_LEADING_EIGENSOLVER = 2.5  # at the widths that sparse data allow, only a few vectors are found
_USUAL_SPARSE_PASSES = 10  # counts have flat spectra
_WINDOWS = 300  # a learning pass adds this many times the width times the vectors squared
_FEW_PASSES = 4  # a caller who allows no more than these wants the most from each
# Nearer to a square the search is about as fast, and needs only one pass for data of low rank.
_LEAST_ASPECT = 2
_LEAST_PROBES = 2
_TINY = 1e7


def best_start(
    shape: tuple[int, int],
    rank: int,
    vectors: int,
    passes: int,
    *,
    may_square: bool,
    lengths: Array | None = None,
) -> Start:
    """For a stream of this shape, that may be read so many times.

    A sparse one has `lengths`, the number of stored entries in each row.
    """
    length, width = shape
    spans_a_side = vectors >= min(shape)  # a single sweep is then exact
    if spans_a_side and length * width * vectors < _TINY:
        return "random"
    gram, search = (
        _dense_costs(shape, vectors) if lengths is None else _sparse_costs(lengths, width, vectors)
    )
    if may_square and passes >= 2 and length >= _LEAST_ASPECT * width and gram < search:
        return "gram"
    # Without room for probes, a search could not tell what the learning pass had missed.
    unguarded = passes > 2 and probes_for(vectors - rank, passes) < _LEAST_PROBES
    # Sparse rows may be so short that the work between windows costs more than the pass it saves.
    dear = lengths is not None and _WINDOWS * width * vectors > 2 * _SPARSE_ENTRY * lengths.sum()
    return "random" if spans_a_side or unguarded or (dear and passes > _FEW_PASSES) else "learning"


def _dense_costs(shape: tuple[int, int], vectors: int) -> tuple[float, float]:
    """Those of the Gram start, and of a search."""
    length, width = shape
    gram = length * width * (width / 2 + vectors) + _EIGENSOLVER * width**3
    search = _USUAL_PASSES * length * vectors * (2 * width + _LONG_BASIS * vectors) + _FIXED
    return gram, search


def _sparse_costs(lengths: Array, width: int, vectors: int) -> tuple[float, float]:
    """A long search spends much of its time on the earlier bases, and on its core."""
    product, passes = _SPARSE_ENTRY * float(lengths.sum()) * vectors, _USUAL_SPARSE_PASSES
    pairs = float(np.square(lengths, dtype=float).sum()) / 2
    gram = _SPARSE_PAIR * pairs + product + _LEADING_EIGENSOLVER * width**3
    bases = (_LONG_BASIS + passes) * len(lengths) * vectors**2
    core = _EIGENSOLVER * min(passes * vectors, width) ** 3
    return gram, passes * (2 * product + bases + core / 2) + _FIXED
