"""The coordinates of the joined axis: put end to end, and used to order the arrays by time."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from streamsor.common.errors import InputError
from streamsor.common.labels import CELLS, LARGEST_COORDINATE, Coordinate, Labels
from streamsor.common.text import count, printable
from streamsor.common.types import Array
from streamsor.common.words import Words, as_words
from streamsor.matrix.joining.part import Part
from streamsor.sources.time_axis import TIME_NAMES

_CALENDARS = {"gregorian": "standard", "365_day": "noleap", "366_day": "all_leap"}
_REAL_CALENDARS = {"standard", "proleptic_gregorian"}  # they agree on dates from 1582 on

Columns = dict[str, list[Coordinate]]  # for each coordinate, every part's share of it


def compact(labels: Labels) -> Labels:
    """Those along the one axis, with text packed, since every part's are held at the same time."""
    coords = {
        name: replace(each, values=as_words(each.values)) if each.values.dtype.kind == "U" else each
        for name, each in labels.along(0).items()
    }
    return replace(labels, coords=coords)


def shared_coordinates(parts: Sequence[Part]) -> Columns:
    """The coordinates that every part has, each in the first part's units."""
    shared: Columns = {}
    for name, first in parts[0].rows.coords.items():
        found = [_counterpart(part, name, first) for part in parts]
        pairs = zip(found, parts, strict=True)
        own = [each and _in_units_of(first, each, part, parts[0]) for each, part in pairs]
        if all(own):
            shared[name] = list(filter(None, own))
    return shared


def _counterpart(part: Part, name: str, first: Coordinate) -> Coordinate | None:
    """Dates may go by another name, as "time" and "valid_time" do within one archive."""
    dated = [each for each in part.rows.coords.values() if each.holds_dates]
    return part.rows.coords.get(name) or (
        dated[0] if first.holds_dates and len(dated) == 1 else None
    )


def _in_units_of(
    first: Coordinate, own: Coordinate, part: Part, first_part: Part
) -> Coordinate | None:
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
    import cftime

    try:
        dates = cftime.num2date(own.values, own.attrs["units"], calendars[1])
        values = cftime.date2num(dates, first.attrs["units"], calendars[1])
    except (ValueError, OverflowError, TypeError):  # units such as months have no fixed length
        return None
    return replace(first, values=np.ma.filled(np.ma.asarray(values, float), np.nan))


def _calendar(coordinate: Coordinate) -> str:
    name = coordinate.attrs.get("calendar", "standard").lower()
    return _CALENDARS.get(name, name)


def is_time(name: str, coordinate: Coordinate) -> bool:
    """Dates, or a simulation's seconds. Frame numbers are no time, since any file may have them."""
    marks = name.lower(), coordinate.attrs.get("standard_name"), coordinate.attrs.get("axis")
    marked = marks[0] in TIME_NAMES and "frame" not in marks[0]
    marked = marked or marks[1] == "time" or marks[2] == "T"
    return coordinate.holds_dates or (marked and coordinate.holds_numbers)


def time_name(shared: Columns) -> str | None:
    """The coordinate that tells the parts' times apart. Some models leave the main one at zero."""
    times = [name for name, each in shared.items() if is_time(name, each[0])]
    for name in sorted(times, key=lambda name: not shared[name][0].holds_dates):
        starts = _starts(shared[name])
        different = len(np.unique(starts))
        enough = different > 1 if shared[name][0].holds_dates else different == len(starts)
        if np.isfinite(starts).all() and enough:
            return name
    return None


def time_order(times: list[Coordinate]) -> list[int]:
    return np.argsort(_starts(times), kind="stable").tolist()


def _starts(times: list[Coordinate]) -> Array:
    return np.array([each.values.min() for each in times])


