"""A mask or weights, from the forms in which users have them, as one value for each column."""

import os
from typing import Any

import numpy as np

from streamsor.common.errors import InputError
from streamsor.common.labels import Coordinate, Labels
from streamsor.common.text import format_shape
from streamsor.common.types import Array, Shape
from streamsor.formats.small_array import read_small
from streamsor.matrix.grids import grid_difference
from streamsor.matrix.own_masks import marked, own_mask
from streamsor.matrix.stack import is_colour
from streamsor.matrix.view import View
from streamsor.sources.sliced import is_a
from streamsor.storage.location import Location


def named_file(given: object) -> tuple[Location, str | None] | None:
    """The file and the array's name in text of the form FILE[:NAME]. None for anything else."""
    if not isinstance(given, str | os.PathLike):
        return None
    whole = Location.of(given)
    path, colon, name = os.fsdecode(given).rpartition(":")
    if whole.remote:  # a colon also follows the protocol, and precedes a port
        has_name = "/" in path.partition("://")[2] and "?" not in path
    else:
        has_name = bool(colon) and not os.path.exists(whole.path)
    return (Location.of(path), name) if has_name else (whole, None)


def files_named(given: object) -> tuple[str, ...]:
    """The local file behind a mask or weights, which is an input too."""
    return found[0].files if (found := named_file(given)) else ()


def kept_columns(given: object, view: View) -> Array:
    if isinstance(given, str) and any(view.containers) and not _is_file(given):
        values, labels = own_mask(given, view)
        values = _real(values, "the mask")
    else:
        values, labels = _read(given, "the mask")
    if is_colour(values.shape) and values.shape[:2] == view.framing.frame_shape:
        values, labels = np.asarray(values[..., :3].any(axis=-1)), Labels.blank(2)
    return marked(_per_column(values, labels, view, "the mask"))


def _is_file(given: str) -> bool:
    file = named_file(given)
    return file is not None and (file[0].remote or os.path.exists(file[0].path))


def column_weights(given: object, view: View) -> Array:
    values = _per_column(*_read(given, "weights"), view, "weights").astype(float)
    for bad, words in ((~np.isfinite(values), "finite"), (values < 0, "zero or more")):
        if bad.any():
            column = int(np.argmax(bad))
            place = [int(i) for i in np.unravel_index(column, view.framing.frame_shape)]
            raise InputError(
                f"weights must be {words}, and the one at {place} is {values[column]:g}. "
                "Give 0 to a column that is not to count."
            )
    return values


def _read(given: object, what: str) -> tuple[Array, Labels]:
    if file := named_file(given):
        values, labels = read_small(*file)
    else:
        if isinstance(given, np.ma.MaskedArray):
            given = np.ma.filled(given.astype(float), np.nan)
        try:
            values = np.asarray(given)
        except ValueError:  # nested lists of unequal lengths
            values = np.empty(0, object)
        labels = _own_labels(given, values.ndim)
    return _real(values, what), labels


def _real(values: Array, what: str) -> Array:
    if values.dtype.kind not in "biuf":
        raise InputError(
            f"{what} must be an array of real numbers or booleans, or a file that holds one"
        )
    return values


def _own_labels(given: Any, ndim: int) -> Labels:
    """The names and the main coordinates of an xarray array, or the names in a pandas Series."""
    if is_a(given, "pandas", "Series") and given.index.inferred_type == "string":
        names = Coordinate(axes=(0,), values=np.array(list(given.index), str))
        return Labels(dims=("",), coords={"index": names})
    if not is_a(given, "xarray", "DataArray"):
        return Labels.blank(ndim)
    coords = {}
    for axis, name in enumerate(given.dims):
        if name in given.coords and (values := given[name].values).dtype.kind in "iufOUT":
            values = values if values.dtype.kind in "iuf" else np.array(values.tolist(), str)
            coords[str(name)] = Coordinate(axes=(axis,), values=values)
    return Labels(dims=tuple(map(str, given.dims)), coords=coords)


def _per_column(values: Array, labels: Labels, view: View, what: str) -> Array:
    frame = view.framing.frame_shape
    given = values.shape
    data_labels = view.frame_labels() if labels else Labels.blank(len(frame))
    values, labels = _by_name(values, labels, data_labels)
    if (spread := _spread(values, frame)) is not None:
        _check_grid(values.shape, labels, frame, data_labels, what)
        return spread.ravel()
    hint = ""
    if values.ndim == 1 and len(values) in frame:
        along = [
            1 if axis != frame.index(len(values)) else len(values) for axis in range(len(frame))
        ]
        hint = f" To repeat it along the other axes, give it a shape such as {format_shape(along)}."
    if any(given == tuple(step["frame_shape"]) for step in view.steps):
        hint = " That is the shape before the steps, and these apply after them."
    raise InputError(
        f"{what} must have one value for each entry of a frame ({format_shape(frame)}), and not "
        f"the shape {format_shape(given)}.{hint}"
    )


def _spread(values: Array, frame: Shape) -> Array | None:
    """The values in a frame's shape. A short vector is refused, as it might go along any axis."""
    long = tuple(length for length in frame if length > 1)
    if values.shape == (int(np.prod(frame)),) or (values.ndim and np.squeeze(values).shape == long):
        return values.reshape(frame)
    if is_colour(frame) and values.shape == frame[:2]:
        values = values[..., None]
    if values.ndim < 2:
        return None
    try:
        return np.broadcast_to(values, frame)
    except ValueError:
        return None


def _by_name(values: Array, labels: Labels, frame: Labels) -> tuple[Array, Labels]:
    """The values with the frame's axes in the frame's order, if their names allow that."""
    names = [name for name, length in zip(labels.dims, values.shape, strict=True) if length > 1]
    known = set(names) & (set(frame.dims) - {""})
    if not names or len(known) < len(names):
        return values, labels
    ordered = np.squeeze(values).transpose(np.argsort([frame.dims.index(name) for name in names]))
    ordered = ordered[tuple(slice(None) if name in names else None for name in frame.dims)]
    return ordered, labels.arranged(
        [labels.dims.index(n) if n in names else "" for n in frame.dims]
    )


def _check_grid(shape: Shape, labels: Labels, frame: Shape, data_labels: Labels, what: str) -> None:
    """Refuse values whose coordinates are not those of the axes that they will lie along."""
    own = [axis for axis, length in enumerate(shape) if length > 1]
    long = [axis for axis, length in enumerate(frame) if length > 1]
    if [shape[axis] for axis in own] == [frame[axis] for axis in long]:
        along = long
    elif is_colour(frame) and shape == frame[:2]:
        along = own
    elif len(shape) > 1:
        along = [axis + len(frame) - len(shape) for axis in own]
    else:
        return
    if difference := grid_difference(labels.arranged(own), data_labels.arranged(along)):
        raise InputError(
            f"the array of {what} {difference.own}, but that of the data {difference.other}. Put "
            "them on one grid first, in one order."
        )
