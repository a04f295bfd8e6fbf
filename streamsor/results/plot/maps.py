"""Modes or scores as maps, and the colours of any map."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from streamsor.common.types import Array
from streamsor.results.plot.axis import Axis
from streamsor.results.plot.page import bar_beside, set_label, set_note, set_numbers, size_of
from streamsor.results.plot.plane import Plane
from streamsor.results.plot.summary import Layers, Summary, summarise, whole

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _usual(values: Array) -> tuple[float, float]:
    """The range of the values, unless a very few lie far beyond the others."""
    known = np.sort(values[np.isfinite(values)])
    if not known.size:
        return 0.0, 0.0
    few = math.ceil(known.size / 1000) if known.size >= 16 else 0
    low, high = known[few], known[-1 - few]
    slack = (high - low) / 4
    return float(max(known[0], low - slack)), float(min(known[-1], high + slack))


def limits(values: Array) -> tuple[float, float]:
    """Where the colours end. A hot pixel sets them only if there is nothing else to see."""
    low, high = _usual(values)
    known = values[np.isfinite(values)]
    return (low, high) if low < high or not known.size else (float(known.min()), float(known.max()))


def with_spikes(summary: Summary) -> tuple[Array, Array]:
    """The blocks' means, but the extreme of a block that holds a spike, and which blocks do."""
    low, high = _usual(summary.low)[0], _usual(summary.high)[1]
    above, below = summary.high > high, summary.low < low
    return np.where(above, summary.high, np.where(below, summary.low, summary.mean)), above | below


def add_colour_bar(bar: "Axes", drawn: Any, values: Array, label: str) -> None:
    """It ends in a point where some values lie beyond it."""
    low, high = drawn.get_clim()
    ends = ("neither", "min", "max", "both")[(values < low).any() + 2 * (values > high).any()]
    width, height = size_of(bar)
    way = "vertical" if height > width else "horizontal"
    bar.figure.colorbar(drawn, cax=bar, extend=ends, orientation=way).outline.set_linewidth(0.6)
    side = bar.yaxis if height > width else bar.xaxis
    set_numbers(side)
    set_label(side, label)
    if height > width:
        bar.yaxis.set_offset_position("left")


@dataclass(kw_only=True)
class Maps:
    """One map for each layer. Of a volume it shows the slice in which the layer is strongest."""

    plane: Plane
    axes: Sequence[Axis]
    layers: Layers
    is_complex: bool
    centred: bool
    _summaries: dict[tuple[int, ...], Summary] = field(default_factory=dict)

    left, right = 0.75, 0.8  # the margins in inches

    def __post_init__(self) -> None:
        if self.is_complex:
            self.layers = self.layers.mapped(np.abs)
        self._slices = self._strongest_slices() if self.plane.sliced else None

    @property
    def size(self) -> tuple[float, float]:
        return self.plane.size

    def _strongest_slices(self) -> Array:
        steps = tuple(1 if axis in self.plane.sliced else axis.length for axis in self.axes)
        # Land counts as zero, or a deep level with a few wet cells would win.
        squares = self.layers.mapped(lambda values: np.nan_to_num(values).astype(float) ** 2)
        energy = summarise(squares, whole(self.layers.shape), steps).mean
        best = energy.reshape(len(energy), -1).argmax(axis=1)
        return np.transpose(np.unravel_index(best, [axis.length for axis in self.plane.sliced]))

    def draw(self, axes: "Axes", layer: int, quantity: str) -> None:
        plane = self.plane
        chosen = () if self._slices is None else tuple(self._slices[layer].tolist())
        pairs = list(zip(plane.sliced, chosen, strict=True))
        if chosen not in self._summaries:
            box, steps = plane.blocks(self.axes, {axis.index: entry for axis, entry in pairs})
            self._summaries[chosen] = summarise(self.layers, box, steps)
        summary, colour = _one_colour(plane.arranged(self._summaries[chosen], self.axes, layer))
        cells, spikes = with_spikes(summary)
        low, high = limits(summary.mean)
        # Without centring, the first mode is much like the mean: all on one side of zero.
        if (self.is_complex or (low * high >= 0 and not self.centred)) and _differ(low, high):
            style = {"cmap": "viridis", "vmin": low, "vmax": high}
        else:
            reach = max(-low, high) or 1.0
            style = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
        drawn = plane.show(axes, cells, spikes, **style)
        add_colour_bar(bar_beside(axes), drawn, cells, "")
        where = ", ".join(axis.describe(entry) for axis, entry in pairs)
        notes = ["score" * (quantity == "score"), "magnitude" * self.is_complex, colour]
        set_note(axes, ", ".join(filter(None, [*notes, where and f"strongest slice: {where}"])))


def _differ(low: float, high: float) -> bool:
    """Colours that were spread over rounding errors would show a pattern that is not there."""
    return high - low > 1e-4 * max(-low, high)


def _one_colour(summary: Summary) -> tuple[Summary, str]:
    if summary.mean.shape[-1] == 1:
        return summary.mapped(lambda values: values[..., 0]), ""
    grey = summary.mapped(lambda values: values.mean(axis=-1))
    energies = np.nansum(summary.mean**2, axis=(0, 1))
    if np.nansum(grey.mean**2) >= energies.mean() / 2:
        return grey, "mean of the colours"
    # A change of hue cancels in the mean.
    best = int(energies.argmax())
    name = ("red", "green", "blue")[best]
    return summary.mapped(lambda values: values[..., best]), f"strongest colour: {name}"
