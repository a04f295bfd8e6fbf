"""Modes or scores along one axis: as lines, dots, a cloud, stems or named bars."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from streamsor.common.types import Array
from streamsor.results.plot.axis import NAME_LETTERS, Axis
from streamsor.results.plot.page import (
    INK,
    LETTER,
    LITERAL,
    SMALL,
    set_label,
    set_note,
    set_numbers,
    set_plain,
    short,
)
from streamsor.results.plot.summary import Layers, Summary, density, summarise, whole

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_MEMBERS = 100
MOST_BARS = 20
MOST_DOTS = 10_000
_LARGEST_BARS = 15
_MOST_IN_KEY = 10
_LONGEST = {"line": 4000, "dots": MOST_DOTS, "stems": 1000}
_WARM = "#c8452f"


@dataclass(kw_only=True)
class Series:
    """A line joins only entries that follow one another, such as times or wavelengths."""

    along: Axis
    members: Axis | None = None  # each of its entries has a line of its own
    style: Literal["line", "dots", "stems"]
    axes: Sequence[Axis]
    layers: Layers
    is_complex: bool

    left, right = 0.85, 0.25  # the margins in inches
    size = 3.5, 1.6

    def __post_init__(self) -> None:
        longest = _LONGEST[self.style] // (4 if self.members else 1)
        self._step = math.ceil(self.along.length / longest)
        self._in_parts = self.is_complex and self.style == "line" and not self.members
        layers = self.layers
        if self.is_complex:
            layers = layers.mapped(_parts if self._in_parts else np.abs)
        steps = tuple(self._step if axis.index == self.along.index else 1 for axis in self.axes)
        self._summary = summarise(layers, whole(layers.shape), steps)

    def _lines(self, layer: int) -> Summary:
        """With one row for each line."""
        count = 2 if self._in_parts else 1
        place = 1 + [axis.index for axis in self.axes].index(self.along.index)

        def arrange(values: Array) -> Array:
            moved = np.moveaxis(values[count * layer : count * (layer + 1)], place, -1)
            return moved.reshape(-1, moved.shape[-1])

        return self._summary.mapped(arrange)

    def draw(self, axes: "Axes", layer: int, quantity: str) -> None:
        lines, step, length = self._lines(layer), self._step, self.along.length
        places = self.along.at(np.minimum(np.arange(0, length, step) + step // 2, length - 1))
        notes = [f"range of every {step:,} values"] if step > 1 else []
        if self.style == "line":
            self._draw_lines(axes, places, lines)
        elif self.style == "stems":
            low, high = np.minimum(lines.low[0], 0), np.maximum(lines.high[0], 0)
            width = float(np.clip(170 / len(places), 0.6, 10))
            axes.vlines(places, low, high, color=INK, linewidth=width)
        else:
            size = float(np.clip(60 / math.sqrt(length), 1.2, 4.5))
            look: dict[str, Any] = {"markeredgewidth": 0, "rasterized": length > 2000}
            axes.plot(places, lines.mean[0], "o", color=INK, markersize=size, **look)
        ends = np.sort(self.along.at(np.array([0, length - 1])))
        margin = np.ptp(ends) * max(0.015, (self.style != "line") * 0.5 / length) or 0.5
        axes.set_xlim(ends[0] - margin, ends[1] + margin)
        _frame_values(axes, lines)
        set_plain(axes)
        self.along.mark(axes.xaxis)
        _name_values(axes.yaxis, quantity, magnitude=self.is_complex and not self._in_parts)
        if self.members:
            notes.append(f"one line for each {short(self.members.name, 20)}")
        set_note(axes, ", ".join(notes), right=True)

    def _draw_lines(self, axes: "Axes", places: Array, lines: Summary) -> None:
        values, count = lines.mean, len(lines.mean)
        if self._step > 1:
            places = np.repeat(places, 2)
            values = np.stack([lines.low, lines.high], axis=-1).reshape(count, -1)
        look: dict[str, Any] = {"linewidth": 1.1 if len(places) <= 500 else 0.6, "markersize": 2.5}
        if count > _MOST_IN_KEY:
            look |= {"linewidth": 0.6, "alpha": 0.4}
        for index, line in enumerate(values):
            # A value between two missing ones is on no stretch of the line, and needs a dot.
            gaps = np.r_[True, np.isnan(line), True]
            dotted = (gaps[:-2] & gaps[2:]) | (len(line) * count <= 70)
            colour = f"C{index}" if 1 < count <= _MOST_IN_KEY else INK
            axes.plot(places, line, "o-", markevery=dotted.tolist(), color=colour, **look)

    @property
    def key(self) -> list[str]:
        """What the lines of each panel are, if they differ in colour."""
        if self.members and self.members.length <= _MOST_IN_KEY:
            return [short(self.members.describe(i), 28) for i in range(self.members.length)]
        return ["real part", "imaginary part"] if self._in_parts else []


def _parts(values: Array) -> Array:
    return np.stack([values.real, values.imag], axis=1).reshape(-1, *values.shape[1:])


def _frame_values(axes: "Axes", lines: Summary) -> None:
    low, high = np.fmin.reduce(lines.low, axis=None), np.fmax.reduce(lines.high, axis=None)
    if low < 0 < high:
        axes.axhline(0, color="0.55", linewidth=0.6, zorder=1)
    elif low and high - low < 1e-6 * abs(low):  # rounding errors are not blown up into a signal
        axes.set_ylim(*sorted((0, 1.2 * high)))


@dataclass(kw_only=True)
class Cloud:
    """Rows in no known order that are too many for a dot each. A single outlier still shows."""

    along: Axis
    layers: Layers
    is_complex: bool

    left, right, size = Series.left, Series.right, Series.size

    def __post_init__(self) -> None:
        layers = self.layers.mapped(np.abs) if self.is_complex else self.layers
        overall = summarise(layers, whole(layers.shape), layers.shape).mapped(np.ravel)
        margin = 0.04 * np.maximum(overall.high - overall.low, 1e-3 * np.abs(overall.high))
        self._low, self._high = overall.low - margin, overall.high + margin
        self._counts = density(layers, self._low, self._high, (70, 140))

    def draw(self, axes: "Axes", layer: int, quantity: str) -> None:
        counts = self._counts[layer]
        shades = np.log(np.where(counts, counts, np.nan))
        top = math.log(max(counts.max(), 2))
        extent = (-0.5, self.along.length - 0.5, self._low[layer], self._high[layer])
        style: dict[str, Any] = {"cmap": "Blues", "vmin": -1.3 * top, "vmax": top, "aspect": "auto"}
        axes.imshow(shades, extent=extent, origin="lower", interpolation="nearest", **style)
        set_plain(axes)
        axes.grid(False)
        replace(self.along, positions=None, attrs={}).mark(axes.xaxis)
        _name_values(axes.yaxis, quantity, magnitude=self.is_complex)
        set_note(axes, "darker where more rows lie", right=True)


def _name_values(side: Any, quantity: str, *, magnitude: bool) -> None:
    set_numbers(side)
    set_label(side, f"|{quantity}|" if magnitude else quantity)


@dataclass(kw_only=True)
class Bars:
    """Entries that have names. Of many, only the largest are shown."""

    along: Axis
    layers: Layers
    is_complex: bool

    right = 0.25

    def __post_init__(self) -> None:
        layers = self.layers.mapped(np.abs) if self.is_complex else self.layers
        length = self.along.length
        self._count = length if length <= MOST_BARS else _LARGEST_BARS
        self._step = math.ceil(length / 2**12)
        steps = tuple(min(self._step, each) for each in layers.shape)
        extremes = summarise(layers, whole(layers.shape), steps).extreme
        self._bars = [
            self._largest(layers, layer, each.ravel()) for layer, each in enumerate(extremes)
        ]
        letters = max((len(name) for bars in self._bars for name, _ in bars), default=0)
        self.left = 0.3 + 1.15 * LETTER * letters
        self.size = 2.6, max(1.2, 0.135 * self._count)

    def _largest(self, layers: Layers, layer: int, extremes: Array) -> list[tuple[str, float]]:
        assert self.along.names is not None
        indices, values = np.arange(len(extremes)), extremes
        if self._step > 1:  # the largest entries all lie in the blocks with the largest extremes
            starts = np.argsort(-np.abs(extremes))[: self._count] * self._step
            runs = [slice(i, min(i + self._step, self.along.length)) for i in starts]
            boxes = [tuple(run if n > 1 else slice(0, 1) for n in layers.shape) for run in runs]
            indices = np.concatenate([np.arange(run.start, run.stop) for run in runs])
            values = np.concatenate([layers.read(box)[layer].ravel() for box in boxes])
        if self._count < self.along.length:
            chosen = np.argsort(-np.abs(values))[: self._count]
            chosen = chosen[np.argsort(-values[chosen])]
            indices, values = indices[chosen], values[chosen]
        names = [short(name, NAME_LETTERS) for name in self.along.names[indices]]
        return list(zip(names, values.tolist(), strict=True))

    def draw(self, axes: "Axes", layer: int, quantity: str) -> None:
        names, values = zip(*self._bars[layer], strict=True)
        places = range(len(names))
        axes.barh(places, values, 0.72, color=[INK if value < 0 else _WARM for value in values])
        axes.axvline(0, color="0.4", linewidth=0.6)
        axes.set_yticks(places, names, size=SMALL, **LITERAL)
        axes.set_ylim(len(names) - 0.4, -0.6)
        set_plain(axes)
        _name_values(axes.xaxis, quantity, magnitude=self.is_complex)
        if self._count < self.along.length:
            set_note(axes, f"the {self._count} largest of {self.along.length:,}", right=True)
