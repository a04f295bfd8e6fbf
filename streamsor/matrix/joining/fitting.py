"""Refuses an array that does not fit the first one, and says how it differs."""

from dataclasses import replace

from streamsor.common.errors import InputError
from streamsor.common.labels import GENES, Labels
from streamsor.common.text import format_shape, printable
from streamsor.matrix.grids import grid_difference, units_difference
from streamsor.matrix.view import View

_REMEDY = "Leave it out, for instance with a narrower glob, or make it like the others."
_FOR_GENES = "Genes are not matched by name, so give every file the same ones, in one order."


class Pattern:
    """What all the arrays must be like. Any label that the first lacks comes from a later one.

    `labels` are those of all the axes but the one along which the arrays are joined.
    """

    def __init__(self, name: str, view: View, labels: Labels):
        self.view = view
        self.labels = labels
        self.notes: list[str] = []
        self._first = self._grid_from = self._units_from = name

    def admit(self, name: str, view: View, labels: Labels) -> None:
        self._check_shape(name, view, genes=labels.dims == (GENES,))
        if difference := grid_difference(labels, self.labels):
            hint = " If the files follow each other along it, make it the frame axis."
            remedy = _REMEDY if difference.reordered else _REMEDY + hint
            remedy = _FOR_GENES if labels.dims == (GENES,) else remedy
            raise _refusal(name, difference.own, self._grid_from, difference.other, remedy)
        if difference := units_difference(labels, self.labels):
            remedy = f"{_REMEDY} If these are one unit, spell it alike."
            raise _refusal(name, difference.own, self._units_from, difference.other, remedy)
        self._drop_varying(name, labels)
        if "units" in labels.attrs and "units" not in self.labels.attrs:
            self.labels, self._units_from = replace(self.labels, attrs=labels.attrs), name
        if _has_grid(labels) and not _has_grid(self.labels):
            self.labels = replace(self.labels, dims=labels.dims, coords=labels.coords)
            self._grid_from = name

    def _check_shape(self, name: str, view: View, *, genes: bool) -> None:
        own, first = view.framing, self.view.framing
        if genes and own.frame_shape != first.frame_shape:
            said = [f"has {format_shape(each.frame_shape)} genes" for each in (own, first)]
            raise _refusal(name, said[0], self._first, said[1], _FOR_GENES)
        if own.frame_shape != first.frame_shape:
            said = [f"has frames of {format_shape(each.frame_shape)}" for each in (own, first)]
            remedy = _REMEDY + _other_axis(view, self.view)
            raise _refusal(name, said[0], self._first, said[1], remedy)
        if own.rows_shape[1:] != first.rows_shape[1:]:
            said = [f"has frame axes of {format_shape(each.rows_shape)}" for each in (own, first)]
            remedy = "Arrays are joined along the first; give that one first."
            raise _refusal(name, said[0], self._first, said[1], remedy)

    def _drop_varying(self, name: str, labels: Labels) -> None:
        """A single value that differs, such as a level or a member's number, is not the join's."""
        for key, wanted in self.labels.coords.items():
            own = labels.coords.get(key)
            if wanted.axes or (own and own.matches(wanted)):
                continue
            coords = {other: each for other, each in self.labels.coords.items() if other != key}
            self.labels = replace(self.labels, coords=coords)
            if own and not own.holds_dates:
                self.notes.append(
                    f"'{printable(key)}' is {printable(own.values)} in {name}, but "
                    f"{printable(wanted.values)} in {self._first}, and the frames of both are used"
                )


def _has_grid(labels: Labels) -> bool:
    return any(each.axes for each in labels.coords.values())


def _refusal(name: str, own: str, first: str, other: str, remedy: str) -> InputError:
    return InputError(f"{name} {own}, but {first} {other}. {remedy}")


def _other_axis(view: View, first: View) -> str:
    """A hint, if the two arrays differ along just one axis, which is not their frame axis."""
    shapes = view.framing.shape, first.framing.shape
    if len(shapes[0]) != len(shapes[1]):
        return ""
    differing = [axis for axis, (a, b) in enumerate(zip(*shapes, strict=True)) if a != b]
    if differing != [len(shapes[0]) - 1]:
        return ""
    return f" If the frames lie along the last axis, pass --frame-axis {differing[0]}."
