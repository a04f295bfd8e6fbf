"""What an axis of the input means, as far as its labels say, and how it is marked on a panel."""

import re
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from streamsor.common.labels import Attributes, Coordinate, Labels
from streamsor.common.types import Array
from streamsor.results.labelled import labels_of
from streamsor.results.plot.dates import date_text, date_ticks
from streamsor.results.plot.page import LETTER, LITERAL, set_label, set_numbers, short, size_of
from streamsor.results.record import Record, framing_of

NAME_LETTERS = 20
# Each role is known by its units, or else by its name. The first that matches counts.
_UNITS = {
    "latitude": r"degrees?[ _]?n(orth)?",
    "longitude": r"degrees?[ _]?e(ast)?",
    "time": r".* since .*|[mµμun]?s|(milli)?sec(ond)?s?|min(ute)?s?|h|hours?|days?|years?",
    "depth": r"[hk]?pa|[md]?bar|mb|(milli|deci)bars?",
}
_NAMES = {
    "latitude": r"(nav_|x)?lat(itude)?",
    "longitude": r"(nav_|x)?lon(g|gitude)?",
    "time": r"t|(.*_)?(time|date)s?(tamp)?(_.*)?|year|month|day|hour|step",
    "depth": r"depth.?|(.*_)?pressure|plev",
    "height": r"height|alt(itude)?",
    "member": r"(ens(emble)?_?)?(member(_id)?)?|realization|number|model|run|trial|subject"
    r"|(cell|sample|station|row)s?|obs|id",
    "y": r"y|rlat|grid_latitude|projection_y_.*",
    "x": r"x|rlon|grid_longitude|projection_x_.*",
}
_CF_AXES = {"T": "time", "X": "x", "Y": "y"}
_MADE_UP = r"(frame|column|axis_\d+)_*"
# An axis in these units, or their inverses, counts the rows of a camera or a microscope.
_PICTURE_UNITS = (
    r"(1/)?([cmµμunp]m|(centi|milli|micro|nano|pico)met(er|re)|micron|[aå](ngstrom)?|inch"
    r"|mrad|px|pixel)s?(\^?-1)?"
)


def role_of(name: str, attrs: Attributes) -> str:
    """One of the keys of `_NAMES`, or "" for an axis of no known kind."""
    if direction := {"down": "depth", "up": "height"}.get(attrs.get("positive", "").lower()):
        return direction
    clues = [(_UNITS, attrs.get("units")), (_NAMES, attrs.get("standard_name")), (_NAMES, name)]
    for patterns, clue in clues:
        for role, pattern in patterns.items():
            if clue and re.fullmatch(pattern, clue[:200].strip().lower()):
                return role
    return _CF_AXES.get(attrs.get("axis", ""), "")


