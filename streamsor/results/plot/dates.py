"""Round dates in any CF calendar. The axis keeps the file's numbers, and only its ticks change."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from typing import Any

from streamsor.common.labels import Attributes

_DAY = 86400
_SECONDS = (1, 2, 5, 15, 30, 60, 120, 300, 900, 1800, 3600, 7200, 10800, 21600, 43200)
_DAYS = (1, 2, 3, 5, 7, 14)
_MONTHS = (1, 2, 3, 6, *(12 * digit * 10**power for power in range(7) for digit in (1, 2, 5)))


@contextmanager
def _if_decodable() -> Iterator[None]:
    """A picture with the file's own numbers is better than none, so a failure ends only this."""
    failures = (ImportError, ValueError, OverflowError, TypeError, KeyError, IndexError)
    with suppress(*failures), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # cftime warns of every year before 1
        yield


def _calendar(attrs: Attributes) -> tuple[str, str]:
    return attrs["units"], attrs.get("calendar", "standard").lower()


def _day(date: Any) -> str:
    return f"{date.year:04}-{date.month:02}-{date.day:02}"


def _clock(date: Any, *, seconds: bool) -> str:
    return f"{date.hour:02}:{date.minute:02}" + (f":{date.second:02}" if seconds else "")


def date_text(value: float, attrs: Attributes) -> str | None:
    with _if_decodable():
        import cftime

        date = cftime.num2date(value, *_calendar(attrs))
        clock = _clock(date, seconds=bool(date.second))
        return _day(date) if clock == "00:00" else f"{_day(date)} {clock}"
    return None


def date_ticks(low: float, high: float, attrs: Attributes, letters: int) -> dict[float, str]:
    """The places and texts of ticks that take about so many letters. There may be none."""
    with _if_decodable():
        import cftime

        first, last = cftime.num2date([low, high], *_calendar(attrs))
        ticks = _round_dates(first, last, letters)
        places = cftime.date2num(list(ticks), *_calendar(attrs))
        found = zip(map(float, places), ticks.values(), strict=True)
        return {place: text for place, text in found if low <= place <= high}
    return {}


def _round_dates(first: Any, last: Any, letters: int) -> dict[Any, str]:
    span = (last - first).total_seconds()
    midnight = first.replace(hour=0, minute=0, second=0, microsecond=0)
    for step in (*_SECONDS, *(days * _DAY for days in _DAYS)):
        if span / step > max(letters / 13, 2.5):
            continue
        start = int((first - midnight).total_seconds())
        moments = range(start - start % step, start + int(span) + 2, step)
        dates = [midnight + timedelta(seconds=moment) for moment in moments]
        dates = [date for date in dates if first <= date <= last]
        if step >= _DAY:
            return {date: _day(date) for date in dates}
        # The day stands under the first of its times.
        firsts = {_day(date): date for date in reversed(dates)}.values()
        return {
            date: _clock(date, seconds=step < 60) + (f"\n{_day(date)}" if date in firsts else "")
            for date in dates
        }
    months = span / (30.4 * _DAY)
    step = next(
        (each for each in _MONTHS if months / each <= max(letters / (10 if each < 12 else 7), 2.5)),
        _MONTHS[-1],
    )
    start, stop = (12 * date.year + date.month - 1 for date in (first, last))
    starts = [divmod(month, 12) for month in range(start + -start % step, stop + 1, step)]
    return {
        midnight.replace(year=year, month=month + 1, day=1): (
            f"{year:04}-{month + 1:02}" if step < 12 else f"{year:04}"
        )
        for year, month in starts
        if year or first.has_year_zero
    }
