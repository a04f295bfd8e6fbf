"""Puts back the columns that a copy of the matrix has left out."""

from dataclasses import dataclass

import numpy as np

from streamsor.common.lazy_array import LazyArray, Sliceable
from streamsor.common.types import Array, Box, box_shape


def widened(values: Array, numbers: Array, width: int, fill: float = np.nan) -> Array:
    """The last axis of `values` has the columns of these numbers. The others get `fill`."""
    out = np.full((*values.shape[:-1], width), fill, values.dtype)
    out[..., numbers] = values
    return out


def widened_vectors(vectors: Sliceable, numbers: Array, width: int) -> Sliceable:
    if isinstance(vectors, np.ndarray):
        return widened(vectors, numbers, width)
    return LazyArray((len(vectors), width), vectors.dtype, _Widened(vectors, numbers), axis=1)


@dataclass(frozen=True)
class _Widened:
    vectors: LazyArray
    numbers: Array

    def __call__(self, box: Box) -> Array:
        rows, columns = box
        first, last = np.searchsorted(self.numbers, (columns.start, columns.stop)).tolist()
        numbers = self.numbers[first:last] - columns.start
        return widened(self.vectors[rows, first:last], numbers, box_shape(box)[1])
