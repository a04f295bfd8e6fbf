"""Floats that NumPy has no type for. Each is widened to float32, which holds it exactly."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from streamsor.common.types import Array, Box, split
from streamsor.sources.source import Source, Wrapper
from streamsor.storage.buffers import Buffers

_WIDE = np.dtype("<f4")
_LOOKED_UP = 2**14  # entries at a time, since NumPy first widens them to indices of eight bytes


def _from_bfloat16(bits: Array, buffers: Buffers) -> Array:
    """A bfloat16 is the upper half of a float32.

    Writing the bits as 32-bit integers two bytes further on puts each in the upper half of its
    float, and its zeros in the lower half of the next. That is five times faster than a shift.
    """
    memory = buffers.get("widened", (4 * bits.size + 2,), np.uint8)
    memory[:2] = 0
    memory[2:].view("<u4")[...] = bits
    return memory[:-2].view(_WIDE)


def _from_table(table: Callable[[], Array], bits: Array, buffers: Buffers) -> Array:
    out = buffers.get("widened", bits.shape, _WIDE)
    for part in split(0, bits.size, _LOOKED_UP):
        table().take(bits[part], out=out[part], mode="clip")  # the default mode copies `out`
    return out


@cache
def _e5m2() -> Array:
    """This kind is the upper half of a float16."""
    with np.errstate(invalid="ignore"):  # some of its NaNs are signalling ones
        values = (np.arange(256, dtype=np.uint16) << 8).view(np.float16).astype(_WIDE)
    return np.where(np.isnan(values), np.nan, values).astype(_WIDE)


@cache
def _e4m3() -> Array:
    """This kind has a bias of 7, no infinity, and NaN where all bits but the sign are set."""
    exponent, mantissa = np.divmod(np.arange(128), 8)
    sizes = np.ldexp(mantissa / 8 + (exponent > 0), np.maximum(exponent, 1) - 7)
    sizes[-1] = np.nan
    return np.concatenate([sizes, -sizes]).astype(_WIDE)


@dataclass(frozen=True, kw_only=True)
class NarrowFloat:
    name: str
    stored: str  # the dtype that its bits are read as
    widen: Callable[[Array, Buffers], Array]  # takes and returns arrays of one axis


NARROW_FLOATS = {
    "BF16": NarrowFloat(name="bfloat16", stored="<u2", widen=_from_bfloat16),
    "F8_E4M3": NarrowFloat(name="float8_e4m3", stored="u1", widen=partial(_from_table, _e4m3)),
    "F8_E5M2": NarrowFloat(name="float8_e5m2", stored="u1", widen=partial(_from_table, _e5m2)),
}


class Widened(Wrapper):
    def __init__(self, bits: Source, narrow: NarrowFloat):
        super().__init__(bits, dtype=_WIDE)
        self.narrow = narrow
        self.traits.layout += f", {narrow.name} read as float32"
        self.traits.copies = 1 + bits.traits.copies * bits.dtype.itemsize / _WIDE.itemsize

    def read(self, box: Box, buffers: Buffers) -> Array:
        bits = self.inner.read(box, buffers)
        return self.narrow.widen(bits.reshape(-1), buffers).reshape(bits.shape)
