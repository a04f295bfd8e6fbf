"""Units of time in a form that xarray decodes, or else out of its way.

xarray refuses to open a whole file if one variable has "since" in its units and cannot be decoded.
The check is made here without it, so that a file does not depend on what is installed.
"""

import calendar
import re

import numpy as np

from streamsor.common.label_text import UNDECODED_UNITS
from streamsor.common.labels import Attributes
from streamsor.common.types import Array

_UNITS = re.compile(
    r"\s*(?P<step>[a-z]+)\s+since\s+(?P<year>\d{1,4})(-(?P<month>\d\d?)(-(?P<day>\d\d?))?)?"
    r"((\s+|t)(?P<hour>\d\d?)(:(?P<minute>\d\d?)(:(?P<second>\d\d?)(?P<fraction>\.\d{0,9})?)?)?)?"
    r"\s*(z|utc|gmt)?\s*((?P<zone>[-+](1[0-4]|0?\d))(:?(?P<zone_minute>[0-5]\d))?)?\s*"
)
# Each step's length in seconds, and its other spellings.
_STEPS = {
    "months": (30 * 86400, "month"),
    "days": (86400, "day d"),
    "hours": (3600, "hour hrs hr h"),
    "minutes": (60, "minute mins min"),
    "seconds": (1, "second secs sec s"),
    "milliseconds": (1e-3, "millisecond millisecs millisec msecs msec ms"),
    "microseconds": (1e-6, "microsecond microsecs microsec us"),
    "nanoseconds": (1e-9, "nanosecond ns"),
}
_MIXED = ("standard", "gregorian")  # Julian until the reform of 1582
_GREGORIAN = (*_MIXED, "proleptic_gregorian")
_FIXED_FEBRUARY = {"noleap": 28, "365_day": 28, "all_leap": 29, "366_day": 29}
_CALENDARS = (*_GREGORIAN, "julian", "360_day", *_FIXED_FEBRUARY)
_YEAR = 365.25 * 86400
_MOST_YEARS = 250_000  # cftime counts microseconds in 64 bits
_NUMPY_YEARS = (1679, 2261)  # xarray decodes these without cftime, to the nanosecond


def openable(attrs: Attributes, values: Array | None) -> dict[str, str]:
    """The attributes of a coordinate with these `values`, or of data, which are never dates."""
    result = dict(attrs)
    if "since" not in (units := result.get("units", "")):
        return result
    kind = result.get("calendar", "standard").strip().lower()
    if values is not None and (standard := _standard_units(units, kind, values)):
        return result | {"units": standard} | ({"calendar": kind} if "calendar" in result else {})
    result[UNDECODED_UNITS] = result.pop("units")
    return result


def _standard_units(units: str, kind: str, values: Array) -> str | None:
    """The same units, spelled out in full. None if the values cannot be decoded as dates."""
    found = _UNITS.fullmatch(units.lower())
    if not found or kind not in _CALENDARS or values.dtype.kind not in "iuf":
        return None
    spelled = (step for step, (_, others) in _STEPS.items() if found["step"] in others.split())
    step = next(spelled, found["step"])
    year, month, day = (int(found[part] or 1) for part in ("year", "month", "day"))
    hour, minute, second = (int(found[part] or 0) for part in ("hour", "minute", "second"))
    if step not in _STEPS or (step == "months" and kind != "360_day"):
        return None
    if not (_exists(year, month, day, kind) and hour < 24 and minute < 60 and second < 60):
        return None
    if not _in_range(values, step, year, kind):
        return None
    fraction = (found["fraction"] or "").rstrip("0").rstrip(".")
    zone = ""
    if found["zone"]:
        zone = f"{found['zone'][0]}{int(found['zone'][1:]):02}:{found['zone_minute'] or '00'}"
    clock = f"{hour:02}:{minute:02}:{second:02}{fraction}{zone}"
    full = f"{step} since {year:04}-{month:02}-{day:02} {clock}"
    return units if full in (units, f"{units} 00:00:00") else full


def _exists(year: int, month: int, day: int, kind: str) -> bool:
    if not 1 <= month <= 12 or (year == 0 and kind in (*_MIXED, "julian")):
        return False
    if kind in _MIXED and (year, month) == (1582, 10) and 4 < day < 15:
        return False
    if kind == "360_day":
        return 1 <= day <= 30
    julian = kind == "julian" or (kind in _MIXED and year < 1582)
    february = _FIXED_FEBRUARY.get(kind, 28 + (year % 4 == 0 if julian else calendar.isleap(year)))
    return 1 <= day <= (february if month == 2 else calendar.monthrange(2001, month)[1])


def _in_range(values: Array, step: str, year: int, kind: str) -> bool:
    known = values[~np.isnan(values)]
    if not known.size:
        return False
    ends = [year + float(end) * _STEPS[step][0] / _YEAR for end in (known.min(), known.max())]
    if step == "nanoseconds" or known.size < values.size:
        # cftime has no nanoseconds, and would turn a missing date into the reference date.
        low, high = _NUMPY_YEARS
        return kind in _GREGORIAN and all(low <= each <= high for each in (year, *ends))
    return all(abs(each) < _MOST_YEARS for each in ends)
