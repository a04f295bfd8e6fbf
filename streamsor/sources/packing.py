"""Turns stored numbers into the values that they stand for, by a scale, an offset and fill values.

The CF (Climate and Forecast) conventions say how NetCDF and Zarr attributes describe these.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from streamsor.common.errors import InputError
from streamsor.common.types import Array, Box, DType
from streamsor.sources.attributes import text
from streamsor.sources.packed_units import Bounds, Number, Packing
from streamsor.sources.source import Source, Wrapper
from streamsor.storage.buffers import Buffers

# The attributes that `apply_cf` looks at.
CF_ATTRIBUTES = (
    "_FillValue",
    "missing_value",
    "scale_factor",
    "add_offset",
    "_Unsigned",
    "valid_range",
    "valid_min",
    "valid_max",
)
# What the NetCDF library leaves in entries that were never written. Byte types have none.
_NETCDF_FILL = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}


class Unpacked(Wrapper):
    """Reads as stored * scale + offset, with NaN wherever the stored value means "missing".

    A stored value means that if it is one of `missing` or lies outside `valid`. It is first
    reinterpreted as the type `view`, if that is given. An array as `scale` is broadcast.
    """

    def __init__(
        self,
        inner: Source,
        dtype: DType,
        scale: float | Array = 1.0,
        offset: float = 0.0,
        *,
        view: DType | None = None,
        missing: Sequence[Number] = (),
        valid: Bounds = (None, None),
    ):
        super().__init__(inner, dtype=dtype)
        self.view = view or inner.dtype
        self.scale = scale
        self.offset = offset
        self.missing = list(missing)
        self.valid = valid
        # A read holds the result, what the inner read needs, and two bytes a value for masks.
        self.traits.copies = 1 + (inner.traits.copies * inner.dtype.itemsize + 2) / dtype.itemsize

    def read(self, box: Box, buffers: Buffers) -> Array:
        stored = self.inner.read(box, buffers)
        stored = stored.view(self.view.newbyteorder(stored.dtype.byteorder))
        out = buffers.get("unpacked", stored.shape, self.dtype)
        out[...] = stored
        for value in self.missing:
            out[stored == value] = np.nan
        for bound, outside in zip(self.valid, (np.less, np.greater), strict=True):
            if bound is not None:
                out[outside(stored, bound)] = np.nan
        if np.ndim(self.scale):
            out *= np.broadcast_to(self.scale, self.shape)[box]
        elif self.scale != 1:
            out *= self.scale
        if self.offset:
            out += self.offset
        return out


def _numbers(value: Any) -> Array:
    """An attribute's numbers in one row, which is empty if it is absent or not numeric."""
    values = np.ravel(value if value is not None else [])
    if values.dtype.kind in "SU":  # some writers store numbers as text
        try:
            return values.astype(float)
        except ValueError:
            pass
    return values if values.dtype.kind in "iuf" else np.empty(0)


def _as_stored(values: Array, stored: DType, view: DType) -> list[Number]:
    """An attribute's numbers, ready to be compared with the stored values."""
    if view != stored and values.dtype.kind == "i":
        # The attributes of an `_Unsigned` variable may be written as signed, like its values.
        limits = np.iinfo(stored)
        return [value.astype(view) if limits.min <= value < 0 else value for value in values]
    with np.errstate(over="ignore"):
        return list(values.astype(stored) if stored.kind == "f" else values)


def _given_range(attrs: Mapping[str, Any]) -> Bounds:
    bounds = list(_numbers(attrs.get("valid_range")))
    if len(bounds) != 2:
        ends = (_numbers(attrs.get(name)) for name in ("valid_min", "valid_max"))
        bounds = [end[0] if end.size else None for end in ends]
    low, high = (None if bound is None or np.isnan(bound) else bound for bound in bounds)
    return low, high


def _markers(attrs: Mapping[str, Any], name: str, stored: DType) -> Array:
    """The values that an attribute marks as missing. A stored NaN needs no marking."""
    values = _numbers(attrs.get(name))
    return values[~np.isnan(values)] if stored.kind == "f" else values


def _factor(source: Source, attrs: Mapping[str, Any], name: str) -> Array:
    """The scale or the offset, as an array of one number in its own type, or else of none."""
    values = _numbers(attrs.get(name))
    if len(np.unique(values)) > 1:
        raise InputError(
            f"the {name} in {source.name} has {values.size} values, and the CF conventions allow "
            "one. Unpack the array yourself, and pass or save the result."
        )
    return values[:1]


def apply_cf(source: Source, attrs: Mapping[str, Any], *, netcdf: bool) -> Source:
    """Decode `source` by the CF conventions, as netCDF4-python does: mask first, then unpack.

    If it is a `netcdf` variable with no fill value of its own, the library's default applies.
    """
    stored = source.dtype
    if stored.kind not in "iuf":
        return source
    unsigned = stored.kind == "i" and text(attrs.get("_Unsigned")).lower() == "true"
    view = np.dtype(f"u{stored.itemsize}") if unsigned else stored
    fills = _as_stored(_markers(attrs, "_FillValue", stored), stored, view)
    if netcdf and "_FillValue" not in attrs and (fill := _NETCDF_FILL.get(stored.str[1:])):
        fills.append(np.array(fill, stored).view(view)[()])
    given_markers = _markers(attrs, "missing_value", stored)
    markers = _as_stored(given_markers, stored, view)
    given_range = _given_range(attrs)
    low, high = (
        None if bound is None else _as_stored(np.ravel(bound), stored, view)[0]
        for bound in given_range
    )
    bounded = low is not None or high is not None
    scale = _factor(source, attrs, "scale_factor")
    offset = _factor(source, attrs, "add_offset")
    if not (fills or markers or unsigned or scale.size or offset.size or bounded):
        return source
    packing = Packing(
        source=source,
        view=view,
        scale=float(scale[0]) if scale.size else 1.0,
        offset=float(offset[0]) if offset.size else 0.0,
    )
    decoded = Unpacked(
        source,
        np.result_type(view, np.float32, *(each.dtype for each in (scale, offset) if each.size)),
        scale=packing.scale,
        offset=packing.offset,
        view=view,
        missing=fills + markers,
        valid=(low, high),
    )
    decoded.traits.layout += f", {stored.name} decoded by the CF conventions"
    if packing.scale == 0 or (packing.scale, packing.offset) == (1, 0):
        return decoded

    # The markers and the range may be in physical units. Revision 0 always took them in stored
    # units, so the revision is raised wherever that makes a difference.
    doubts = []
    for number, (given, marker) in enumerate(zip(given_markers, markers, strict=True)):
        if marker not in fills and np.isfinite(marker):
            missing = packing.missing(given, marker, fills)
            decoded.missing[len(fills) + number] = missing.stored
            decoded.traits.revision |= bool(missing.stored != marker)
            doubts.append(missing.doubt)
    if bounded:
        valid = packing.valid(given_range, (low, high), decoded.missing)
        decoded.valid = valid.stored
        decoded.traits.revision |= packing.effective(valid.stored) != packing.effective((low, high))
        doubts.append(valid.doubt)
    decoded.traits.notes += tuple(filter(None, doubts))
    return decoded
