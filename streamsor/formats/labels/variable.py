"""An array that may label another, and the decoding of its values and attributes."""

import math
from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from streamsor.common.label_text import UNDECODED_UNITS
from streamsor.common.labels import KEPT_ATTRIBUTES, LARGEST_COORDINATE
from streamsor.common.types import Array, DType, Shape, split, whole
from streamsor.common.words import BATCH, Words, batches
from streamsor.sources.attributes import text
from streamsor.sources.packing import CF_ATTRIBUTES, Unpacked, apply_cf
from streamsor.sources.sliced import ArraySource
from streamsor.storage.buffers import Buffers

# All the attributes that are looked at, so that a format need read no others.
LABEL_ATTRIBUTES = (*KEPT_ATTRIBUTES, *CF_ATTRIBUTES, "coordinates", "unit", UNDECODED_UNITS)
# At a URL each piece of a variable may take a request, so one in more pieces is left out.
MOST_PIECES = 2**12
_LONGEST_NAME = 256  # characters; a large vector of longer text is content, and is left out
# The attributes by which CF and NWB pack values, each with the value at which it does nothing.
PACKING = {"scale_factor": 1, "add_offset": 0, "conversion": 1, "offset": 0}
_SECONDS = {
    **dict.fromkeys(("ns", "nanosecond"), 1e-9),
    **dict.fromkeys(("us", "\u00b5s", "\u03bcs", "usec", "microsecond"), 1e-6),
    **dict.fromkeys(("ms", "msec", "millisecond"), 1e-3),
    **dict.fromkeys(("s", "sec", "second"), 1.0),
    **dict.fromkeys(("min", "minute"), 60.0),
    **dict.fromkeys(("h", "hr", "hour"), 3600.0),
    **dict.fromkeys(("d", "day"), 86400.0),
}
_STORABLE = {"?": "u1", "e": "f4", "g": "f8"}  # what stands in for the types that NetCDF lacks
_NOT_A_TIME = np.iinfo(np.int64).min  # how xarray stores a missing date or duration


