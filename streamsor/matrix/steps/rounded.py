"""The step that brings values back to a stored type, after steps that work in floating point."""

from dataclasses import dataclass

import numpy as np

from streamsor.common.types import Array, DType
from streamsor.matrix.steps.step import Step


@dataclass(frozen=True)
class Rounded(Step):
    to: DType

    def dtype(self, dtype: DType) -> DType:
        return self.to

    def apply(self, frames: Array) -> Array:
        nearest = np.rint(frames) if self.to.kind in "biu" else frames
        return nearest.astype(self.to, copy=False)
