"""Arrays as large as the input, which a result computes a box at a time when they are sliced.

Each is a class and not a closure, so that it can be pickled for a cluster's workers to write.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from streamsor.common.lazy_array import LazyArray, Sliceable
from streamsor.common.types import Array, Box, DType, box_shape, shifted, split, whole
from streamsor.engine.tiles.tiled import Tiled
from streamsor.matrix.stack import Stack

_STRIP_COLUMNS = 2**14
_STRIP_ENTRIES = 2**16


def as_stack(stack: Stack, dtype: DType, read: Callable[[Box], Array], owner: object) -> LazyArray:
    """A matrix, given by a function of its rows and columns, in the input's own shape."""
    return LazyArray(stack.shape, dtype, _AsStack(stack=stack, read=read), owner=owner)


@dataclass(frozen=True, kw_only=True)
class _AsStack:
    stack: Stack
    read: Callable[[Box], Array]

    def __call__(self, box: Box) -> Array:
        # Only ranges on these two axes are ranges of the matrix, so the others are cut afterwards.
        stack = self.stack
        covered, inside = list(whole(stack.shape)), list(box)
        for axis in (stack.column_axis, stack.frame_axis):
            covered[axis] = box[axis]
            inside[axis] = slice(None)
        indices, per_index = box[stack.column_axis], stack.columns_per_index
        columns = slice(indices.start * per_index, indices.stop * per_index)
        shape = list(box_shape(tuple(covered)))
        shape.insert(0, shape.pop(stack.frame_axis))
        values = self.read((box[stack.frame_axis], columns)).reshape(shape)
        return np.moveaxis(values, 0, stack.frame_axis)[tuple(inside)]


@dataclass(frozen=True, kw_only=True)
class Product:
    """Any part of (left * weights) @ right * scale + mean."""

    left: Sliceable
    weights: Array
    right: Sliceable
    scale: Array | None = None
    mean: Array | None = None

    def __call__(self, box: Box) -> Array:
        rows, columns = box
        left = self.left[rows] * self.weights
        out = np.empty((len(left), columns.stop - columns.start), left.dtype)
        for strip in split(columns.start, columns.stop, _STRIP_COLUMNS):
            part = out[:, shifted(strip, columns.start)]
            np.matmul(left, self.right[:, strip], out=part)
            if self.scale is not None:
                part *= self.scale[strip]
            if self.mean is not None:
                part += self.mean[strip]
        return out


@dataclass(frozen=True, kw_only=True)
class SparsePart:
    """Any part of S, which is what robust PCA's state holds beyond +-limit."""

    state: Tiled
    limit: float
    missing: Array | None

    def __call__(self, box: Box) -> Array:
        values = self.state.read(box)
        if self.limit:
            strips = max(1, min(len(values), values.size // _STRIP_ENTRIES))
            for strip in np.array_split(values, strips):
                strip -= strip.clip(-self.limit, self.limit)
        if self.missing is not None:
            values[:, self.missing[box[1]]] = np.nan
        return values


@dataclass(frozen=True, kw_only=True)
class Mask:
    """Any part of |S| > threshold. A colour pixel is marked if any of its colours is."""

    sparse: LazyArray
    threshold: float
    colour: bool

    def __call__(self, box: Box) -> Array:
        beyond = np.abs(self.sparse[box]) > self.threshold
        return beyond.any(axis=-1) if self.colour else beyond
