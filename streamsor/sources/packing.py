"""Stored numbers to the values they stand for: CF packing, fill values and NWB's conversion."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from streamsor.common.errors import InputError
from streamsor.common.types import Array, Box, DType
from streamsor.sources.packed_units import Bounds, Packing
from streamsor.sources.source import Source, Wrapper
from streamsor.storage.buffers import Buffers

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
CF_ROLES = ("bounds", "climatology", "coordinates", "ancillary_variables", "cell_measures")
TIME_NAMES = ("t", "time", "times", "valid_time", "frame", "frames")
TIME_ATTRIBUTES = (
    *("axis", "cartesian_axis", "standard_name", "_CoordinateAxisType", "units", "long_name"),
)
_SINCE = re.compile(r"[a-z_]+\s+since\s+[-+]?\d")
# Not every name with "time" in it: a lifetime or a time of flight does not number frames.
_TIME_LIKE = re.compile(
    r"(t|frames?|(ocean_|date_?|x)?time(s|_?\d+|[_ ]?(counter|index|(step|point|stamp)s?))?)"
    r"(\s*[(\[].*[)\]])?"
)


class Unpacked(Wrapper):
    """stored * scale + offset, with NaN wherever the stored value means "missing"."""

    def __init__(
        self,
        inner: Source,
        dtype: DType,
        scale: Any = 1.0,
        offset: float = 0.0,
        *,
        view: DType | None = None,
        missing: Sequence[Any] = (),
        valid: tuple[Any, Any] = (None, None),
    ):
        super().__init__(inner)
        self.dtype, self.view = dtype, view or inner.dtype
        self.scale, self.offset, self.missing, self.valid = scale, offset, list(missing), valid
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


def text(value: Any) -> str:
    """An attribute as text, whichever of its several forms a writer chose."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return "" if value is None else str(value)


def _numbers(value: Any) -> Array:
    values = np.ravel(value if value is not None else [])
    if values.dtype.kind in "SU":  # some writers store numbers as text
        try:
            return values.astype(float)
        except ValueError:
            pass
    return values if values.dtype.kind in "iuf" else np.empty(0)


def _as_stored(values: Array, stored: DType, view: DType) -> list[Any]:
    """An attribute's numbers, ready to be compared with the stored values."""
    if view != stored and values.dtype.kind == "i":
        limits = np.iinfo(stored)
        return [value.astype(view) if limits.min <= value < 0 else value for value in values]
    with np.errstate(over="ignore"):
        return list(values.astype(stored) if stored.kind == "f" else values)


def _given_range(attrs: Mapping[str, Any]) -> Bounds:
    bounds = list(_numbers(attrs.get("valid_range")))
    if len(bounds) != 2:
        bounds = [next(iter(_numbers(attrs.get(n))), None) for n in ("valid_min", "valid_max")]
    low, high = (None if bound is None or np.isnan(bound) else bound for bound in bounds)
    return low, high


def _factor(source: Source, attrs: Mapping[str, Any], name: str) -> Array:
    values = _numbers(attrs.get(name))
    if len(np.unique(values)) > 1:
        raise InputError(
            f"the {name} in {source.name} has {values.size} values, and the CF conventions allow "
            "one. Unpack the array yourself, and pass or save the result."
        )
    return values[:1]


def apply_cf(source: Source, attrs: Mapping[str, Any], *, netcdf: bool) -> Source:
    """Decode by the CF conventions, as netCDF4-python does: mask first, then unpack."""
    stored = source.dtype
    if stored.kind not in "iuf":
        return source
    unsigned = stored.kind == "i" and text(attrs.get("_Unsigned")).lower() == "true"
    view = np.dtype(f"u{stored.itemsize}") if unsigned else stored
    fills, markers = (_numbers(attrs.get(name)) for name in ("_FillValue", "missing_value"))
    fills, markers = (v[~np.isnan(v)] if stored.kind == "f" else v for v in (fills, markers))
    filled, marked = _as_stored(fills, stored, view), _as_stored(markers, stored, view)
    if netcdf and "_FillValue" not in attrs and (fill := _NETCDF_FILL.get(stored.str[1:])):
        filled.append(np.array(fill, stored).view(view)[()])
    given = _given_range(attrs)
    low, high = (b if b is None else _as_stored(np.ravel(b), stored, view)[0] for b in given)
    bounded = low is not None or high is not None
    scale, offset = _factor(source, attrs, "scale_factor"), _factor(source, attrs, "add_offset")
    if not (filled or marked or unsigned or scale.size or offset.size or bounded):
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
        packing.scale,
        packing.offset,
        view=view,
        missing=filled + marked,
        valid=(low, high),
    )
    decoded.traits.layout += f", {stored.name} decoded by the CF conventions"
    if packing.scale == 0 or (packing.scale, packing.offset) == (1, 0):
        return decoded
    doubts = []
    for position, (marker, value) in enumerate(zip(markers, marked, strict=True), len(filled)):
        if value not in filled and np.isfinite(value):
            decoded.missing[position], doubt = packing.missing(marker, value, filled)
            decoded.traits.revision |= bool(decoded.missing[position] != value)
            doubts.append(doubt)
    if bounded:
        decoded.valid, doubt = packing.valid(given, (low, high), decoded.missing)
        decoded.traits.revision |= packing.effective(decoded.valid) != packing.effective(
            (low, high)
        )
        doubts.append(doubt)
    decoded.traits.notes += tuple(filter(None, doubts))
    return decoded


def cf_auxiliaries(attrs: Mapping[str, Any]) -> set[str]:
    """The variables that a CF variable names as its coordinates, bounds or quality flags."""
    return {name for role in CF_ROLES for name in text(attrs.get(role)).split()}


def time_axis(
    names: Sequence[Any], coordinates: Sequence[Mapping[str, Any] | None] = ()
) -> int | None:
    """The axis of a stack that is named as time. A matrix keeps its rows.

    `coordinates` holds, for each axis, the attributes of its coordinate variable, if it has one.
    Of these, `TIME_ATTRIBUTES` count. Where several axes show one sign, the next sign decides.
    """
    if len(names) <= 2:
        return None
    labels = [text(name).strip().lower() for name in names]
    marks = [
        {key: text((attrs or {}).get(key)).strip().lower() for key in TIME_ATTRIBUTES}
        for attrs in (coordinates or [None] * len(names))
    ]
    signs = (
        [label in TIME_NAMES for label in labels],
        [mark["axis"] == "t" or mark["cartesian_axis"] == "t" for mark in marks],
        ["time" in (mark["standard_name"], mark["_CoordinateAxisType"]) for mark in marks],
        [_SINCE.match(mark["units"]) for mark in marks],
        [_TIME_LIKE.fullmatch(label) for label in labels],
        [_TIME_LIKE.fullmatch(mark["long_name"]) for mark in marks],
    )
    axes = list(range(len(names)))
    for sign in signs:
        axes = [axis for axis in axes if sign[axis]] or axes
    return axes[0] if len(axes) == 1 else None


def set_time_axis(source: Source, axis: int | None, plain_names: Sequence[Any]) -> None:
    """Set the frame axis. Checkpoints of revision 0 went by `plain_names` alone."""
    named = [i for i, name in enumerate(plain_names) if text(name).lower() in TIME_NAMES]
    earlier = named[0] if len(named) == 1 and len(plain_names) > 2 else 0
    source.traits.frame_axis = axis
    source.traits.revision |= (axis or 0) != earlier
