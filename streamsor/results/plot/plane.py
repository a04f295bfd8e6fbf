"""Which two axes of an array make its map, which way up it goes, and how large it is."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from streamsor.common.labels import Labels
from streamsor.common.types import Array, Box, Shape
from streamsor.matrix.stack import is_colour
from streamsor.results.plot.axis import Axis
from streamsor.results.plot.globe import Globe, globe_of, places_of
from streamsor.results.plot.page import DPI
from streamsor.results.plot.summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LAND = "0.7"
_AREA = 6.6  # of a map, in square inches
_FLATTEST, _TALLEST = 1 / 8, 4.0  # a map beyond these ratios of height to width is stretched
_MOST_POINTS, _MOST_CASTS = 2**19, 2000
_LONGEST_GRID = 600
# Of two axes, the one that ranks higher here is upright.
_UPRIGHT = {"depth": 2, "height": 2, "latitude": 1, "y": 1, "longitude": -1, "x": -1, "time": -2}


@dataclass(frozen=True, kw_only=True)
class Plane:
    shown: tuple[Axis, ...]  # the upright one first, unless there is a globe
    colours: Axis | None = None
    sliced: tuple[Axis, ...] = ()  # one entry of each of these is shown
    globe: Globe | None = None
    size: tuple[float, float]  # the width and height in inches

    @property
    def sides(self) -> tuple[Axis, ...]:
        """The upright axis of the picture, and the level one."""
        return (self.globe.latitude, self.globe.longitude) if self.globe else self.shown

    @property
    def steps(self) -> dict[int, int]:
        """For each axis that is shown, how many entries go into one cell of the picture."""
        if self.globe:
            return {axis.index: _grid_step(axis, self.shown) for axis in self.shown}
        pairs = zip(self.shown, _most_cells(self.size), strict=True)
        return {axis.index: math.ceil(axis.length / most) for axis, most in pairs}

    def blocks(self, axes: Sequence[Axis], entries: Mapping[int, int]) -> tuple[Box, Shape]:
        """What to summarise of an array with these axes, given the entries of some of them."""
        box = tuple(
            slice(entries[axis.index], entries[axis.index] + 1)
            if axis.index in entries
            else slice(0, 3 if axis is self.colours else axis.length)
            for axis in axes
        )
        return box, tuple(self.steps.get(axis.index, 1) for axis in axes)

    def arranged(self, summary: Summary, axes: Sequence[Axis], layer: int) -> Summary:
        """One layer, with the shown axes and then an axis of one or three colours."""
        order = [[axis.index for axis in axes].index(axis.index) for axis in self.shown]

        def arrange(values: Array) -> Array:
            moved = np.moveaxis(values[layer], order, range(len(order)))
            return moved.reshape(*moved.shape[: len(order)], -1)

        return summary.mapped(arrange)

    def show(self, axes: "Axes", cells: Array, spikes: Array | None = None, **style: Any) -> Any:
        """Draw cells that are `arranged`, and return what a colour bar needs."""
        upright, level = self.sides
        if self.globe:
            kept = np.zeros(cells.shape, bool) if spikes is None else spikes
            cells = self.globe.resampled(cells, kept)
        down, across = (self.steps.get(axis.index, 1) for axis in self.sides)
        ys, xs = upright.edges(down), level.edges(across)
        drawn: Any
        if _is_even(ys, down) and _is_even(xs, across):
            style |= {"extent": (xs[0], xs[-1], ys[-1], ys[0]), "origin": "upper", "aspect": "auto"}
            drawn = axes.imshow(cells, interpolation="nearest", **style)
        else:
            drawn = axes.pcolormesh(xs, ys, cells, rasterized=True, **style)
        axes.set(facecolor=LAND, xlim=sorted(xs[[0, -1]]))
        axes.set_ylim(*sorted(ys[[0, -1]], reverse=not upright.points_up))
        axes.grid(False)
        # The frame would otherwise cover the outermost cells.
        axes.spines[:].set(linewidth=0.6, position=("outward", 0.5))
        for axis, side in ((upright, axes.yaxis), (level, axes.xaxis)):
            axis.mark(side, titled=axis.is_named or not axis.name.startswith("axis_"))
        return drawn


def _is_even(edges: Array, step: int) -> bool:
    """Whether equal cells would misplace none by more than a pixel or so."""
    edges = edges[:-1] if step > 1 else edges  # the last block may be short
    even = np.linspace(edges[0], edges[-1], len(edges))
    return bool(np.abs(edges - even).max() <= np.ptp(edges) * 0.002)


def _most_cells(size: tuple[float, float]) -> tuple[int, int]:
    """Down and across a panel. If there were more cells than pixels, some would not be drawn."""
    return int(size[1] * DPI) - 3, int(size[0] * DPI) - 3


def _grid_step(axis: Axis, shown: Sequence[Axis]) -> int:
    return math.ceil(axis.length / _LONGEST_GRID) if len(shown) == 2 else 1


def plane_of(axes: Sequence[Axis], labels: Labels) -> Plane | None:
    """The map that an array with these axes makes, if it makes one."""
    rest = [axis for axis in axes if axis.length > 1]
    if placed := _on_globe(rest, labels):
        return placed
    colours = None
    if is_colour(tuple(axis.length for axis in rest)) and _may_be_colours(rest[-1]):
        colours = rest.pop()
    if len(rest) < 2:
        return None
    shown = _two_of(rest)
    sliced = tuple(axis for axis in rest if axis not in shown)
    if any(axis.positions is not None or axis.role in ("x", "y") for axis in shown):
        shown.sort(key=lambda axis: -_UPRIGHT.get(_placed_role(axis), 0))
    return Plane(shown=tuple(shown), colours=colours, sliced=sliced, size=_size(*shown))


def _placed_role(axis: Axis) -> str:
    """The "height" of a picture is no altitude."""
    return axis.role if axis.positions is not None or axis.role in ("x", "y") else ""


def _may_be_colours(axis: Axis) -> bool:
    named = axis.name.lower() in ("colour", "color", "rgb", "rgba")
    return named or not (axis.is_labelled or axis.role)


def _two_of(axes: list[Axis]) -> list[Axis]:
    level = [axis for axis in axes if abs(_UPRIGHT.get(axis.role, 0)) == 1]
    if len(level) == 2:
        return level
    # A very short axis more likely holds channels, or the components of a vector.
    long = [axis for axis in axes if axis.length > 4]
    longest = sorted(axes, key=lambda axis: axis.length)[-2:]
    return long[-2:] if len(long) >= 2 else [axis for axis in axes if axis in longest]


def _on_globe(axes: list[Axis], labels: Labels) -> Plane | None:
    places = places_of(labels, {axis.index for axis in axes})
    if places is None:
        return None
    indices, latitudes, longitudes = places
    shown = tuple(axis for index in indices for axis in axes if axis.index == index)
    # A projection was chosen to suit its region, which may be a pole.
    projected = all(axis.attrs.get("standard_name", "").startswith("projection_") for axis in shown)
    if projected:
        return None
    if len(shown) == 1:
        # The points of a track, or the casts of a section, are better seen in their order.
        track = shown[0].role in ("time", "depth", "height")
        section = len(axes) > 1 and shown[0].length <= _MOST_CASTS
        if track or section or shown[0].length > _MOST_POINTS:
            return None
    steps = [_grid_step(axis, shown) for axis in shown]
    middles = [
        np.minimum(np.arange(0, axis.length, step) + step // 2, axis.length - 1)
        for axis, step in zip(shown, steps, strict=True)
    ]
    chosen = np.ix_(*middles)
    globe = globe_of(latitudes[chosen], longitudes[chosen], lambda *box: _most_cells(_size(*box)))
    if globe is None:
        return None
    sliced = tuple(axis for axis in axes if axis not in shown)
    size = _size(globe.latitude, globe.longitude)
    return Plane(shown=shown, sliced=sliced, globe=globe, size=size)


def _size(upright: Axis, level: Axis) -> tuple[float, float]:
    ys, xs = upright.edges(upright.length), level.edges(level.length)
    aspect = float(np.ptp(ys) / np.ptp(xs))
    if upright.is_in_degrees and level.is_in_degrees:
        aspect /= max(math.cos(math.radians(ys.mean())), 0.5)
    elif upright.is_labelled or level.is_labelled:
        lengths = {upright.role, level.role} == {"x", "y"} or upright.units
        if not lengths or upright.units != level.units or upright.role in ("depth", "height"):
            aspect = 0.7  # the two are not measured alike, so no shape is the true one
    aspect = min(max(aspect, _FLATTEST), _TALLEST)
    height = min(math.sqrt(_AREA * aspect), 3.4)
    return height / aspect, height
