"""The step that averages squares of pixels. Pixels that fill no whole square are dropped."""

from dataclasses import dataclass

import numpy as np

from streamsor.common.errors import InputError
from streamsor.common.text import format_shape
from streamsor.common.types import Array, DType, Shape
from streamsor.matrix.stack import is_colour
from streamsor.matrix.steps.step import Step


@dataclass(frozen=True)
class Binned(Step):
    averages = True

    size: int  # pixels a side

    def frame_shape(self, shape: Shape) -> Shape:
        first = _height_axis(shape)
        if first < 0 or self.size > min(shape[first : first + 2]):
            raise InputError(
                f"frames of {format_shape(shape)} have no {self.size} x {self.size} squares to bin"
            )
        height, width = (length // self.size for length in shape[first : first + 2])
        return (*shape[:first], height, width, *shape[first + 2 :])

    def dtype(self, dtype: DType) -> DType:
        return np.result_type(dtype, np.float32)

    def apply(self, frames: Array) -> Array:
        size, first = self.size, 1 + _height_axis(frames.shape[1:])
        height, width = (length // size for length in frames.shape[first : first + 2])
        cropped = frames[*[slice(None)] * first, : height * size, : width * size]
        shape = (*frames.shape[:first], height, size, width, size, *frames.shape[first + 2 :])
        squares = cropped.reshape(shape)
        return squares.mean(axis=(first + 1, first + 3), dtype=self.dtype(frames.dtype))


def _height_axis(frame_shape: Shape) -> int:
    """A frame's height and width are its last two axes, not counting an axis of colours."""
    return len(frame_shape) - 2 - is_colour(frame_shape)
