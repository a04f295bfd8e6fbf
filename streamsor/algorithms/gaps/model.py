"""Probabilistic PCA (Tipping and Bishop), with a prior on the components too.

An entry is mean + scores @ loadings + noise. The components are orthonormal, and each one's scores
have a variance of their own. A row's scores are then a ridge regression on its observed entries, so
a row with few of them is drawn to the usual row. A column's loadings are drawn to zero in the same
way, which leaves it its mean.

In a centred fit the means are one more regressor: a column's vector ends with its mean, and a row's
with a 1.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamsor.common.types import Array
from streamsor.engine.kernels import linalg
from streamsor.engine.kernels.gaps import Prior, unpacked

_PINNED, _FREE = 1e30, 1e-9  # dampings, beside entries of about 1
# Real residuals are correlated, so they tell less than their number suggests. On sea temperatures,
# films and faces, loadings that are damped this much more fill the gaps better. On data that follow
# the model exactly, it costs up to 2% of the error.
_CAUTION = 2


@dataclass(frozen=True, kw_only=True)
class Model:
    noise: float  # its variance
    variances: Array  # of each component's scores
    centre: Array  # their mean, which is zero in a centred fit
    centred: bool

    @property
    def rank(self) -> int:
        return len(self.variances)

    @property
    def size(self) -> int:
        """That of a row's or a column's vector."""
        return self.rank + self.centred

    def on_rows(self) -> Prior:
        """The prior shrinks even a row with no gaps, and its lift undoes that much.

        Lifted scores are the plain projection of the row with its gaps at their expected values.
        So as the gaps vanish, the answer becomes the ordinary PCA's.
        """
        # A component that is weaker than the noise keeps this much, or it would die out.
        damping = self.noise / np.maximum(self.variances, self.noise)
        return Prior(
            damping=self._ending(damping, _PINNED),
            centre=self._ending(self.centre, 1),
            lift=self._ending(damping, 0),
            spread=self.noise,
        )

    def on_columns(self, columns: int) -> Prior:
        """A unit vector over so many columns has entries of variance 1 / columns."""
        damping = self._ending(np.full(self.rank, _CAUTION * self.noise * columns), _FREE)
        return Prior(damping=damping, centre=0 * damping, lift=0 * damping, spread=0.0)

    def _ending(self, vector: Array, last: float) -> Array:
        return np.append(vector, last) if self.centred else vector


class Axes(NamedTuple):
    """If the loadings are Q R, then Q @ turn are the components, strongest first."""

    turn: Array
    mean: Array  # the scores' mean, on the old loadings, if it is to go into the columns' means
    variances: Array
    centre: Array


def principal_axes(model: Model, triangle: Array, moments: Array, rounding: float) -> Axes:
    """`moments` are the mean of the rows' vectors, followed by that of their packed squares.

    Plain EM moves the loadings' scale and angles only slowly. Setting them from the scores in each
    iteration is what lets it finish in a few.
    """
    rank = model.rank
    mean, square = moments[:rank], unpacked(moments[model.size :], model.size)[:rank, :rank]
    if model.centred:
        square = square - np.outer(mean, mean)
    # The scores differ in size by many orders, so their square is decomposed at one size.
    sizes = np.sqrt(np.maximum(square.diagonal(), np.finfo(float).tiny))
    shares, directions = np.linalg.eigh(square / sizes / sizes[:, None])
    root = sizes[:, None] * directions * np.sqrt(np.maximum(shares, 0))
    turn, values, _ = linalg.small_svd(triangle @ root)
    if model.centred:
        return Axes(turn=turn, mean=mean, variances=values**2, centre=0 * mean)
    centre = turn.T @ triangle @ mean
    variances = np.maximum(values**2 - centre**2, rounding * centre**2)
    return Axes(turn=turn, mean=0 * mean, variances=variances, centre=centre)