@dataclass(frozen=True, kw_only=True)
class Variable:
    """An array whose values have not been read yet."""

    shape: Shape
    dtype: DType
    read: Callable[[], Any]  # gives all the stored values
    attrs: Mapping[str, Any] = field(default_factory=dict)
    dims: tuple[Hashable, ...] = ()  # what identifies each of its dimensions in the file
    netcdf: bool = False  # the NetCDF library's default fill value applies
    read_part: Callable[[slice], Any] | None = None  # gives some values of a vector
    grain: int = 1  # the length of a vector's chunks
    packed: bool = False  # `read` gives `Words`

    @classmethod
    def holding(cls, values: Array, attrs: Mapping[str, Any]) -> "Variable":
        return cls(shape=values.shape, dtype=values.dtype, read=lambda: values, attrs=attrs)

    @classmethod
    def of_words(cls, words: Words) -> "Variable":
        return cls(shape=words.shape, dtype=words.dtype, read=lambda: words, packed=True)

    @property
    def too_large(self) -> bool:
        return math.prod(self.shape) * self.dtype.itemsize > LARGEST_COORDINATE

    def as_words(self) -> "Variable":
        """NetCDF stores text as single characters along a last axis, which this joins."""
        if self.dtype != "S1" or not self.shape:
            return self
        dtype = np.dtype(f"S{self.shape[-1]}")

        def read() -> Array:
            return np.ascontiguousarray(self.read()).view(dtype)[..., 0]

        shape, dims = self.shape[:-1], self.dims[:-1]
        return replace(self, shape=shape, dims=dims, dtype=dtype, read=read, read_part=None)

    def part(self, part: slice) -> Array:
        return np.asarray(self.read_part(part) if self.read_part else self.read()[part])

    def as_names(self) -> "Variable":
        """A vector of text is read now and in batches, so that it is kept whatever its size."""
        if len(self.shape) != 1 or self.dtype.kind not in "SUTO":
            return self
        return self.of_words(self._packed())

    def _packed(self) -> Words:
        whole = self if self.read_part else self.holding(np.asarray(self.read()), {})
        # A read takes whole chunks, so that none is decoded twice.
        reads = split(0, self.shape[0], -(-BATCH // self.grain) * self.grain)
        return Words.joined([_in_words(whole.part(part)) for part in reads])

    def values(self) -> Array | Words | None:
        """The decoded numbers or text. None if they are neither, are too many or are all absent."""
        if 0 in self.shape:
            return None
        if self.packed:
            return _unless_blank(self.read())
        if len(self.shape) == 1 and self.shape[0] > BATCH and self.dtype.kind in "SUTO":
            # Text of a fixed length shows beforehand that it is too wide.
            if self.too_large and self.dtype.itemsize > 4 * _LONGEST_NAME:
                return None
            words = self._packed()
            is_content = words.nbytes > LARGEST_COORDINATE and words.width > _LONGEST_NAME
            return None if is_content else _unless_blank(words)
        if self.too_large:
            return None
        stored = np.asarray(self.read())
        if stored.shape != self.shape:
            return None
        if stored.dtype.kind in "SUTO":
            return _words(stored)
        if stored.dtype.kind not in "biuf":
            return None
        values = self._unpacked(stored.astype(_STORABLE.get(stored.dtype.char, stored.dtype)))
        return None if values.nbytes > LARGEST_COORDINATE or np.isnan(values).all() else values

    def _unpacked(self, stored: Array) -> Array:
        row = stored.astype(stored.dtype.newbyteorder("=")).reshape(-1)
        attrs = dict(self.attrs)
        if row.dtype == np.int64 and row.min() == _NOT_A_TIME:
            attrs["missing_value"] = _NOT_A_TIME
        source = apply_cf(ArraySource(row, "a coordinate"), attrs, netcdf=self.netcdf)
        if isinstance(source, Unpacked):
            decoded = source.read(whole(row.shape), Buffers())
            # Whole numbers stay whole if they can, since a float cannot hold a date in nanoseconds.
            changed = (source.scale, source.offset) != (1, 0) or np.isnan(decoded).any()
            row = decoded.copy() if changed else row.view(source.view)
        return row.reshape(stored.shape)


def _in_words(stored: Array) -> Words:
    return Words.of(map(_decoded, batches(stored)))


def _decoded(items: list[Any]) -> list[str]:
    """Bytes that are not UTF-8 become escapes, so that one odd name does not cost all the rest."""
    with suppress(TypeError):  # decoding them all at once is several times faster
        words = b"\0".join(items).decode(errors="backslashreplace").split("\0")
        if len(words) == len(items):
            return words
    return [
        item if isinstance(item, str) else item.decode(errors="backslashreplace") for item in items
    ]


def _unless_blank(words: Words) -> Array | Words | None:
    return words.settled() if any(words) else None


def _words(stored: Array) -> Array | None:
    items = stored.ravel().tolist()
    if not all(isinstance(item, str | bytes) for item in items):
        return None
    words = [plain_text(item) for item in items]
    if None in words or not any(words):
        return None
    if len(words) * max(len(word or "") for word in words) * 4 > LARGEST_COORDINATE:
        return None
    return np.array(words, str).reshape(stored.shape)


def plain_text(value: object) -> str | None:
    """One text or number as text that any format can store, or None if it is anything else."""
    if isinstance(value, np.ndarray | np.generic) and value.size == 1:
        value = value.item()
    if not isinstance(value, str | bytes | int | float):
        return None
    try:
        encoded = value if isinstance(value, bytes) else str(value).encode()
        return encoded.partition(b"\0")[0].decode()
    except UnicodeError:
        return None


def kept_attributes(attrs: Mapping[str, Any]) -> dict[str, str]:
    """Those of `KEPT_ATTRIBUTES` that are text. NWB and others spell `units` as `unit`."""
    given = {"units": attrs.get("unit", attrs.get(UNDECODED_UNITS)), **attrs}
    found = {key: (plain_text(given.get(key)) or "").strip() for key in KEPT_ATTRIBUTES}
    return {key: value for key, value in found.items() if value}


def of_stored_values(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """The attributes for values that are read as stored. If those are packed, no unit is theirs."""
    packed = text(attrs.get("_Unsigned")).lower() == "true" or any(
        np.any(np.ravel(attrs.get(key, value)) != value) for key, value in PACKING.items()
    )
    dropped = ("units", "unit", "calendar") if packed else ()
    return {key: value for key, value in attrs.items() if key not in dropped}


def in_seconds(step: float, units: object) -> float | None:
    """A span of time in seconds, or None if `units` is no unit of time."""
    name = str(units).strip()
    factor = _SECONDS.get(name) or _SECONDS.get(name.removesuffix("s"))
    return step * factor if factor else None
