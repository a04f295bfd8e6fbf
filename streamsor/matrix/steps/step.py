"""A lazy step: a change to the frames that is made as they are read, and never stored.

To add one, write a file beside this one with a frozen dataclass that subclasses `Step`, and
override only what the step changes; `grey.py` is a short model. Then offer it with one line where
the steps are listed, in `_steps` of `api/convert.py`.

`with_steps` in `matrix/operator.py` turns any operator and any steps into another operator, on
which every algorithm runs as it is, on a cluster and with a checkpoint too.
"""

import math
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from streamsor.common.types import Array, Box, DType, Shape, along, split
from streamsor.matrix.stack import Stack
from streamsor.sources.source import Source, Wrapper
from streamsor.storage.buffers import Buffers

_STRIP_ENTRIES = 2**15  # small frames are changed this many entries at a time


class Step:
    """Each method's default leaves things as they are.

    A step that does not fit the data raises `InputError` from `frames` or `frame_shape`, which
    are called before anything is read. A checkpoint tells steps apart by their `repr`.
    """

    changes_values: ClassVar[bool] = True  # False spares a copy where `apply` is not overridden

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
        grain = inner.grain[frame_axis] // frames.step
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
        read_bytes = frames.step * entries * inner.dtype.itemsize
        traits.copies *= read_bytes / (math.prod(shape) * dtype.itemsize)
        if self._changes:
            traits.copies += 1
            traits.overhead += 2 * self._strip * entries * 8  # two temporaries, in double precision

    def read(self, box: Box, buffers: Buffers) -> Array:
        stored = self.inner.read(self._inner_box(box), buffers)
        frames = np.moveaxis(stored, self._frame_axis, 0)[:: self._frames.step]
        if self._changes:
            frames = self._changed(frames, buffers)
        return frames[:, *box[1:]]

    def advise(self, box: Box) -> None:
        self.inner.advise(self._inner_box(box))

    def comfortable(self, axis: int) -> int:
        if axis:
            return self.shape[axis]
        return math.ceil(self.inner.comfortable(self._frame_axis) / self._frames.step)

    def _inner_box(self, box: Box) -> Box:
        chosen = self._frames[box[0]]
        return along(self.inner.shape, self._frame_axis, slice(chosen[0], chosen[-1] + 1))

    def _changed(self, frames: Array, buffers: Buffers) -> Array:
        # The inner source may have steps too, and its buffer is in use, so the name must differ.
        name = f"after step {len(self.traits.steps)}"
        out = buffers.get(name, (len(frames), *self.shape[1:]), self.dtype)
        for strip in split(0, len(frames), self._strip):
            values = frames[strip]
            for step in self._changes:
                values = step.apply(values)
            out[strip] = values
        return out
