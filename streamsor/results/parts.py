"""Arrays as large as the input, which a result computes a box at a time when they are sliced.

Each is a class and not a closure, so that it can be pickled for a cluster's workers to write.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from streamsor.common.lazy_array import LazyArray, Sliceable
from streamsor.common.types import Array, Box, DType, Shape, box_shape, shifted, split
from streamsor.engine.tiles.tiled import Tiled
from streamsor.matrix.framing import Framing
from streamsor.results.svd import SvdRecord

_STRIP_COLUMNS = 2**14
_STRIP_ENTRIES = 2**16


def as_stack(
    framing: Framing, dtype: DType, read: Callable[[Box], Array], owner: object, *, axis: int = 0
) -> LazyArray:
    """A matrix, given by a function of its rows and columns, in the input's own shape."""
    stack = _AsStack(framing=framing, read=read)
    return LazyArray(framing.shape, dtype, stack, axis=axis, owner=owner)


@dataclass(frozen=True, kw_only=True)
class _AsStack:
    framing: Framing
    read: Callable[[Box], Array]

    def __call__(self, box: Box) -> Array:
        framing = self.framing
        # Only a range on a frame's slowest axis is a range of columns, so the others are cut later.
        shape = list(framing.frame_shape)
        inside = [box[axis] for axis in framing.other_axes]
        slowest = next((i for i, length in enumerate(shape) if length > 1), 0)
        indices, per_index = inside[slowest], math.prod(shape[slowest + 1 :])
        shape[slowest], inside[slowest] = indices.stop - indices.start, slice(None)
        columns = slice(indices.start * per_index, indices.stop * per_index)
        wanted = tuple(box[axis] for axis in framing.frame_axes)
        parts = [self.read((rows, columns)) for rows in _row_ranges(wanted, framing.rows_shape)]
        values = parts[0] if len(parts) == 1 else np.concatenate(parts)
        values = values.reshape(*box_shape(wanted), *shape)
        values = values[(*[slice(None)] * len(wanted), *inside)]
        return np.moveaxis(values, range(len(wanted)), framing.frame_axes)


def _row_ranges(box: Box, shape: Shape) -> list[slice]:
    """The rows that a box of the frame axes holds, in order, in as few ranges as can be."""
    cut = max(
        (axis for axis, length in enumerate(shape) if box_shape(box)[axis] < length), default=0
    )
    per_index = math.prod(shape[cut + 1 :])
    leading = itertools.product(*(range(part.start, part.stop) for part in box[:cut]))
    corners = (np.ravel_multi_index((*each, box[cut].start), shape[: cut + 1]) for each in leading)
    length = box_shape(box)[cut]
    return [slice(int(first) * per_index, (int(first) + length) * per_index) for first in corners]


@dataclass(frozen=True, kw_only=True)
class Sliced:
    """Any part of a matrix."""

    matrix: Sliceable

    def __call__(self, box: Box) -> Array:
        return self.matrix[box]


@dataclass(frozen=True, kw_only=True)
class Scaled:
    """Any part of a matrix whose columns are each multiplied by a number."""

    matrix: Sliceable
    by: Array

    def __call__(self, box: Box) -> Array:
        return self.matrix[box] * self.by[box[1]]


def low_rank_form(record: SvdRecord, left: Sliceable, values: Array, framing: Framing) -> LazyArray:
    """`low_rank_product`, in the shape of the input."""
    product = low_rank_product(record, left, values)
    return as_stack(framing, left.dtype, product, owner=(left, record))


def low_rank_product(record: SvdRecord, left: Sliceable, values: Array) -> "Product":
    """(left * values) @ Vt, with the record's weights, scales and means undone."""
    scale = record.scale
    if record.weights is not None:
        # A column of no weight has left no trace in the factors, so it gets just its mean.
        weighted = record.weights > 0
        undone = np.divide(1, record.weights, out=np.zeros(len(weighted)), where=weighted)
        scale = undone if scale is None else scale * undone
    return Product(left=left, weights=values, right=record.Vt, scale=scale, mean=record.mean)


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
        # The frames of a film that was fitted in stretches use only the components of their own.
        used = np.flatnonzero(left.any(axis=0))
        modes = slice(used[0], used[-1] + 1) if len(used) else slice(None)
        for strip in split(columns.start, columns.stop, _STRIP_COLUMNS):
            part = out[:, shifted(strip, columns.start)]
            np.matmul(left[:, modes], self.right[modes, strip], out=part)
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
    blank: Array | None  # the numbers of the rows that are missing

    def __call__(self, box: Box) -> Array:
        values = self.state.read(box)
        if self.limit:
            strips = max(1, min(len(values), values.size // _STRIP_ENTRIES))
            for strip in np.array_split(values, strips):
                strip -= strip.clip(-self.limit, self.limit)
        if self.missing is not None:
            values[:, self.missing[box[1]]] = np.nan
        return _blanked(values, self.blank, box[0])


def with_blank_rows(matrix: Sliceable, blank: Array | None) -> Sliceable:
    """The matrix with NaN in the rows of these numbers. A NumPy array is changed in place."""
    if blank is None:
        return matrix
    if isinstance(matrix, np.ndarray):
        return _blanked(matrix, blank, slice(0, len(matrix)))
    return LazyArray(matrix.shape, matrix.dtype, _Blanked(matrix=matrix, blank=blank))


@dataclass(frozen=True, kw_only=True)
class _Blanked:
    matrix: LazyArray
    blank: Array

    def __call__(self, box: Box) -> Array:
        return _blanked(np.array(self.matrix[box]), self.blank, box[0])


def _blanked(values: Array, blank: Array | None, rows: slice) -> Array:
    if blank is not None:
        first, last = np.searchsorted(blank, (rows.start, rows.stop))
        values[blank[first:last] - rows.start] = np.nan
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
