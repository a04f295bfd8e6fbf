"""The step that turns colour frames into their luma."""

from dataclasses import dataclass

import numpy as np

from streamsor.common.errors import InputError
from streamsor.common.labels import Labels
from streamsor.common.text import format_shape
from streamsor.common.types import Array, DType, Shape
from streamsor.matrix.stack import is_colour
from streamsor.matrix.steps.step import Step

_LUMA = (0.299, 0.587, 0.114)  # the weights of red, green and blue in ITU-R BT.601


@dataclass(frozen=True)
class Grey(Step):
    def frame_shape(self, shape: Shape) -> Shape:
        if not is_colour(shape):
            raise InputError(f"grey needs RGB or RGBA frames, and these are {format_shape(shape)}")
        return shape[:-1]

    def dtype(self, dtype: DType) -> DType:
        return np.result_type(dtype, np.float32)

    def apply(self, frames: Array) -> Array:
        return frames[..., :3] @ np.array(_LUMA, self.dtype(frames.dtype))

    def labels(self, labels: Labels, shape: Shape) -> Labels:
        return labels.arranged(range(len(shape) - 1))
