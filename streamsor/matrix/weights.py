"""The weights of the columns: by latitude, or as the user gives them."""

import os
import re
from dataclasses import dataclass

import numpy as np

from streamsor.common.errors import InputError
from streamsor.common.labels import Coordinate
from streamsor.common.text import printable
from streamsor.common.types import Array, DType, precise
from streamsor.matrix.column_values import column_weights
from streamsor.matrix.view import View

COSLAT = "coslat"
_LATITUDE_NAMES = ("lat", "latitude", "lats", "nav_lat", "xlat", "tlat", "lat_rho", "geolat")
_NORTH = ("degrees_north", "degree_north", "degrees_n", "degree_n", "degreesn", "degreen")
_LEAST_SHARE = 8400  # in epsilons of the greatest weight, which in single precision is a thousandth
_BEYOND_POLE = 1e-3  # degrees that rounding may have added


@dataclass(frozen=True, kw_only=True)
class Weights:
    values: Array  # one for each column
    by_latitude: bool
    dtype: DType  # the working precision that they call for
    notes: list[str]


def checked_weights(given: object, view: View, dtype: DType, *, may_double: bool) -> Weights | None:
    """`dtype` is the working precision that the call would have without weights."""
    if given is None:
        return None
    notes: list[str] = []
    by_latitude = isinstance(given, str) and given == COSLAT
    if by_latitude:
        values = _by_latitude(view, notes)
    else:
        _refuse_unknown_word(given)
        values = column_weights(given, view)
    counted = values if view.masked is None else values[~view.masked]
    if not counted.any():
        raise InputError("all the weights are zero; give the columns that count a positive one")
    # Rounding in `Vt` is relative to its largest entries, and undoing a weight magnifies it.
    least, most = float(counted[counted > 0].min()), float(counted.max())
    if may_double and least < most * _LEAST_SHARE * float(np.finfo(dtype).eps):
        dtype = precise(dtype)
    limits = np.finfo(dtype)
    if values.max() > limits.max or most < limits.tiny:
        raise InputError(
            f"the weights are beyond the range of {limits.dtype.name}; scale them first"
        )
    if least < most * _LEAST_SHARE * float(limits.eps):
        notes.append(
            f"the weights run from {least:.2g} to {most:.2g}, so in {limits.dtype.name} the "
            "columns with the least may be reconstructed poorly. Give 0 to any that is not to count"
        )
    values[values < limits.tiny] = 0
    return Weights(values=values, by_latitude=by_latitude, dtype=dtype, notes=notes)


def _refuse_unknown_word(given: object) -> None:
    if isinstance(given, str) and re.fullmatch(r"[\w-]+", given) and not os.path.exists(given):
        raise InputError(
            f"weights must be '{COSLAT}', an array, or a file as FILE[:NAME], and there is no "
            f"file '{printable(given)}'"
        )


def _by_latitude(view: View, notes: list[str]) -> Array:
    """The root of each cell's share of the area, on a grid that is even in latitude."""
    name, latitude = _latitude(view)
    degrees = latitude.values.astype(float)
    if latitude.attrs.get("units", "").lower().startswith("rad"):
        degrees = np.degrees(degrees)
    if not (np.abs(degrees) <= 90 + _BEYOND_POLE).all():
        raise InputError(
            f"the coordinate '{printable(name)}' of {view.source.name} has values that are missing "
            "or beyond 90 degrees. Give the weights as an array or a file, in place of 'coslat'."
        )
    if sum(np.ptp(degrees, axis=axis).max() > _BEYOND_POLE for axis in range(degrees.ndim)) > 1:
        notes.append(
            f"the grid is curvilinear, so '{COSLAT}' only approximates its cells' areas. For exact "
            "weights, give the roots of those areas as FILE[:NAME]"
        )
    # The cosine of 90 degrees is not quite zero in floating point, and in float32 it is negative.
    weights = np.sqrt(np.sin(np.radians(np.maximum(90 - np.abs(degrees), 0))))
    frame = view.framing.frame_shape
    spread = [slice(None) if axis in latitude.axes else None for axis in range(len(frame))]
    return np.broadcast_to(weights.transpose(np.argsort(latitude.axes))[*spread], frame).flatten()


def _latitude(view: View) -> tuple[str, Coordinate]:
    """The signs are tried from the surest down.

    On a rotated grid the cells' areas follow the grid's own latitude, and not the true one.
    """
    coords = view.frame_labels().coords
    found = {name: each for name, each in coords.items() if each.axes and each.holds_numbers}
    signs = (
        lambda name, attrs: attrs.get("standard_name") == "grid_latitude",
        lambda name, attrs: attrs.get("standard_name") == "latitude",
        lambda name, attrs: attrs.get("units", "").lower() in _NORTH,
        lambda name, attrs: name.lower() in _LATITUDE_NAMES,
    )
    for sign in signs:
        if names := [name for name, each in found.items() if sign(name, each.attrs)]:
            name = min(names, key=lambda name: len(found[name].axes))
            return name, found[name]
    listed = f" (only {', '.join(map(printable, found))})" if found else ""
    raise InputError(
        f"'{COSLAT}' needs the latitudes, and the frames of {view.source.name} have no such "
        f"coordinate{listed}. Give the weights as an array, or as FILE[:NAME]."
    )
