"""Dates that are stored as the CF conventions have it, as ISO 8601 text."""

import re
from collections.abc import Callable

import numpy as np

from streamsor.common.labels import Coordinate
from streamsor.common.types import Array

_UNITS = re.compile(
    r"(?P<unit>\w+?)s? since (?P<year>\d{1,4})-(?P<month>\d\d?)-(?P<day>\d\d?)"
    r"(?:[ T](?P<hour>\d\d?):(?P<minute>\d\d?)(?::(?P<second>\d\d?(?:\.\d*)?))?)?"
    r" ?(?:Z|UTC|\+00:?00)?"
)
_NANOSECONDS = {
    "day": 86400 * 10**9,
    "hour": 3600 * 10**9,
    "minute": 60 * 10**9,
    "second": 10**9,
    "millisecond": 10**6,
    "microsecond": 10**3,
    "nanosecond": 1,
}
_MIXED = ("standard", "gregorian")  # these calendars are Julian before the reform
_REFORM = np.datetime64("1582-10-15")
_FARTHEST = 9e18  # microseconds that NumPy can count


def date_writer(coordinate: Coordinate) -> Callable[[Array], list[str]]:
    """A function from some of the coordinate's values to their text, which is empty for NaN.

    This raises a ValueError if the values cannot be decoded.
    """
    units = " ".join(coordinate.attrs["units"].split())
    calendar = coordinate.attrs.get("calendar", "standard").lower()
    known = coordinate.values[np.isfinite(coordinate.values)]
    if decode := _plain_decoder(units, calendar, known):
        dates = decode(known)
        steps = ("D", "s", "ms", "us", "ns")
        coarsest = next(step for step in steps if (dates.astype(f"M8[{step}]") == dates).all())

        def text(values: Array) -> Array:
            return np.datetime_as_string(decode(values), coarsest)  # type: ignore[call-overload]

    else:
        import cftime

        def text(values: Array) -> Array:
            dates = cftime.num2date(values, units, calendar)
            return np.array([date.isoformat() for date in dates])

        try:
            text(np.array([known.min(initial=0), known.max(initial=0)]))
        except (OverflowError, TypeError) as error:
            raise ValueError(str(error)) from error

    def write(values: Array) -> list[str]:
        finite, cells = np.isfinite(values), np.full(len(values), "", object)
        if finite.any():
            cells[finite] = text(values[finite])
        return cells.tolist()

    return write


def _plain_decoder(units: str, calendar: str, known: Array) -> Callable[[Array], Array] | None:
    """None unless NumPy's own calendar holds all of these values."""
    match = _UNITS.fullmatch(units)
    if not match or calendar not in (*_MIXED, "proleptic_gregorian"):
        return None
    if (nanoseconds := _NANOSECONDS.get(match["unit"].lower())) is None:
        return None
    year, month, day = (int(match[name]) for name in ("year", "month", "day"))
    try:
        epoch = np.datetime64(f"{year:04}-{month:02}-{day:02}")
    except ValueError:  # such as a leap day that only the Julian calendar has
        return None
    if calendar in _MIXED and epoch < _REFORM:
        march_year = year - (month < 3)
        epoch += np.timedelta64(march_year // 100 - march_year // 400 - 2, "D")
    hour, minute, second = (float(match[name] or 0) for name in ("hour", "minute", "second"))
    # Nanoseconds reach only three centuries to either side of 1970.
    tick, size = ("ns", 1) if nanoseconds == 1 and 1700 < year < 2200 else ("us", 1000)
    start = epoch + np.array(
        round((3600 * hour + 60 * minute + second) * 1e9 / size), f"m8[{tick}]"
    )
    ends = float(known.min(initial=0)), float(known.max(initial=0))
    if nanoseconds < size or max(map(abs, ends)) * nanoseconds / size > _FARTHEST / 2:
        return None

    def decode(values: Array) -> Array:
        ticks = nanoseconds // size
        if values.dtype.kind != "f":
            return start + (values.astype(np.int64) * ticks).astype(f"m8[{tick}]")
        fraction, whole = np.modf(values.astype(float))
        counted = whole.astype(np.int64) * ticks + np.rint(fraction * ticks).astype(np.int64)
        dates = start + counted.astype(f"m8[{tick}]")
        # A time that lies within its own rounding error of a whole second is that second.
        seconds = (dates + np.timedelta64(500, "ms")).astype("M8[s]")
        blur = np.abs(np.spacing(values)).astype(float) * ticks
        return np.where(np.abs(dates - seconds).astype(float) <= blur, seconds, dates)

    early = calendar in _MIXED and (decode(known).astype("M8[D]") < _REFORM).any()
    return None if early else decode
