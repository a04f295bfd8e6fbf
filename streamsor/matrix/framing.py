"""An array as the user sees it, in which one axis or several number the frames.

The engine knows only a `Stack`, which has one frame axis. Results are given back in the framing.
"""

import math
from dataclasses import dataclass

from streamsor.common.types import Shape


@dataclass(frozen=True, kw_only=True)
class Framing:
    shape: Shape
    frame_axes: tuple[int, ...]  # the rows run through these, the last of them fastest

    @classmethod
    def of(cls, shape: Shape, frame_axis: int | tuple[int, ...]) -> "Framing":
        axes = frame_axis if isinstance(frame_axis, tuple) else (frame_axis,)
        return cls(shape=shape, frame_axes=axes)

    @property
    def frame_axis(self) -> int | tuple[int, ...]:
        """The form in which users give and get the frame axes."""
        return self.frame_axes if len(self.frame_axes) > 1 else self.frame_axes[0]

    @property
    def other_axes(self) -> tuple[int, ...]:
        """The axes of one frame."""
        return tuple(axis for axis in range(len(self.shape)) if axis not in self.frame_axes)

    @property
    def places(self) -> list[int]:
        """Where each axis lies in an array that has the frame axes first."""
        order = [*self.frame_axes, *self.other_axes]
        return [order.index(axis) for axis in range(len(order))]

    @property
    def rows_shape(self) -> Shape:
        return tuple(self.shape[axis] for axis in self.frame_axes)

    @property
    def frame_shape(self) -> Shape:
        return tuple(self.shape[axis] for axis in self.other_axes)

    @property
    def matrix_shape(self) -> tuple[int, int]:
        return math.prod(self.rows_shape), math.prod(self.frame_shape)

    def with_frames_of(self, frame_shape: Shape) -> "Framing":
        """The same rows with other frames. Their axes stay in place, and the last go first."""
        kept = sorted([*self.frame_axes, *self.other_axes[: len(frame_shape)]])
        lengths = iter(frame_shape)
        shape = [self.shape[axis] if axis in self.frame_axes else next(lengths) for axis in kept]
        return Framing(shape=(*shape, *lengths), frame_axes=tuple(map(kept.index, self.frame_axes)))
