"""The singular values and left vectors of the core, found once after each pass.

A long search has a core of hundreds of rows, whose SVD takes longer than a pass over sparse data.
"""

import numpy as np

from streamsor.common.types import Array, DType, precise
from streamsor.engine.kernels import linalg
from streamsor.engine.kernels.linalg import adjoint

_LEAST_SQUARED = 160  # rows; the SVD of a smaller core takes no time to speak of


class Spectra:
    """Those of the core's first so many columns. `dtype` is the precision that it was made in."""

    def __init__(self, core: Array, dtype: DType):
        self._core = core
        # Squaring in double precision loses nothing that single precision could have told.
        self._squares = dtype != precise(dtype) and len(core) >= _LEAST_SQUARED
        self._values: dict[int, Array] = {}
        self._left: dict[int, Array] = {}

    def values(self, columns: int) -> Array:
        if columns not in self._values:
            part = self._core[:, :columns]
            if self._squares:
                self._values[columns] = _roots(np.linalg.eigvalsh(part @ adjoint(part)), part)
            else:
                self._values[columns] = np.linalg.svdvals(part)
        return self._values[columns]

    def left(self, columns: int) -> Array:
        if columns not in self._left:
            part = self._core[:, :columns]
            if self._squares:
                squares, vectors = np.linalg.eigh(part @ adjoint(part))
                left, values = vectors[:, ::-1][:, : min(part.shape)], _roots(squares, part)
            else:
                left, values, _ = linalg.small_svd(part)
            self._left[columns] = left
            self._values.setdefault(columns, values)
        return self._left[columns]


def _roots(squares: Array, part: Array) -> Array:
    return np.sqrt(np.maximum(squares[::-1][: min(part.shape)], 0))
