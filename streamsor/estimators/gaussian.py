"""Probabilistic PCA: the Gaussian that a fit stands for.

It has a variance of its own along each component, and one variance, the noise, in all the other
directions. So its inverse and its determinant need no matrix as large as its covariance.
"""

import math
from dataclasses import dataclass

import numpy as np

from streamsor.common.types import Array


@dataclass(frozen=True, kw_only=True)
class Gaussian:
    components: Array  # orthonormal rows, with NaN in the missing columns
    variances: Array  # along them
    noise: float
    scale: Array | None  # the rest is in these units, but all answers are in the data's own
    present: Array  # which columns are not missing
    singular: bool  # some direction has no variance, so there is no inverse and no density

    @property
    def others(self) -> int:
        """How many directions the components leave to the noise."""
        return int(self.present.sum()) - len(self.variances)

    def covariance(self) -> Array:
        return self._matrix(power=1)

    def precision(self) -> Array:
        return self._matrix(power=-1)

    def _matrix(self, power: int) -> Array:
        rest = self.noise**power if self.others else 0.0
        vectors = np.nan_to_num(self.components)
        matrix = (vectors.T * (self.variances**power - rest)) @ vectors.conj()
        matrix[np.diag_indices_from(matrix)] += rest
        if self.scale is not None:
            matrix *= self.scale**power
            matrix *= self.scale[:, None] ** power
        matrix[~self.present] = matrix[:, ~self.present] = np.nan
        return matrix

    def weights(self) -> tuple[Array, float]:
        """What a row's squared scores, and its squared residual, count in its squared distance."""
        return 1 / self.variances, 1 / self.noise if self.others else 0.0

    def log_density(self, squared_distances: Array) -> Array:
        log_determinant = float(np.log(self.variances).sum())
        if self.others:
            log_determinant += self.others * math.log(self.noise)
        if self.scale is not None:
            log_determinant += 2 * float(np.log(self.scale[self.present]).sum())
        # A complex entry is two real ones, each with half of its variance.
        parts = 2 if np.iscomplexobj(self.components) else 1
        constant = int(self.present.sum()) * math.log(2 * math.pi / parts) + log_determinant
        return -parts / 2 * (constant + squared_distances)
