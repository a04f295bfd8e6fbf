"""The coordinates of the joined axis: put end to end, and used to order the arrays by time."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from streamsor.common.errors import InputError, require
from streamsor.common.labels import LARGEST_COORDINATE, Coordinate, Labels
from streamsor.common.text import printable
from streamsor.common.types import Array
from streamsor.matrix.joining.part import Part

_CALENDARS = {"gregorian": "standard", "365_day": "noleap", "366_day": "all_leap"}
_REAL_CALENDARS = {"standard", "proleptic_gregorian"}  # they agree on dates from 1582 on

Columns = dict[str, list[Coordinate]]  # for each coordinate, every part's share of it


def shared_coordinates(parts: Sequence[Part]) -> Columns:
    """The coordinates that every part has, each in the first part's units."""
    shared: Columns = {}
    for name, first in parts[0].rows.coords.items():
        if not all(name in part.rows.coords for part in parts):
            continue
        own = [_in_units_of(first, name, part, parts[0]) for part in parts]
        if all(own):
            shared[name] = list(filter(None, own))
    return shared


def _in_units_of(first: Coordinate, name: str, part: Part, first_part: Part) -> Coordinate | None:
    own = part.rows.coords[name]
    if own.holds_numbers != first.holds_numbers:
        return None
    if not (own.holds_dates and first.holds_dates):
        return own if own.attrs.get("units") == first.attrs.get("units") else None
    calendars = [_calendar(each) for each in (own, first)]
    if calendars[0] != calendars[1] and not _REAL_CALENDARS.issuperset(calendars):
        raise InputError(
            f"{part.name} has the calendar '{printable(calendars[0])}', but {first_part.name} has "
            f"'{printable(calendars[1])}'. Leave it out, or convert its calendar first."
        )
    if own.attrs["units"] == first.attrs["units"]:
        return own
    cftime = require("cftime", "xarray", "Joining files whose times count from different dates")
    try:
        dates = cftime.num2date(own.values, own.attrs["units"], calendars[1])
        values = cftime.date2num(dates, first.attrs["units"], calendars[1])
    except (ValueError, OverflowError, TypeError):  # units such as months have no fixed length
        return None
    return replace(first, values=np.ma.filled(np.ma.asarray(values, float), np.nan))


def _calendar(coordinate: Coordinate) -> str:
    name = coordinate.attrs.get("calendar", "standard").lower()
    return _CALENDARS.get(name, name)


def time_name(shared: Columns) -> str | None:
    """The coordinate that tells the parts' times apart. Some models leave the main one at zero."""
    times = [name for name, each in shared.items() if each[0].holds_dates]
    for name in times:
        starts = _starts(shared[name])
        if np.isfinite(starts).all() and len(np.unique(starts)) == len(starts):
            return name
    return None


def time_order(times: list[Coordinate]) -> list[int]:
    return np.argsort(_starts(times), kind="stable").tolist()


def _starts(times: list[Coordinate]) -> Array:
    return np.array([each.values[0] for each in times])


def order_note(parts: Sequence[Part], shared: Columns) -> str | None:
    """A doubt, if the parts overlap in time or do not follow each other."""
    dated = [name for name, each in shared.items() if each[0].holds_dates]
    if (name := time_name(shared) or next(iter(dated), None)) is None:
        return _repeated_note(parts, shared)
    times = shared[name]
    for index in range(1, len(parts)):
        before, after = times[index - 1].values, times[index].values
        if after[0] > before[-1]:
            continue
        names = f"{parts[index].name} and {parts[index - 1].name}"
        if after[-1] < before[0]:
            return f"{names} are joined as listed, which is not the order of their times"
        return (
            f"the times in {names} overlap, and all their frames are used. If they are not the "
            "members of an ensemble, leave one out"
        )
    return None


def _repeated_note(parts: Sequence[Part], shared: Columns) -> str | None:
    """Pictures that are joined along their height have the same coordinate there."""
    name, first = parts[0].rows.dims[0], parts[0].view.framing
    own = shared.get(name)
    if len(first.shape) > 2 or not own or not own[1].matches(own[0]):
        return None
    return (
        f"the arrays are joined along '{printable(name)}', whose values repeat in each. If each "
        "file is one frame, pass --per-file (per_file=True in Python)"
    )


def joined_rows(parts: Sequence[Part], shared: Columns) -> Labels:
    coords = {
        name: replace(each[0], values=np.concatenate([part.values for part in each]))
        for name, each in shared.items()
        if sum(part.values.nbytes for part in each) <= LARGEST_COORDINATE
    }
    first = parts[0].rows
    # A coordinate that starts again in every file would mislead. One of dates takes its place.
    main, time = first.dims[0], time_name(shared)
    if main in coords and coords[main].holds_numbers and _restarts(shared[main]):
        if time in coords:
            coords[main] = coords[time]
        elif not coords[main].holds_dates:
            del coords[main]
    same_rate = all(part.rows.frame_rate == first.frame_rate for part in parts)
    return replace(first, coords=coords, frame_rate=first.frame_rate if same_rate else None)


def _restarts(shares: list[Coordinate]) -> bool:
    return len(np.unique(_starts(shares))) < len(shares)
