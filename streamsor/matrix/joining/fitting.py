"""Refuses an array that does not fit the first one, and says how it differs."""

from dataclasses import dataclass

from streamsor.common.errors import InputError, InputWarning, warn
from streamsor.common.labels import Labels
from streamsor.common.text import format_shape, printable
from streamsor.matrix.view import View

_REMEDY = "Leave it out, for instance with a narrower glob, or make it like the others."
# Spellings of one unit that turn up within a single archive.
_SAME_UNITS = {"kelvin": "k", "degk": "k", "celsius": "c", "degc": "c", "degreec": "c"}


@dataclass(frozen=True, kw_only=True)
class Pattern:
    """The first array. `labels` are those of all its axes but the one along which it is joined."""

    name: str
    view: View
    labels: Labels

    def check(self, name: str, view: View, labels: Labels) -> None:
        if difference := self._difference(view, labels):
            own, first, remedy = difference
            raise InputError(f"{name} {own}, but {self.name} {first}. {remedy}")

    def _difference(self, view: View, labels: Labels) -> tuple[str, str, str] | None:
        own, first = view.framing, self.view.framing
        if own.frame_shape != first.frame_shape:
            said = (f"has frames of {format_shape(each.frame_shape)}" for each in (own, first))
            return next(said), next(said), f"{_REMEDY}{_other_axis(view, self.view)}"
        if own.rows_shape[1:] != first.rows_shape[1:]:
            said = (f"has frame axes of {format_shape(each.rows_shape)}" for each in (own, first))
            return next(said), next(said), "Arrays are joined along the first; give that one first."
        return _other_labels(labels, self.labels)


def check_same_grid(name: str, labels: Labels, fitted: Labels) -> None:
    """Warn of frames that have the shape of a result's, but other coordinates or units.

    They are not refused, since applying one region's modes to another can be meant.
    """
    if difference := _other_labels(labels, fitted):
        own, first, _ = difference
        warn(f"{name} {own}, but the data of the fit {first}", InputWarning)


def _other_labels(labels: Labels, first: Labels) -> tuple[str, str, str] | None:
    named = all(labels.dims) and sorted(labels.dims) == sorted(first.dims)
    if named and labels.dims != first.dims:
        said = (f"has the axes {printable(', '.join(each.dims))}" for each in (labels, first))
        return next(said), next(said), _REMEDY
    for key, wanted in first.coords.items():
        found = labels.coords.get(key)
        if found and wanted.axes and not found.matches(wanted):
            words = f"has other values of '{printable(key)}' ({found.differing(wanted)})"
            remedy = f"{_REMEDY} If the files follow each other along it, make it the frame axis."
            return words, f"has {wanted.differing(found)}", remedy
    units = [each.attrs.get("units", "") for each in (labels, first)]
    if all(units) and _plain(units[0]) != _plain(units[1]):
        said = (f"is in '{printable(each)}'" for each in units)
        return next(said), next(said), f"{_REMEDY} If these are one unit, spell it alike."
    return None


def _other_axis(view: View, first: View) -> str:
    """A hint, if the two arrays differ along just one axis, which is not their frame axis."""
    shapes = view.framing.shape, first.framing.shape
    if len(shapes[0]) != len(shapes[1]):
        return ""
    differing = [axis for axis, (a, b) in enumerate(zip(*shapes, strict=True)) if a != b]
    if differing != [len(shapes[0]) - 1]:
        return ""
    return f" If the frames lie along the last axis, pass --frame-axis {differing[0]}."


def _plain(units: str) -> str:
    """Case is kept apart from the spellings above, since mK is not MK."""
    bare = "".join(letter for letter in units if letter not in " _*^.")
    lower = bare.lower().replace("degrees", "degree").replace("celsius", "c")
    return _SAME_UNITS.get(lower, lower if lower in ("k", "c") else bare)
