"""Frames that depend on earlier ones, so that a pass decodes them in order."""

import threading
from abc import abstractmethod
from collections.abc import Generator
from typing import Any, Generic, TypeVar

import numpy as np

from streamsor.common.errors import InputError
from streamsor.common.types import Array, Box, DType, Shape, box_shape
from streamsor.sources.limits import check_limits
from streamsor.sources.source import ReadCost, Source, Traits
from streamsor.storage.buffers import Buffers
from streamsor.storage.location import Location

Frame = TypeVar("Frame")  # whatever the decoder returns


class Sequential(Source, Generic[Frame]):
    """One decoder is kept between reads. It starts again if a read goes back."""

    def __init__(self, location: Location, shape: Shape, dtype: DType):
        grain = (1, *shape[1:])
        check_limits(str(location), shape, dtype, grain)
        traits = Traits(
            files=location.files, frame_axis=0, sequential=True, latent=True, rows_only=True
        )
        traits.read_cost = ReadCost.DEAR
        super().__init__(str(location), shape, dtype, grain, traits)
        self.location = location
        self.__setstate__({})

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_frames": None, "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._lock = threading.RLock()
        self._next = 0  # the number of the frame that the decoder gives next
        self._frames: Generator[Frame] | None = None

    @abstractmethod
    def decode(self, threads: int) -> Generator[Frame]:
        """Every frame in turn, decoded on as many as `threads` cores.

        The file is open until the generator ends or is closed.
        """

    @abstractmethod
    def values(self, frame: Frame) -> tuple[Array, int]:
        """The array for a frame from `decode`, and the bits by which to shift it down."""

    def read(self, box: Box, buffers: Buffers) -> Array:
        out = buffers.get("band", box_shape(box), self.dtype)
        with self._lock:
            try:
                self._fill(out, box, buffers.threads)
            except BaseException:
                self.release()
                raise
        return out

    def _fill(self, out: Array, box: Box, threads: int) -> None:
        if self._frames is None or box[0].start < self._next:
            self.release()
            # The decoder keeps these threads for later reads, as a change would restart it.
            self._frames, self._next = self.decode(threads), 0
        while self._next < box[0].stop:
            if (frame := next(self._frames, None)) is None:
                raise self.uneven(f"ends after {self._next} of its {self.shape[0]} frames")
            if self._next >= box[0].start:
                values, shift = self.values(frame)
                if values.shape != self.shape[1:]:
                    raise self.uneven(f"changes size at frame {self._next}")
                if values.dtype.char != self.dtype.char:
                    raise self.uneven(f"changes its depth at frame {self._next}")
                row = out[self._next - box[0].start]
                if shift:
                    np.right_shift(values[box[1:]], shift, out=row)
                else:
                    row[...] = values[box[1:]]
            self._next += 1
        if self._next == self.shape[0] and next(self._frames, None) is not None:
            raise self.uneven(f"holds more than the {self.shape[0]} frames that it lists")

    def uneven(self, what: str) -> InputError:
        return InputError(f"{self.name} {what}. Encode it again, for example with ffmpeg.")

    def release(self) -> None:
        with self._lock:
            if self._frames is not None:
                self._frames.close()
            self._frames = None

    def stamp(self) -> str | None:
        return self.location.stamp()