def doubts(parts: Sequence[Part], shared: Columns) -> Iterator[str | None]:
    if len(parts) == 1:
        return
    rated = [part for part in parts if part.rows.frame_rate]
    if other := next((p for p in rated if not _same_rate(p, rated[0])), None):
        yield (
            f"{other.name} has {other.rows.frame_rate:g} frames a second, but {rated[0].name} has "
            f"{rated[0].rows.frame_rate:g}, so the result has no frame rate"
        )
    dated = [name for name, each in shared.items() if each[0].holds_dates]
    if name := time_name(shared) or next(iter(dated), None):
        yield from _order_notes(parts, shared[name])
    elif any(each.holds_dates for part in parts for each in part.rows.coords.values()):
        yield (
            "the dates of the files cannot be compared, since some have none or count in units "
            "such as months. They have not been used to order the files, and the result has none"
        )
    elif any(CELLS in part.rows.coords for part in parts):
        yield _names_note(parts, shared)
    else:
        yield _repeated_note(parts, shared)


def _names_note(parts: Sequence[Part], shared: Columns) -> str | None:
    """Barcodes are drawn from one list, so the cells of different samples can share them."""
    if CELLS not in shared:
        lacking = next((part for part in parts if CELLS not in part.rows.coords), parts[-1])
        return f"{lacking.name} does not name its rows as the others do, so the result has no names"
    # A hash stands for each name, and takes a tenth of the memory.
    hashes, end = np.empty(sum(len(each.values) for each in shared[CELLS]), np.int64), 0
    for each in shared[CELLS]:
        own = hashes[end : end + len(each.values)]
        own[:] = np.fromiter(map(hash, each.values), np.int64, len(own))
        own.sort()
        distinct = own[np.append(True, own[1:] != own[:-1])]
        own[: len(distinct)] = distinct
        end += len(distinct)
    hashes[:end].sort()
    if not (repeats := int(np.count_nonzero(hashes[1:end] == hashes[: end - 1]))):
        return None
    return (
        f"the files share names: an earlier file has the name of {count(repeats, 'row')}. The "
        "names are kept as they are, so match rows by their position"
    )


def _same_rate(part: Part, other: Part) -> bool:
    return math.isclose(part.rows.frame_rate or 0, other.rows.frame_rate or 0, rel_tol=1e-3)


def _order_notes(parts: Sequence[Part], times: list[Coordinate]) -> Iterator[str]:
    if (falling := np.flatnonzero(np.diff(_starts(times).astype(float)) < 0)).size:
        names = f"{parts[falling[0] + 1].name} and {parts[falling[0]].name}"
        yield f"{names} are joined as listed, which is not the order of their times"
    for before, after in itertools.pairwise(time_order(times)):
        if times[after].values.min() <= times[before].values.max():
            yield (
                f"the times in {parts[after].name} and {parts[before].name} overlap, and all their "
                "frames are used. If they are not the members of an ensemble, leave one out"
            )
            return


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
        name: replace(each[0], values=values)
        for name, each in shared.items()
        if (values := _end_to_end([part.values for part in each])) is not None
    }
    first = parts[0].rows
    rate = first.frame_rate if all(_same_rate(part, parts[0]) for part in parts) else None
    dims, time = first.dims, time_name(shared)
    main = coords.get(dims[0])
    # A coordinate that starts again in every file would mislead, so it is made to run on.
    if main and main.holds_numbers and time != dims[0] and _restarts(shared[dims[0]]):
        if time in coords:
            coords[dims[0]] = coords[time]
        elif rate and not main.holds_dates and (step := _step(shared[dims[0]])):
            running = main.values[0] + step * np.arange(len(main.values))
            coords[dims[0]] = replace(main, values=running)
        elif not main.holds_dates:
            del coords[dims[0]]
            dims = ("",)
    return replace(first, dims=dims, coords=coords, frame_rate=rate)


def _end_to_end(shares: list[Any]) -> Array | Words | None:
    if isinstance(shares[0], Words):
        return Words.joined(shares).settled()
    fits = sum(share.nbytes for share in shares) <= LARGEST_COORDINATE
    return np.concatenate(shares) if fits else None


def _step(shares: list[Coordinate]) -> float | None:
    """The one spacing that all these have."""
    steps = np.concatenate([np.diff(each.values.astype(float)) for each in shares])
    return float(steps.mean()) if steps.size and np.allclose(steps, steps[0], 1e-3, 0) else None


def _restarts(shares: list[Coordinate]) -> bool:
    return len(np.unique(_starts(shares))) < len(shares)
