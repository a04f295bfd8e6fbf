"""The step that averages squares of pixels. Pixels that fill no whole square are dropped."""

from dataclasses import dataclass, replace

import numpy as np

from streamsor.common.errors import InputError
from streamsor.common.labels import Labels
from streamsor.common.text import format_shape
from streamsor.common.types import Array, DType, Shape
from streamsor.matrix.stack import is_colour
from streamsor.matrix.steps.step import Step


@dataclass(frozen=True)
class Binned(Step):
    size: int  # pixels a side, two or more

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
        values = frames[*[slice(None)] * first, : height * size, : width * size]
        # Adding whole slices is several times as fast as NumPy's mean over two short axes.
        for axis in (first, first + 1):
            parts = [values[*[slice(None)] * axis, start::size] for start in range(size)]
            values = np.add(parts[0], parts[1], dtype=self.dtype(frames.dtype))
            for part in parts[2:]:
                values += part
        values /= size**2
        return values

    def labels(self, labels: Labels, shape: Shape) -> Labels:
        first, after = _height_axis(shape), self.frame_shape(shape)
        coords = {}
        for name, each in labels.coords.items():
            binned = [i for i, axis in enumerate(each.axes) if axis in (first, first + 1)]
            if binned and not each.holds_numbers:
                continue
            values = each.values
            wraps = (
                each.attrs.get("units", "").lower().startswith("degree") or "lon" in name.lower()
            )
            for i in binned:
                values = self._centres(values, i, after[each.axes[i]], wraps=wraps)
            coords[name] = replace(each, values=values)
        return replace(labels, coords=coords)

    def _centres(self, values: Array, axis: int, length: int, *, wraps: bool) -> Array:
        bins = np.moveaxis(values, axis, -1)[..., : length * self.size].astype(float)
        bins = bins.reshape(*bins.shape[:-1], length, self.size)
        if wraps:  # a bin may span the line where longitudes wrap
            bins = np.unwrap(bins, period=360)
        return np.moveaxis(bins.mean(axis=-1), -1, axis)


def _height_axis(frame_shape: Shape) -> int:
    """A frame's height and width are its last two axes, not counting an axis of colours."""
    return len(frame_shape) - 2 - is_colour(frame_shape)