@dataclass(frozen=True, kw_only=True, eq=False)
class Axis:
    index: int  # among the axes of the input
    length: int
    name: str
    role: str = ""
    positions: Array | None = None  # these only rise, or only fall
    names: Array | None = None  # of the entries
    attrs: Attributes = field(default_factory=dict)

    @property
    def is_labelled(self) -> bool:
        return self.positions is not None or self.names is not None

    @property
    def is_named(self) -> bool:
        return not re.fullmatch(_MADE_UP, self.name)

    @property
    def units(self) -> str:
        units = self.attrs.get("units", "")
        return "" if units == "1" else units

    @property
    def title(self) -> str:
        name = short(self.name if self.is_named else self.name.replace("_", " ").strip(), 30)
        return f"{name} ({short(self.units, 40)})" if self.units else name

    @property
    def is_in_degrees(self) -> bool:
        if self.positions is None or self.role not in ("latitude", "longitude"):
            return False
        reach = 90.001 if self.role == "latitude" else 720
        return self.units.lower()[:3] in ("", "deg") and abs(self.positions[[0, -1]]).max() <= reach

    @property
    def points_up(self) -> bool:
        """Whether larger positions lie higher, if this is the upright axis of a map."""
        if self.positions is None:
            return False
        if self.role in ("y", "") and "axis" not in self.attrs:
            if self.units:
                return not re.fullmatch(_PICTURE_UNITS, self.units.lower())
            return not np.array_equal(self.positions, np.arange(self.length))
        return self.role != "depth"

    def at(self, indices: Array) -> Array:
        return (indices if self.positions is None else self.positions[indices]).astype(float)

    def edges(self, step: int) -> Array:
        """Where the runs of `step` entries begin and end."""
        if self.length == 1:
            return self.at(np.zeros(2, int)) + np.array([-0.5, 0.5])
        cuts = np.arange(step, self.length, step)
        first, second, before, last = self.at(np.array([0, 1, self.length - 2, self.length - 1]))
        inner = (self.at(cuts - 1) + self.at(cuts)) / 2
        edges = np.r_[first - (second - first) / 2, inner, last + (last - before) / 2]
        return edges.clip(-90, 90) if self.role == "latitude" and self.is_in_degrees else edges

    def describe(self, index: int) -> str:
        """One entry, such as "pressure = 500 hPa"."""
        name = short(self.name, 24) if self.is_named else self.title
        if self.names is not None:
            return f"{name} = {short(self.names[index], 30)}"
        if self.positions is None:
            return f"{name} = {index}"
        value = float(self.positions[index])
        date = date_text(value, self.attrs) if " since " in self.units else None
        return date or f"{name} = {value:.6g} {short(self.units, 30)}".strip()

    def mark(self, side: Any, *, titled: bool = True) -> None:
        """Put the ticks and the title on the x or y axis of a panel whose limits are set."""
        upright = side.axis_name == "y"
        inches = size_of(side.axes)[upright]
        low, high = sorted(side.get_view_interval())
        title = self.title
        set_numbers(side, whole=self.positions is None)
        if self.is_in_degrees:
            set_numbers(side, steps=[1, 2, 3, 6, 10])
            side.set_major_formatter(lambda value, _: _degrees(value, self.role))
            title = ""
        elif " since " in self.units:
            if ticks := date_ticks(low, high, self.attrs, int(inches / LETTER)):
                side.set_ticks(list(ticks), list(ticks.values()), **LITERAL)
                calendar = self.attrs.get("calendar", "standard").lower()
                usual = calendar == "standard" or "gregorian" in calendar
                title = "date" if usual else f"date ({short(calendar, 20)} calendar)"
        elif self.names is not None and self.length <= inches / (0.13 if upright else 0.4):
            letters = 8 if upright else min(int(inches / self.length / LETTER), NAME_LETTERS)
            names = [short(name, letters) for name in self.names]
            side.set_ticks(range(self.length), names, **LITERAL)
        set_label(side, title if titled else "")


def _degrees(value: float, role: str) -> str:
    value = round((value + 180) % 360 - 180, 6)
    sides = "SN" if role == "latitude" else "WE"
    return f"{abs(value):.8g}°{'' if abs(value) in (0, 180) else sides[int(value > 0)]}"


def axes_of(record: Record) -> list[Axis]:
    labels, framing = labels_of(record), framing_of(record)
    axes = [_axis(labels, index, length) for index, length in enumerate(framing.shape)]
    rows = [axes[index] for index in framing.frame_axes]
    timed = rows[0] if len(rows) == 1 else next((row for row in rows if row.role == "time"), None)
    if labels.frame_rate and timed and timed.positions is None and timed.length > 1:
        seconds = np.arange(timed.length) / labels.frame_rate
        axes[timed.index] = replace(
            timed, name="time", role="time", positions=seconds, names=None, attrs={"units": "s"}
        )
    return axes


def _axis(labels: Labels, index: int, length: int) -> Axis:
    dim = labels.dims[index]
    plain = Axis(index=index, length=length, name=dim, role=role_of(dim, {}))
    # Models often count their steps on the axis itself, and keep the dates in another coordinate.
    for name, each in sorted(labels.along(index).items(), key=lambda item: not item[1].holds_dates):
        if each.values.dtype.kind == "U":
            return replace(plain, names=each.values, name=dim if plain.is_named else name)
        role = role_of(name, each.attrs) or plain.role
        positions = _positions(each, role)
        # Stations that happen to be listed from south to north are still not an axis of latitude.
        beside = name != dim and plain.role == "member"
        if positions is not None and not beside:
            return replace(plain, name=name, role=role, positions=positions, attrs=each.attrs)
    return plain


def _positions(coordinate: Coordinate, role: str) -> Array | None:
    values = coordinate.values
    # This also turns away NaN, and the usual fill values.
    if values.dtype.kind not in "iuf" or not float(np.abs(values).max()) < 1e19:
        return None
    if _is_ordered(values):
        return values
    if role == "longitude" and _is_ordered(unwrapped := np.unwrap(values, period=360)):
        return unwrapped
    return None


def _is_ordered(values: Array) -> bool:
    later, earlier = values[1:], values[:-1]
    ordered = (later >= earlier).all() or (later <= earlier).all()
    return len(values) == 1 or bool(ordered and values[0] != values[-1])
