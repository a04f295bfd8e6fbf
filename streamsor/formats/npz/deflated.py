"""A deflated .npy file as a source. It is one stream, which can be read only from its start."""

import math
import threading
from typing import Any

import numpy as np

from streamsor.common.types import Array, Box, Shape, box_shape
from streamsor.formats.npy import Header
from streamsor.formats.npz.inflater import PLACE_BYTES, WORKING_BYTES, Inflater, Member
from streamsor.sources.limits import check_limits
from streamsor.sources.raw import comfortable_extent, raw_grain
from streamsor.sources.source import ReadCost, Reversed, Source, Traits
from streamsor.storage import spans
from streamsor.storage.buffers import Buffers

WHOLE_BYTES = 4 * 2**20  # a member of up to this size is inflated whole, as one chunk
_COMFORTABLE_BYTES = 2**22
_MOST_PLACES = 4096
_PLACES_SHARE = 0.25  # of the array's size, the most that is worth spending on places


def deflated_source(member: Member, header: Header) -> Source:
    check_limits(str(member.location), header.shape, header.dtype)
    source = (_Whole if member.nbytes <= WHOLE_BYTES else _Streamed)(member, header)
    return Reversed(source) if header.fortran_order else source


class _Deflated(Source):
    """The array with its axes in the stored order."""

    def __init__(self, member: Member, header: Header):
        shape = header.shape[::-1] if header.fortran_order else header.shape
        traits = Traits(
            layout="deflated",
            files=member.location.files,
            read_cost=ReadCost.DEAR,
            latent=member.location.remote,
        )
        super().__init__(str(member.location), shape, header.dtype, shape, traits)
        self.member = member
        self.header = header

    def stamp(self) -> str | None:
        return self.member.location.stamp()


class _Whole(_Deflated):
    def __init__(self, member: Member, header: Header):
        super().__init__(member, header)
        self.traits.overhead = member.stop - member.start + member.nbytes

    def read(self, box: Box, buffers: Buffers) -> Array:
        values = np.frombuffer(self.member.inflated(), self.header.dtype, offset=self.header.nbytes)
        return values.reshape(self.shape)[box]


class _Streamed(_Deflated):
    """Reads in order go on from where the last one stopped, and others start again."""

    def __init__(self, member: Member, header: Header):
        super().__init__(member, header)
        self.strides = spans.c_strides(self.shape, self.dtype.itemsize)
        # In Fortran order the user's rows lie along the last axis, so that has to be cut too.
        cut = _axes_to_cut(self.shape, member.nbytes) if header.fortran_order else 1
        self.places = math.prod(self.shape[: cut - 1])
        steps = (*raw_grain(self.strides)[:cut], *self.shape[cut:])
        self.grain = tuple(map(min, steps, self.shape))
        self.traits.layout = "deflated, so it is read in order"
        self.traits.sequential = self.traits.latent = True
        self.traits.overhead = WORKING_BYTES + 2 * member.request_bytes + self.places * PLACE_BYTES
        self.__setstate__({})

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_inflater": None, "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._lock = threading.Lock()
        self._inflater = Inflater(self.member, self.places)

    def read(self, box: Box, buffers: Buffers) -> Array:
        out = buffers.get("band", box_shape(box), self.header.dtype)
        offsets, size = spans.of_box(box, self.strides, self.dtype.itemsize)
        memory = spans.bytes_of(out)
        with self._lock, self.member.location.open() as file:
            for index, offset in enumerate(offsets):
                target = memory[index * size : (index + 1) * size]
                self._inflater.fill(file, self.header.nbytes + offset, target)
        return out

    def comfortable(self, axis: int) -> int:
        if axis:
            return max(self.grain[axis], comfortable_extent(self.strides[axis]))
        return -(-_COMFORTABLE_BYTES // self.strides[0])

    def release(self) -> None:
        with self._lock:
            self._inflater = Inflater(self.member, self.places)


def _axes_to_cut(shape: Shape, nbytes: int) -> int:
    """How many of the first axes a band may be cut along. It needs a place for each stretch."""
    most = max(1, min(_MOST_PLACES, _PLACES_SHARE * nbytes / PLACE_BYTES))
    return sum(math.prod(shape[:axis]) <= most for axis in range(len(shape)))
