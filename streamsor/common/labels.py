"""What an array's axes and values are called: names, coordinates, units and the frame rate.

Labels never change a value that is read. They follow the array through joins and steps, and into
its results.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np

from streamsor.common.text import format_shape, printable
from streamsor.common.types import Array
from streamsor.common.words import Words

Attributes: TypeAlias = Mapping[str, str]

# A larger coordinate is left out, because labels are held in memory beside the budget. A long
# vector of names is kept all the same, as `Words`.
LARGEST_COORDINATE = 64 * 10**6  # bytes
# The attributes that are kept, of an array and of a coordinate.
KEPT_ATTRIBUTES = ("units", "calendar", "standard_name", "long_name", "axis", "positive")
CELLS, GENES = "obs", "var"  # the axes of single-cell data, as AnnData calls them
_SINGLE_PRECISION = 2e-7


@dataclass(frozen=True, kw_only=True, eq=False)
class Coordinate:
    """Values that say where the entries along some axes lie, or what they are called.

    The values are numbers, or text of NumPy's kind "U". Dates are numbers too, as the CF
    conventions store them: with units such as "days since 1850-01-01", and perhaps a calendar.
    """

    axes: tuple[int, ...]  # the array's axis for each axis of `values`; none for a single value
    values: Any  # an array, or `Words` for a long vector of text
    attrs: Attributes = field(default_factory=dict)

    @property
    def holds_dates(self) -> bool:
        return " since " in self.attrs.get("units", "") and self.holds_numbers

    @property
    def holds_numbers(self) -> bool:
        return self.values.dtype.kind in "iuf"

    def matches(self, other: "Coordinate") -> bool:
        """Whether the values are the same, but for one file having them in single precision."""
        return self.values.shape == other.values.shape and not self._apart(other).any()

    def differing(self, other: "Coordinate") -> str:
        """In words, the first value that is not the other's."""
        if self.values.shape != other.values.shape:
            return f"{format_shape(self.values.shape)} values"
        place = np.unravel_index(np.argmax(self._apart(other)), self.values.shape)
        return f"{printable(self.values[place])} at {[int(i) for i in place]}"

    def _apart(self, other: "Coordinate") -> Array:
        ours, theirs = self.values, other.values
        if not (self.holds_numbers and other.holds_numbers):
            return np.asarray(np.asarray(ours, str) != np.asarray(theirs, str))
        if np.array_equal(ours, theirs):
            return np.zeros(ours.shape, bool)
        exact = self.holds_dates or "f" not in (ours.dtype.kind, theirs.dtype.kind)
        largest = np.abs(ours, dtype=float).max(initial=0, where=np.isfinite(ours))
        leeway = 0 if exact else _SINGLE_PRECISION * largest
        return ~np.isclose(ours, theirs, rtol=0, atol=leeway, equal_nan=True)


@dataclass(frozen=True, kw_only=True, eq=False)
class Labels:
    """The labels of one array. A coordinate that has the name of its axis is that axis's own."""

    dims: tuple[str, ...]  # one name for each axis, or "" where it has none
    coords: Mapping[str, Coordinate] = field(default_factory=dict)
    attrs: Attributes = field(default_factory=dict)  # of the values, such as their units
    frame_rate: float | None = None  # frames a second

    @classmethod
    def blank(cls, ndim: int) -> "Labels":
        return cls(dims=("",) * ndim)

    def __bool__(self) -> bool:
        return bool(any(self.dims) or self.coords or self.attrs or self.frame_rate)

    def arranged(self, axes: Sequence[int | str]) -> "Labels":
        """The labels of an array that has these of our axes, in this order.

        Text stands for a new axis of that name. A coordinate is dropped with any of its axes.
        """
        places = {axis: place for place, axis in enumerate(axes) if not isinstance(axis, str)}
        coords = {
            name: replace(each, axes=tuple(places[axis] for axis in each.axes))
            for name, each in self.coords.items()
            if places.keys() >= set(each.axes)
        }
        dims = tuple(axis if isinstance(axis, str) else self.dims[axis] for axis in axes)
        return replace(self, dims=dims, coords=coords)

    def beside(self, other: "Labels") -> "Labels":
        """The labels of an array that has our axes and then the other's, and the other's units."""
        moved = {
            name: replace(each, axes=tuple(axis + len(self.dims) for axis in each.axes))
            for name, each in other.coords.items()
        }
        dims, coords = self.dims + other.dims, {**self.coords, **moved}
        return replace(self, dims=dims, coords=coords, attrs=other.attrs)

    def taken(self, axis: int, indices: range | Array) -> "Labels":
        """The labels of an array that has only these entries of one axis."""
        coords = {
            name: replace(each, values=_taken(each.values, indices, each.axes.index(axis)))
            if axis in each.axes
            else each
            for name, each in self.coords.items()
        }
        return replace(self, coords=coords)

    def along(self, axis: int) -> dict[str, Coordinate]:
        """The coordinates that lie along just this axis, with the axis's own first."""
        found = {name: each for name, each in self.coords.items() if each.axes == (axis,)}
        return dict(sorted(found.items(), key=lambda item: item[0] != self.dims[axis]))


def _taken(values: Words | Array, indices: range | Array, axis: int) -> Words | Array:
    if isinstance(values, Words):
        return values.taken(indices)
    if isinstance(indices, range):  # NumPy would make a Python number of each
        indices = np.arange(indices.start, indices.stop, indices.step)
    return np.take(values, indices, axis)
