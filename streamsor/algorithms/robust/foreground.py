"""The split of new frames against a known background."""

import math
from dataclasses import dataclass

import numpy as np

from streamsor.common.types import Array
from streamsor.engine.blocks.block import Block
from streamsor.engine.columns.survey import Survey
from streamsor.engine.gaps.reading import Part
from streamsor.engine.kernels.gaps import Prior, add_marked_squares, packed_size, solve
from streamsor.engine.tiles.copy import Copy
from streamsor.storage.buffers import Buffers

_ITERATIONS = 45
_RHO = 1.4  # the growth of the penalty in each iteration
# Those iterations are enough while the brightest column is up to this many times the median one.
_USUAL_CONTRAST = 10
BLOCK_COPIES = 4  # the work arrays of a task, each as large as a block


def reach(vectors: Array, values: Array) -> Array:
    """For each column, a size that the background does not exceed in any frame of the fit."""
    total = np.zeros(vectors.shape[1], vectors.dtype)
    for value, vector in zip(values, vectors, strict=True):
        total += value * np.abs(vector)
    return total


def iterations_for(reach: Array) -> int:
    """Columns far brighter than most take more iterations, to get down to the scale of the rest."""
    sizes = reach[reach > 0]
    contrast = float(sizes.max() / np.median(sizes)) if len(sizes) else 1.0
    return _ITERATIONS + max(0, round(math.log(contrast / _USUAL_CONTRAST, _RHO)))


@dataclass(frozen=True, kw_only=True)
class Separator:
    """A scan's visitor that finds, for each frame x, the weights c that minimise

        lambda |x - c Vt|_1 + sum(c^2 / s) / 2.

    That is robust PCA's objective with the background held fixed, so a frame that was in the
    fit gets the split it had there. Frames are independent, and all get the same iterations.
    """

    vectors: Array  # Vt
    values: Array  # s
    reach: Array
    iterations: int
    lam: float
    weights: Copy  # receives c / s
    sparse: Copy  # receives S

    def __call__(self, block: Block, survey: Survey) -> None:
        x = block.buffers.get("frames", (len(block), block.form.width), block.form.dtype)
        for columns, strip in block.strips():
            x[:, columns] = strip
        self._separate(block.rows, x, None, block.buffers)

    def around_gaps(self, part: Part, buffers: Buffers) -> None:
        """The visitor for frames with gaps, which count for nothing, and are NaN in S."""
        self._separate(part.rows, part.values, part.present, buffers)

    def _separate(self, rows: slice, x: Array, present: Array | None, buffers: Buffers) -> None:
        state, clipped, work = buffers.get("separate", (BLOCK_COPIES - 1, *x.shape), x.dtype)
        grams = None
        if present is not None and len(self.values):
            grams = np.zeros((len(x), packed_size(len(self.values))), x.dtype)
            add_marked_squares(present, self.vectors.T.astype(x.dtype, copy=False), grams)
        mu = 1.25 / float(self.values[0]) if len(self.values) else 1.0
        # What no background could reach starts in S, so that its size does not matter.
        x.clip(-self.reach, self.reach, out=work)
        clipped[...] = 0
        for _ in range(self.iterations):
            weights = self._weights(work @ self.vectors.T, grams, mu)
            np.matmul(weights, self.vectors, out=work)
            if present is not None:
                work *= present
            work -= clipped
            np.subtract(x, work, out=state)
            state.clip(-self.lam / mu, self.lam / mu, out=clipped)
            # This is X - S + Y / mu, formed without X, in which a huge entry would cancel.
            work += clipped
            clipped /= _RHO
            work += clipped
            mu *= _RHO
        state -= state.clip(
            -self.lam * _RHO / mu, self.lam * _RHO / mu, out=clipped
        )  # which leaves S
        sparse = state if len(self.values) else x
        if present is not None:
            np.copyto(sparse, np.nan, where=~present)
        self.sparse.write((rows, slice(0, x.shape[1])), sparse)
        if len(self.values):
            self.weights.write((rows, slice(0, len(self.values))), weights / self.values)

    def _weights(self, sums: Array, grams: Array | None, mu: float) -> Array:
        """A ridge regression on the vectors, which are orthonormal over a frame with no gaps."""
        if grams is None:
            return sums * (mu * self.values / (mu * self.values + 1)).astype(sums.dtype)
        damping = 1 / (mu * self.values.astype(float))
        prior = Prior(damping=damping, centre=0 * damping, lift=0 * damping, spread=0.0)
        return solve(grams, sums, prior).values
