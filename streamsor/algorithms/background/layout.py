"""What the columns of a frame are: the pixels and channels of a picture, or just numbers."""

import math
from dataclasses import dataclass

import numpy as np

from streamsor.common.types import Array, Shape
from streamsor.matrix.stack import is_colour

_LEAST_SIDE = 8  # of a picture
_GRID_CELLS = 12_000


@dataclass(frozen=True, kw_only=True)
class Layout:
    """A frame that is no picture counts as one row of pixels."""

    height: int
    width: int
    channels: int

    @classmethod
    def of(cls, frame_shape: Shape) -> "Layout":
        channels = frame_shape[-1] if is_colour(frame_shape) else 1
        sides = [side for side in frame_shape[: -1 if channels > 1 else None] if side > 1]
        if len(sides) == 2 and min(sides) >= _LEAST_SIDE:
            return cls(height=sides[0], width=sides[1], channels=channels)
        return cls(height=1, width=math.prod(sides), channels=channels)

    @property
    def is_picture(self) -> bool:
        return self.height > 1

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.height, self.width, self.channels

    @property
    def columns(self) -> int:
        return math.prod(self.shape)

    @property
    def packed(self) -> tuple[int, int]:
        """The bytes of a mask with a bit for each pixel, whose rows are whole words of 64 bits."""
        return self.height, 8 * math.ceil(self.width / 64)

    @property
    def step(self) -> int:
        """The side of a cell of the coarse grid. A thumbnail has the middle pixel of each cell."""
        wanted = math.ceil(math.sqrt(self.height * self.width / _GRID_CELLS))
        return max(1, min(wanted, self.height // _LEAST_SIDE, self.width // _LEAST_SIDE))

    @property
    def grid(self) -> tuple[int, int]:
        return self.height // self.step, self.width // self.step

    def thumbnails(self, frames: Array) -> Array:
        """Of these rows of the matrix, with the axes frame, channel, row and column."""
        (rows, columns), middle = self.grid, slice(self.step // 2, None, self.step)
        picked = frames.reshape(len(frames), *self.shape)[:, middle, middle]
        return np.moveaxis(picked[:, :rows, :columns], 3, 1)

    def cells(self, columns: slice) -> Array:
        """The number of the cell, for each pixel in a range of the matrix's columns."""
        pixels = np.arange(columns.start // self.channels, columns.stop // self.channels)
        y, x = np.divmod(pixels, self.width)
        rows, across = self.grid
        return np.minimum(y // self.step, rows - 1) * across + np.minimum(
            x // self.step, across - 1
        )
