"""Finds the frame axes that the user gave by number or by name."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any, TypeAlias

from streamsor.common.errors import InputError
from streamsor.common.labels import Labels
from streamsor.common.text import format_shape, printable
from streamsor.sources.source import Source, source_labels
from streamsor.sources.time_axis import TIME_NAMES

FrameAxis: TypeAlias = int | str | Sequence[int | str]


def listed_axes(given: object) -> list[int | str]:
    """The argument as a list, once its type has been checked."""
    axes: list[Any] = list(given) if isinstance(given, tuple | list) else [given]
    if not axes or not all(isinstance(axis, Integral | str) for axis in axes):
        raise InputError(
            f"frame_axis must be a whole number, an axis's name, or a tuple of them, not {given!r}"
        )
    return [axis if isinstance(axis, str) else int(axis) for axis in axes]


def frame_axes(source: Source, given: FrameAxis | None) -> tuple[int, ...]:
    if given is None:
        return (source.traits.frame_axis or 0,)
    listed, ndim = listed_axes(given), len(source.shape)
    by_name = any(isinstance(axis, str) for axis in listed)
    labels = source_labels(source) if by_name else Labels.blank(ndim)
    axes = [_named(source, labels, axis) if isinstance(axis, str) else axis for axis in listed]
    for axis in axes:
        if not -ndim <= axis < ndim:
            raise InputError(
                f"the frame axis is {axis}, but {source.name} has {ndim} axes "
                f"({format_shape(source.shape)}); give one from 0 to {ndim - 1}"
            )
    found = tuple(axis % ndim for axis in axes)
    if len(set(found)) < len(found):
        raise InputError(f"the frame axes {printable(given)} name one axis twice; drop one")
    if len(found) == ndim:
        raise InputError(
            f"all {ndim} axes of {source.name} are frame axes, which leaves none for the "
            "columns; drop one"
        )
    return found


def _named(source: Source, labels: Labels, name: str) -> int:
    """The axis of this name, or else of a coordinate of this name. Case counts only in a tie."""
    coordinates = [
        (key, each.axes[0]) for key, each in labels.coords.items() if len(each.axes) == 1
    ]
    dims = [(key, axis) for axis, key in enumerate(labels.dims) if key]
    for fold in (str, str.lower):
        for names in (dims, coordinates):
            if len(found := {axis for key, axis in names if fold(key) == fold(name)}) == 1:
                return found.pop()
    times = [axis for key, axis in dims if key.lower() in TIME_NAMES]
    times += [axis for key, axis in coordinates if labels.coords[key].holds_dates]
    if source.traits.frame_axis is not None:  # each format has its own word for it
        times = [source.traits.frame_axis]
    if name.lower() == "time" and len(set(times)) == 1:
        return times[0]
    if not dims:
        raise InputError(
            f"{source.name} does not name its axes ({format_shape(source.shape)}), so it has none "
            f"called '{printable(name)}'. Give a number from 0 to {len(source.shape) - 1}."
        )
    described = zip(labels.dims, source.shape, strict=True)
    listing = ", ".join(f"{printable(key) or i} ({n})" for i, (key, n) in enumerate(described))
    raise InputError(
        f"{source.name} has no one axis called '{printable(name)}'. Give the name or the number "
        f"of one of these: {listing}"
    )
