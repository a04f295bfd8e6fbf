"""Chooses how the default method starts, from the shape and the rank alone.

Neither the workers nor the budget enter, so that they cannot change an answer.
"""

from typing import Literal

from streamsor.algorithms.svd.krylov.latecomers import probes_for

# "gram" is `gram.py`, and "learning" is `engine/passes/learning.py`. "random" is one sweep with
# Gaussian vectors, for where there is nothing to learn, or no way to.
Start = Literal["gram", "learning", "random"]

# These costs are in multiplications, at the speed of a product with a block.
_EIGENSOLVER = 8  # times the cube of the width
_USUAL_PASSES = 4.5  # of the search, with the overhead of its learning pass
_LONG_BASIS = 6  # in each pass, for each row, times the square of the number of vectors
_FIXED = 3e8  # the search's small matrices and bookkeeping
# Nearer to a square the search is about as fast, and needs only one pass for data of low rank.
_LEAST_ASPECT = 2
_LEAST_PROBES = 2
_TINY = 1e7


def best_start(
    shape: tuple[int, int], rank: int, vectors: int, passes: int, *, may_square: bool
) -> Start:
    """For a stream of this shape, that may be read so many times."""
    length, width = shape
    spans_a_side = vectors >= min(shape)  # a single sweep is then exact
    if spans_a_side and length * width * vectors < _TINY:
        return "random"
    gram = length * width * (width / 2 + vectors) + _EIGENSOLVER * width**3
    search = _USUAL_PASSES * length * vectors * (2 * width + _LONG_BASIS * vectors) + _FIXED
    if may_square and passes >= 2 and length >= _LEAST_ASPECT * width and gram < search:
        return "gram"
    # Without room for probes, a search could not tell what the learning pass had missed.
    unguarded = passes > 2 and probes_for(vectors - rank, passes) < _LEAST_PROBES
    return "random" if spans_a_side or unguarded else "learning"
