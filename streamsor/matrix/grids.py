"""Compares the labels of two frames of one shape, such as a mask's and the data's."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streamsor.common.labels import Coordinate, Labels
from streamsor.common.text import printable

# Spellings of one unit that turn up within a single archive.
_SAME_UNITS = {"kelvin": "k", "degk": "k", "degc": "c", "degreec": "c"}


class Difference(NamedTuple):
    """Each of the first two ends a sentence that starts with its array's name."""

    own: str
    other: str
    reordered: bool = False  # entries that both have are in other places


def grid_difference(labels: Labels, other: Labels) -> Difference | None:
    named = all(labels.dims) and sorted(labels.dims) == sorted(other.dims)
    if named and labels.dims != other.dims:
        said = (f"has the axes {printable(', '.join(each.dims))}" for each in (labels, other))
        return Difference(next(said), next(said), reordered=True)
    for name, own, wanted in _counterparts(labels, other):
        if own.matches(wanted):
            continue
        reordered = _sorted(own).matches(_sorted(wanted)) or _names_have_moved(own, wanted)
        words = "another order" if reordered else "other values"
        return Difference(
            f"has {words} of '{printable(name)}' ({own.differing(wanted)})",
            f"has {wanted.differing(own)}",
            reordered=reordered,
        )
    return None


def units_difference(labels: Labels, other: Labels) -> Difference | None:
    units = [each.attrs.get("units", "") for each in (labels, other)]
    if all(units) and _plain(units[0]) != _plain(units[1]):
        return Difference(f"is in '{printable(units[0])}'", f"is in '{printable(units[1])}'")
    return None


def _counterparts(labels: Labels, other: Labels) -> Iterator[tuple[str, Coordinate, Coordinate]]:
    """Coordinates of one name, and then those of one axis, such as "lat" and "latitude"."""
    for name, wanted in other.coords.items():
        if wanted.axes and name in labels.coords:
            yield name, labels.coords[name], wanted
    for axis in range(len(labels.dims)):
        ours, theirs = labels.along(axis), other.along(axis)
        if ours and theirs and not ours.keys() & theirs.keys():
            (name, own), wanted = next(iter(ours.items())), next(iter(theirs.values()))
            if _comparable(own, wanted):
                yield name, own, wanted


def _comparable(first: Coordinate, second: Coordinate) -> bool:
    """A mere count, or a length beside an angle, says nothing about the other coordinate."""
    if first.values.shape != second.values.shape or first.holds_numbers != second.holds_numbers:
        return False
    if any(np.array_equal(each.values, np.arange(len(each.values))) for each in (first, second)):
        return False
    units = {each.attrs.get("units", "")[:3].lower() for each in (first, second)}
    return len(units - {""}) < 2


def _names_have_moved(own: Coordinate, wanted: Coordinate) -> bool:
    """Whether several names are in both, at other places. Some others may have been renamed."""
    if own.holds_numbers or wanted.holds_numbers or own.values.shape != wanted.values.shape:
        return False
    ours, theirs = (np.asarray(each.values, str) for each in (own, wanted))
    apart = ours != theirs
    return len(np.intersect1d(ours[apart], theirs[apart])) > 1


def _sorted(coordinate: Coordinate) -> Coordinate:
    return Coordinate(axes=(0,), values=np.sort(coordinate.values, axis=None))


def _plain(units: str) -> str:
    """Only the spellings above are taken in any case, since mK is not MK."""
    bare = "".join(letter for letter in units if letter not in " _*^.")
    lower = bare.lower().replace("degrees", "degree").replace("celsius", "c")
    return _SAME_UNITS.get(lower, lower if lower in ("k", "c") else bare)
