"""Arrays too large for the budget: they are computed or read a slice at a time."""

import math
import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from streamsor.common.text import format_shape
from streamsor.common.types import Array, Box, DType, Shape, box_shape, whole
from streamsor.matrix.stack import Stack


class LazyArray(NDArrayOperatorsMixin):
    """Slice it to read a part. `np.asarray` and arithmetic read all of it."""

    _thread_safe = True

    def __init__(
        self,
        shape: Shape,
        dtype: DType,
        read: Callable[[Box], Array],
        *,
        axis: int = 0,
        owner: object = None,
    ):
        self.shape, self.dtype = shape, dtype
        self._read = read
        self._axis = axis  # along which it is cheapest to take apart
        self._owner = owner  # keeps its files alive

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def nbytes(self) -> int:
        return self.size * self.dtype.itemsize

    @property
    def T(self) -> "LazyArray":
        def read(box: Box) -> Array:
            return self._read(box[::-1]).T

        return LazyArray(self.shape[::-1], self.dtype, read, axis=self.ndim - 1 - self._axis)

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Array]:
        return (self[index] for index in range(len(self)))

    def __repr__(self) -> str:
        return f"<streamsor lazy array: {format_shape(self.shape)} {self.dtype.name}>"

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self[...], dtype)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if any(isinstance(target, LazyArray) for target in options.get("out", ())):
            return NotImplemented
        arrays = [np.asarray(each) if isinstance(each, LazyArray) else each for each in inputs]
        return getattr(ufunc, method)(*arrays, **options)

    def __getitem__(self, key: Any) -> Any:
        parts = list(key) if isinstance(key, tuple) else [key]
        if any(part is None or np.ndim(part) > 1 for part in parts):
            return self[...][key]
        dots = next((i for i, part in enumerate(parts) if part is Ellipsis), len(parts))
        del parts[dots : dots + 1]
        if len(parts) > self.ndim:
            raise IndexError(f"{len(parts)} indices for an array of {self.ndim} axes")
        parts[dots:dots] = [slice(None)] * (self.ndim - len(parts))
        first = parts[0]
        if isinstance(first, slice) and abs(first.step or 1) > 1 and self._axis == 0:
            # Every hundredth frame must not cost all the frames between.
            rows, basic = range(len(self))[first], all(np.ndim(part) == 0 for part in parts)
            if rows and basic:
                return np.stack([self[(row, *parts[1:])] for row in rows])
        box, inside = zip(*map(_bounds, parts, self.shape), strict=True)
        values = self._read(box) if all(box_shape(box)) else np.empty(box_shape(box), self.dtype)
        return values[inside]


def _bounds(part: Any, length: int) -> tuple[slice, Any]:
    """The range that an index touches, and the same index within that range."""
    if isinstance(part, slice):
        chosen = range(length)[part]
        low, high = sorted((chosen[0], chosen[-1])) if chosen else (0, -1)
        return slice(low, high + 1), slice(None, None, chosen.step)
    if np.ndim(part) == 0:
        index = range(length)[operator.index(part)]
        return slice(index, index + 1), 0
    indices = np.arange(length)[part]
    low, high = (int(indices.min()), int(indices.max())) if indices.size else (0, -1)
    return slice(low, high + 1), indices - low


class _AsStack:
    def __init__(self, stack: Stack, read: Callable[[Box], Array]):
        self.stack, self.read = stack, read

    def __call__(self, box: Box) -> Array:
        stack = self.stack
        axis, unit = stack.column_axis, stack.columns_per_step
        columns = slice(box[axis].start * unit, box[axis].stop * unit)
        covered, inside = list(whole(stack.shape)), list(box)
        for each in (axis, stack.frame_axis):
            covered[each], inside[each] = box[each], slice(None)
        shape = list(box_shape(tuple(covered)))
        shape.insert(0, shape.pop(stack.frame_axis))
        values = self.read((box[stack.frame_axis], columns)).reshape(shape)
        return np.moveaxis(values, 0, stack.frame_axis)[tuple(inside)]


def as_stack(stack: Stack, dtype: DType, read: Callable[[Box], Array], owner: object) -> LazyArray:
    """A matrix, given by a function of its rows and columns, in the input's own shape."""
    return LazyArray(stack.shape, dtype, _AsStack(stack, read), owner=owner)


def settle(array: Any, memory: int) -> Any:
    """A NumPy array if that takes no more than a share of the budget."""
    return np.asarray(array) if 4 * array.nbytes <= memory else array
