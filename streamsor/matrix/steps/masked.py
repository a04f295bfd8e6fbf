"""The step that writes NaN into the columns that a mask leaves out, for a copy of the data.

Algorithms need no such step. The engine skips those columns, at no cost.
"""

from dataclasses import dataclass, field

import numpy as np

from streamsor.common.types import Array, DType
from streamsor.matrix.steps.step import Step


@dataclass(frozen=True, eq=False)
class Masked(Step):
    masked: Array = field(repr=False)

    def dtype(self, dtype: DType) -> DType:
        return np.result_type(dtype, np.float32)

    def apply(self, frames: Array) -> Array:
        values = frames.astype(self.dtype(frames.dtype))
        values[:, self.masked.reshape(frames.shape[1:])] = np.nan
        return values
