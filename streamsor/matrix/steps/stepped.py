"""The source that makes lazy steps as it is read.

It holds each step to what the step declares. NumPy would otherwise broadcast a wrong shape and
truncate a wrong type, and the mistake would become a wrong answer.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamsor.common.errors import StreamsorError
from streamsor.common.types import Array, Box, DType, Shape, along, split
from streamsor.matrix.stack import Stack
from streamsor.matrix.steps.step import Step
from streamsor.sources.source import ReadCost, Source, Wrapper
from streamsor.storage.buffers import Buffers

# Small frames are changed several at a time: up to this many entries, and up to this share of a
# read, so that the temporaries stay in proportion to the read.
_STRIP_ENTRIES = 2**15
_STRIP_SHARE = 1 / 16


class Stepped(Wrapper):
    """A source after some steps. Its frames are numbered by axis 0, wherever the inner's are."""

    def __init__(self, inner: Source, frame_axis: int, steps: Sequence[Step]):
        stack = Stack(shape=inner.shape, frame_axis=frame_axis)
        kept, shape, dtype = range(inner.shape[frame_axis]), stack.frame_shape, inner.dtype
        self._changes: list[_Change] = []
        for step in steps:
            kept = _kept(step, kept)
            before = shape, dtype
            shape, dtype = step.frame_shape(shape), step.dtype(dtype)
            if step.changes_values:
                self._changes.append(_Change(step=step, shape=shape, dtype=dtype))
            elif (shape, dtype) != before:
                raise _faulty(step, "declares a new shape or type, but has no `apply` to make it")
        self._stride = min(kept.step, inner.shape[frame_axis])
        grain = inner.grain[frame_axis] // self._stride
        super().__init__(inner, shape=(len(kept), *shape), dtype=dtype, grain=(grain, *shape))
        self._frame_axis = frame_axis
        self.kept = kept  # the numbers of these frames in the inner source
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
            traits.read_cost = ReadCost.DEAR
            traits.copies += 1
            traits.overhead += 2 * self._strip * entries * 8  # two temporaries, in double precision

    def read(self, box: Box, buffers: Buffers) -> Array:
        stored = self.inner.read(self._inner_box(box), buffers)
        frames = np.moveaxis(stored, self._frame_axis, 0)[:: self._stride]
        if self._changes:
            # This view may be of the caller's own array, which no step must write to.
            frames.flags.writeable = False
            frames = self._changed(frames, buffers)
        return frames[:, *box[1:]]

    def advise(self, box: Box) -> None:
        self.inner.advise(self._inner_box(box))

    def comfortable(self, axis: int) -> int:
        if axis:
            return self.shape[axis]
        return math.ceil(self.inner.comfortable(self._frame_axis) / self._stride)

    def _inner_box(self, box: Box) -> Box:
        chosen = self.kept[box[0]]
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
            for change in self._changes:
                values = change.apply(values)
            out[strip] = values
        return out


@dataclass(frozen=True, kw_only=True)
class _Change:
    """A step that changes values, with the frame shape and the type that it has declared."""

    step: Step
    shape: Shape
    dtype: DType

    def apply(self, frames: Array) -> Array:
        try:
            values = self.step.apply(frames)
        except (StreamsorError, MemoryError):
            raise
        except Exception as error:  # left as it is, this would be taken for a fault of the file
            raise _faulty(self.step, f"failed in `apply` with {error!r}") from error
        if not isinstance(values, np.ndarray):
            raise _faulty(self.step, f"gave {type(values).__name__} from `apply`; return an array")
        if values.shape != (wanted := (len(frames), *self.shape)):
            raise _faulty(
                self.step,
                f"gave the shape {values.shape} where {wanted} was due. `apply` must return one "
                "frame for each that it is given, in the shape that `frame_shape` declares.",
            )
        if values.dtype != self.dtype and not np.can_cast(values.dtype, self.dtype):
            raise _faulty(
                self.step,
                f"gave {values.dtype.name} from `apply`, but its `dtype` declares "
                f"{self.dtype.name}; make them agree",
            )
        return values


def _kept(step: Step, numbers: range) -> range:
    kept = step.kept(numbers)
    is_forward = isinstance(kept, range) and kept.step > 0 and len(kept) > 0
    # If its first two and its last are among the numbers, then all of a range is.
    if not (is_forward and all(number in numbers for number in (*kept[:2], kept[-1]))):
        raise _faulty(step, f"must keep a forward slice of {numbers} that is not empty")
    return kept


def _faulty(step: Step, words: str) -> StreamsorError:
    return StreamsorError(f"the step {step!r} {words}")
