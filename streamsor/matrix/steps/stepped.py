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
from streamsor.matrix.steps.entrywise import RefusedValueError
from streamsor.matrix.steps.step import Step
from streamsor.sources.source import ReadCost, Source, Wrapper
from streamsor.storage.buffers import Buffers

# Small frames are changed several at a time: up to this many entries, and up to this share of a
# read, so that the temporaries stay in proportion to the read.
_STRIP_ENTRIES = 2**15
_STRIP_SHARE = 1 / 16


class Stepped(Wrapper):
    """A source after some steps. The frames of both lie along axis 0."""

    def __init__(self, inner: Source, steps: Sequence[Step]):
        shape, dtype = inner.shape[1:], inner.dtype
        self._changes: list[_Change] = []
        for step in steps:
            shape, dtype = step.frame_shape(shape), step.dtype(dtype)
            self._changes.append(_Change(step=step, shape=shape, dtype=dtype))
        grain = (inner.grain[0], *shape)
        super().__init__(inner, shape=(inner.shape[0], *shape), dtype=dtype, grain=grain)
        entries = math.prod(inner.shape[1:])
        self.steps = tuple(steps)
        self._strip = max(1, _STRIP_ENTRIES // entries)

        traits = self.traits
        traits.steps += tuple(map(repr, steps))
        traits.rows_only = traits.c_order = True
        traits.read_cost = ReadCost.DEAR
        traits.copies *= entries * inner.dtype.itemsize / (math.prod(shape) * dtype.itemsize)
        traits.copies += 1
        traits.depth += 1
        traits.overhead += 2 * self._strip * entries * 8  # two temporaries, in double precision

    def read(self, box: Box, buffers: Buffers) -> Array:
        # This view may be of the caller's own array, which no step must write to.
        frames = self.inner.read(along(self.inner.shape, 0, box[0]), buffers).view()
        frames.flags.writeable = False
        return self._changed(frames, box[0].start, buffers)[:, *box[1:]]

    def advise(self, box: Box) -> None:
        self.inner.advise(along(self.inner.shape, 0, box[0]))

    def comfortable(self, axis: int) -> int:
        return self.shape[axis] if axis else self.inner.comfortable(0)

    def band_end(self, axis: int, start: int, stop: int) -> int:
        return stop if axis else self.inner.band_end(0, start, stop)

    def _changed(self, frames: Array, first: int, buffers: Buffers) -> Array:
        name = f"frames {self.traits.depth}"
        out = buffers.get(name, (len(frames), *self.shape[1:]), self.dtype)
        # Frames that are interleaved in memory go singly. NumPy would sum several in another order
        # than one, and the last bits would then depend on the budget.
        together = frames.strides[0] >= max(frames.strides[1:])
        size = min(self._strip, int(_STRIP_SHARE * len(frames))) if together else 1
        for strip in split(0, len(frames), max(size, 1)):
            values = frames[strip]
            try:
                for change in self._changes:
                    values = change.apply(values)
            except RefusedValueError as error:
                raise error.at(self.name, first + strip.start) from None
            out[strip] = values
        return out


@dataclass(frozen=True, kw_only=True)
class _Change:
    """A step, with the frame shape and the type that it has declared."""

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


def _faulty(step: Step, words: str) -> StreamsorError:
    return StreamsorError(f"the step {step!r} {words}")
