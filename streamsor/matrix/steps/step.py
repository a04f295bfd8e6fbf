"""A lazy step: a change to the frames that is made as they are read, and never stored.

To add one, write a file beside this one with a frozen dataclass that subclasses `Step`, and
override only what the step changes; `grey.py` is a short model. One line then applies it:

    operator = with_steps(operator, [YourStep()])

Every algorithm runs on that operator. "Adding to it" in docs/design.md says where the line goes,
and what a step costs.
"""

import math
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from streamsor.common.types import Array, Box, DType, Shape, along, split
from streamsor.matrix.stack import Stack
from streamsor.sources.source import Source, Wrapper
from streamsor.storage.buffers import Buffers

# Small frames are changed several at a time: up to this many entries, and up to this share of a
# read, so that the temporaries stay in proportion to the read.
_STRIP_ENTRIES = 2**15
_STRIP_SHARE = 1 / 16


class Step:
    """Each method's default leaves things as they are.

    A step that does not fit the data raises `InputError` from `frames` or `frame_shape`, which
    are called before anything is read. A checkpoint tells steps apart by their `repr`.
    """

    changes_values: ClassVar[bool] = True  # False spares a copy where `apply` is not overridden
    # A step that only averages keeps the data's units and range. `convert` rounds the result of
    # such steps back to the input's type, and keeps the type that any other step gives.
    averages: ClassVar[bool] = False

    def frames(self, frames: range) -> range:
        """Which of `frames` are kept."""
        return frames

    def frame_shape(self, shape: Shape) -> Shape:
        """The shape that `apply` gives to a frame of this shape."""
        return shape

    def dtype(self, dtype: DType) -> DType:
        """The type that `apply` gives to values of this type."""
        return dtype

    def apply(self, frames: Array) -> Array:
        """Change a few frames, which are numbered by axis 0. The argument must not be written."""
        return frames


class Stepped(Wrapper):
    """A source after some steps. Its frames are numbered by axis 0, wherever the inner's are."""

    def __init__(self, inner: Source, frame_axis: int, steps: Sequence[Step]):
        stack = Stack(shape=inner.shape, frame_axis=frame_axis)
        frames, shape, dtype = range(inner.shape[frame_axis]), stack.frame_shape, inner.dtype
        for step in steps:
            frames = step.frames(frames)
            shape = step.frame_shape(shape)
            dtype = step.dtype(dtype)
        self._stride = min(frames.step, inner.shape[frame_axis])
        grain = inner.grain[frame_axis] // self._stride
        super().__init__(inner, shape=(len(frames), *shape), dtype=dtype, grain=(grain, *shape))
        self._frame_axis = frame_axis
        self._frames = frames
        self._changes = [step for step in steps if step.changes_values]
        entries = math.prod(stack.frame_shape)
        self._strip = max(1, _STRIP_ENTRIES // entries)

        traits = self.traits
        traits.frame_axis = 0
        traits.steps += tuple(map(repr, steps))
        traits.rows_only = True
        traits.c_order = bool(self._changes)
        # A Dask array reaches a cluster only as a graph, which a wrapper hides.
        traits.portable &= inner.dask_array() is None
        read_bytes = self._stride * entries * inner.dtype.itemsize
        traits.copies *= read_bytes / (math.prod(shape) * dtype.itemsize)
        if self._changes:
            traits.copies += 1
            traits.overhead += 2 * self._strip * entries * 8  # two temporaries, in double precision

    def read(self, box: Box, buffers: Buffers) -> Array:
        stored = self.inner.read(self._inner_box(box), buffers)
        frames = np.moveaxis(stored, self._frame_axis, 0)[:: self._stride]
        if self._changes:
            frames = self._changed(frames, buffers)
        return frames[:, *box[1:]]

    def advise(self, box: Box) -> None:
        self.inner.advise(self._inner_box(box))

    def comfortable(self, axis: int) -> int:
        if axis:
            return self.shape[axis]
        return math.ceil(self.inner.comfortable(self._frame_axis) / self._stride)

    def _inner_box(self, box: Box) -> Box:
        chosen = self._frames[box[0]]
        return along(self.inner.shape, self._frame_axis, slice(chosen[0], chosen[-1] + 1))

    def _changed(self, frames: Array, buffers: Buffers) -> Array:
        # The inner source may have steps too, and its buffer is in use, so the name must differ.
        name = f"after step {len(self.traits.steps)}"
        out = buffers.get(name, (len(frames), *self.shape[1:]), self.dtype)
        # Frames that are interleaved in memory go singly. NumPy would sum several in another order
        # than one, and the last bits would then depend on the budget.
        together = frames.strides[0] >= max(frames.strides[1:])
        size = min(self._strip, int(_STRIP_SHARE * len(frames))) if together else 1
        for strip in split(0, len(frames), max(size, 1)):
            values = frames[strip]
            for step in self._changes:
                values = step.apply(values)
            out[strip] = values
        return out
