"""The weights of the columns: by latitude, or as the user gives them."""

import os

import numpy as np

from streamsor.common.errors import InputError
from streamsor.common.labels import Coordinate
from streamsor.common.text import printable
from streamsor.common.types import Array, DType
from streamsor.matrix.column_values import column_weights
from streamsor.matrix.view import View

COSLAT = "coslat"
_LATITUDE_NAMES = ("lat", "latitude", "lats", "nav_lat", "xlat", "tlat", "lat_rho", "geolat")
_NORTH = ("degrees_north", "degree_north", "degrees_n", "degree_n", "degreesn", "degreen")
_BEYOND_POLE = 1e-3  # degrees that rounding may have added


def checked_weights(given: object, view: View, dtype: DType) -> Array | None:
    """One weight for each column, to be used in the working precision `dtype`."""
    if given is None:
        return None
    if isinstance(given, str) and given == COSLAT:
        weights = _by_latitude(view)
    else:
        _refuse_unknown_word(given)
        weights = column_weights(given, view)
    limits = np.finfo(dtype)
    if weights.max() > limits.max:
        raise InputError(f"the weights are too large for {limits.dtype.name}; divide them first")
    weights[weights < limits.tiny] = 0  # dividing by one of these could not undo it
    if not weights[slice(None) if view.masked is None else ~view.masked].any():
        raise InputError("all the weights are zero; give the columns that count a positive one")
    return weights


def _refuse_unknown_word(given: object) -> None:
    if isinstance(given, str) and given.isalpha() and not os.path.exists(given):
        raise InputError(
            f"weights must be '{COSLAT}', an array, or a file as FILE[:NAME], and there is no "
            f"file '{printable(given)}'"
        )


def _by_latitude(view: View) -> Array:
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
