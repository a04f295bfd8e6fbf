"""Arrays too large for the budget: they are computed or read a slice at a time."""

import math
import operator
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from streamsor.common.text import format_shape
from streamsor.common.types import Array, Box, DType, Shape, box_shape


class LazyArray(NDArrayOperatorsMixin):
    """Slice it to read a part. `np.asarray` and arithmetic read all of it."""

    def __init__(
        self,
        shape: Shape,
        dtype: DType,
        read: Callable[[Box], Array],
        *,
        axis: int = 0,
        owner: object = None,
    ):
        self.shape = shape
        self.dtype = dtype
        self._read = read
        self._axis = axis  # see `cheap_axis`
        self._owner = owner  # whatever must stay alive for `read` to work, such as its scratch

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
            # Frames that a step skips are not read, so each wanted one is read by itself.
            rows, basic = range(len(self))[first], all(np.ndim(part) == 0 for part in parts)
            if rows and basic:
                return np.stack([self[(row, *parts[1:])] for row in rows])
        box, inside = zip(*map(_bounds, parts, self.shape), strict=True)
        values = self._read(box) if all(box_shape(box)) else np.empty(box_shape(box), self.dtype)
        return values[inside]


Sliceable: TypeAlias = Array | LazyArray


def settle(array: Sliceable, memory: int) -> Sliceable:
    """A NumPy array if that takes no more than a quarter of the budget, and otherwise `array`."""
    return np.asarray(array) if 4 * array.nbytes <= memory else array


def cheap_axis(array: Sliceable) -> int:
    """The axis along which the array is cheapest to take apart."""
    return array._axis if isinstance(array, LazyArray) else 0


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
