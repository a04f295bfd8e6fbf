"""Type names that every layer shares, and arithmetic on slices and boxes."""

import os
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = np.ndarray[Any, np.dtype[Any]]
DType: TypeAlias = np.dtype[Any]
Shape: TypeAlias = tuple[int, ...]
# A box has one slice for each axis, each with an explicit start and stop and no step.
Box: TypeAlias = tuple[slice, ...]
# An array that is made only when it is called for, usually by the task that needs it.
Deferred: TypeAlias = Callable[[], Array]

# These are the forms in which public calls take a path, a memory size and a URL's options.
Path: TypeAlias = str | os.PathLike[str]
Size: TypeAlias = int | float | str
StorageOptions: TypeAlias = Mapping[str, Any] | None


def box_shape(box: Box) -> Shape:
    return tuple(part.stop - part.start for part in box)


def whole(shape: Shape) -> Box:
    return tuple(slice(0, length) for length in shape)


def along(shape: Shape, axis: int, part: slice) -> Box:
    """The box that covers `part` of one axis and all of the others."""
    return tuple(part if i == axis else slice(0, length) for i, length in enumerate(shape))


def split(start: int, stop: int, step: int) -> list[slice]:
    return [slice(first, min(first + step, stop)) for first in range(start, stop, step)]


def overlap(first: slice, second: slice) -> slice:
    return slice(max(first.start, second.start), min(first.stop, second.stop))


def shifted(part: slice, origin: int) -> slice:
    """`part`, counted from `origin`."""
    return slice(part.start - origin, part.stop - origin)


def precise(dtype: DType) -> DType:
    """Double precision, and complex if `dtype` is."""
    return np.result_type(dtype, np.float64)
