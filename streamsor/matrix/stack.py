"""An array of any number of axes, seen as a matrix with one row for each frame."""

import math
from dataclasses import dataclass

import numpy as np

from streamsor.common.types import Shape


@dataclass(frozen=True, kw_only=True)
class Stack:
    """An array's shape, with the axis whose entries are the matrix's rows."""

    shape: Shape
    frame_axis: int = 0

    @property
    def frame_shape(self) -> Shape:
        return self.shape[: self.frame_axis] + self.shape[self.frame_axis + 1 :]

    @property
    def matrix_shape(self) -> tuple[int, int]:
        return self.shape[self.frame_axis], math.prod(self.frame_shape)

    @property
    def column_axis(self) -> int:
        """The slowest axis of a frame. A range on this axis is a range of the matrix's columns."""
        others = [axis for axis in range(len(self.shape)) if axis != self.frame_axis]
        return next((axis for axis in others if self.shape[axis] > 1), others[0])

    @property
    def columns_per_index(self) -> int:
        """How many of the matrix's columns one index on `column_axis` stands for."""
        return self.matrix_shape[1] // self.shape[self.column_axis]

    def index(self, row: int, column: int) -> Shape:
        """Where an entry of the matrix lies in the array."""
        place = [int(i) for i in np.unravel_index(column, self.frame_shape)]
        place.insert(self.frame_axis, row)
        return tuple(place)


def is_colour(frame_shape: Shape) -> bool:
    """Whether frames of this shape are taken for RGB or RGBA pictures."""
    return len(frame_shape) == 3 and frame_shape[-1] in (3, 4)
