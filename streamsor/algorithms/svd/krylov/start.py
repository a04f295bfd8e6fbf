"""Chooses how the default method starts, from the shape, the stored entries and the rank alone.

Neither the workers nor the budget enter, so that they cannot change an answer.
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
_SPARSE_ENTRY = 1.5  # times each vector
_SPARSE_PAIR = 20  # of entries in one row, for the Gram matrix
_USUAL_SPARSE_PASSES = 9  # counts have flat spectra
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
    entries, pairs, usual = float(length * width), length * width**2 / 2, _USUAL_PASSES
    if lengths is not None:
        entries, usual = _SPARSE_ENTRY * float(lengths.sum()), _USUAL_SPARSE_PASSES
        pairs = _SPARSE_PAIR * float(np.square(lengths, dtype=float).sum()) / 2
    gram = pairs + entries * vectors + _EIGENSOLVER * width**3
    search = usual * vectors * (2 * entries + _LONG_BASIS * length * vectors) + _FIXED
    if may_square and passes >= 2 and length >= _LEAST_ASPECT * width and gram < search:
        return "gram"
    # Without room for probes, a search could not tell what the learning pass had missed.
    unguarded = passes > 2 and probes_for(vectors - rank, passes) < _LEAST_PROBES
    return "random" if spans_a_side or unguarded else "learning"
