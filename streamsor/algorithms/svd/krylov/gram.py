"""The Gram start, for a short side that is small: the eigenvectors of A^H A, from one pass.

Squaring blurs each squared value by a few roundings of the largest. Where that is negligible for
the last value that is wanted, a second pass forms A V, which gives U and checks the values.
Otherwise the search takes over, from those of the vectors that stand clear of the blur.
"""

import math
from dataclasses import replace

import numpy as np

from streamsor.algorithms.svd.factors import ONWARD, Factors
from streamsor.algorithms.svd.krylov.resolution import finest_tolerance, sample_size
from streamsor.algorithms.svd.krylov.space import Guess
from streamsor.algorithms.svd.krylov.stopping import StoppingRule
from streamsor.algorithms.svd.krylov.target import Target
from streamsor.common.types import Array, DType, precise
from streamsor.engine.kernels import linalg
from streamsor.engine.kernels.linalg import adjoint
from streamsor.engine.passes.squaring import Squares, multiply_and_square, square
from streamsor.engine.passes.stream import Stream

_ROUNDINGS = 4  # of the largest squared value, by which any other may be off
# A value is clear of the blur if it is this many times as large. The second number is enough if all
# are, since the next pass is then likely to be the last.
_CLEAR = 30
_ALL_CLEAR = 5
_LEAST_SPARE = 4  # with fewer vectors beyond the rank, the search needs them all to be random
# With no more passes than this, one that squaring wastes would be missed. So it is made in double
# precision, at half the speed.
_FEW_PASSES = 4
# Whatever the tolerance, the blur may be at most this many times the root of epsilon, relative to
# the last squared value. The values' own error is about the square of that, and so mere rounding.
_MOST_BLUR = 3
_RESOLUTION_MARGIN = 8
# In single precision, one huge square can swallow the 255 that are added to it, and so move a value
# by 64 epsilons. A finer tolerance than this has them summed in double precision.
_FINEST_IN_SINGLE = 1e-5
_FINEST_ROUNDED = 1e-4  # with a finer tolerance, the entries are never rounded to 16 bits
_LEEWAY = _FINEST_ROUNDED / 2  # with a coarser one, the eigensolver may be off by this share


class GramStart:
    def __init__(self, a: Stream, target: Target, vectors: int, rule: StoppingRule):
        """Make one pass. Find so many vectors, or all if the rank may grow."""
        self._a = a
        most = None if target.may_grow and target.error is not None else vectors
        a.columns.keep_sample(sample_size(vectors))
        in_double = rule.passes - a.passes <= _FEW_PASSES or 0 < rule.tol < _FINEST_IN_SINGLE
        self._summed_in = summed_in = precise(a.dtype) if in_double else a.dtype
        may_round = rule.tol >= _FINEST_ROUNDED and not rule.vector_passes
        squares = square(a, summed_in, may_round=may_round)  # one pass
        in_single = may_round and summed_in != precise(summed_in)
        self.values, self._vectors = squares.gram.spectrum(most, leeway=in_single * _LEEWAY)
        self._moved = _moved(squares, self.values, self._vectors)
        self._blur = _blur(summed_in, squares, float(self.values[0]))  # as a singular value
        # This is the norm of the part of A outside those vectors.
        self.missed = 0.0
        norm = squares.gram.norm  # unlike the stream's, this has been rounded as the values have
        if norm and len(self.values) < a.shape[1]:
            self.missed = norm * math.sqrt(max(1 - float(np.sum((self.values / norm) ** 2)), 0))

    def rank_needed(self, target: Target) -> int:
        """The rank that meets the target, even above a cap that was only a first guess."""
        if target.may_grow and target.error is not None and not target.too_fine(self._a):
            target = replace(target, most=len(self.values))
        return target.rank(self._a, self.values, self.missed)

    def guess(self, rank: int, vectors: int) -> Guess:
        """The vectors that rounding has not decided, which would tie the answer to the workers."""
        values = self.values[:vectors]
        leading = bool(values[-1] > _ALL_CLEAR * self._blur)
        clear = vectors if leading else int(np.count_nonzero(values > _CLEAR * self._blur))
        if not leading and vectors - rank < _LEAST_SPARE:
            clear = 0
        return Guess(vectors=self._vectors[:, :clear], leading=leading)

    def suffices(self, target: Target, rank: int, tol: float) -> bool:
        """Whether the first `rank` vectors are as good as the search would make them."""
        a, values = self._a, self.values[:rank]
        if not values[-1] > self._blur or target.too_fine(a):
            return False
        epsilon = linalg.epsilon(a.dtype)
        error = 2 * float(np.max(np.maximum(self._blur, self._moved[:rank]) / values)) ** 2
        sharp = error <= min(tol, _MOST_BLUR * math.sqrt(epsilon))
        resolved = max(finest_tolerance(a, values), self._product_error(values)) <= tol
        # An error that the norms cannot tell needs the search's estimate.
        left_over = (math.hypot(linalg.norm(self.values[rank:]), self.missed) / a.norm) ** 2
        measurable = rank == a.shape[1] or left_over > 2 * a.rounding
        return sharp and resolved and measurable

    def _product_error(self, values: Array) -> float:
        """A V is not projected again as in a sweep, so its rounding stays in the last vectors."""
        return _RESOLUTION_MARGIN * linalg.epsilon(self._a.dtype) * float(values[0] / values[-1])

    def finish(self, target: Target, rank: int, tol: float) -> Factors:
        """The best triplets in the span of the first `rank` vectors."""
        a, expected = self._a, self.values[:rank]
        right = self._vectors[:, : rank + ONWARD].astype(a.dtype)
        image, gram = multiply_and_square(a, right[:, :rank], self._summed_in)  # one pass
        # The columns of A V are orthogonal but for rounding, so their Cholesky factor is exact.
        triangle = gram.triangle()
        core_u, values, core_vh = linalg.small_svd(triangle)
        return Factors(
            left=image @ (linalg.invert(triangle) @ core_u),
            values=values,
            right=(core_vh @ adjoint(right[:, :rank])).astype(a.dtype),
            beyond=self.values[rank:],
            onward=adjoint(right[:, rank:]),
            missed=self.missed,
            converged=bool(np.abs(values / expected - 1).max() <= tol),
            reached=target.reached(a, self.values, self.missed),
            gives_scores=True,
        )


def _blur(dtype: DType, squares: Squares, largest: float) -> float:
    """The root of how far rounding may have moved a squared value."""
    summed = largest if squares.centred is None else min(largest, squares.centred.ceiling())
    in_products = math.sqrt(linalg.epsilon(dtype)) * math.hypot(summed, squares.cancelled)
    in_double = math.sqrt(linalg.epsilon(precise(dtype))) * largest
    return math.sqrt(_ROUNDINGS) * math.hypot(in_products, in_double)


def _moved(squares: Squares, values: Array, vectors: Array) -> Array:
    """For each squared value, the root of how far rounding to 16 bits may have moved it.

    That rounding changes the entries and not their products, so it moves a square in proportion to
    the value itself, as the matrix that was rounded has it.
    """
    if not squares.gram.step:
        return np.zeros(len(values))
    rounded = values if squares.centred is None else squares.centred.image_norms(vectors)
    return np.sqrt(squares.gram.step) * np.sqrt(np.hypot(rounded, squares.cancelled))
