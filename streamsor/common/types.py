"""Type names shared by every layer."""

from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = np.ndarray[Any, np.dtype[Any]]
DType: TypeAlias = np.dtype[Any]
Shape: TypeAlias = tuple[int, ...]
# One slice an axis, each with an explicit start and stop and no step.
Box: TypeAlias = tuple[slice, ...]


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
