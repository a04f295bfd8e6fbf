"""Finds the axis that names and attributes mark as time, which becomes the frame axis."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from streamsor.sources.attributes import text
from streamsor.sources.source import Source

TIME_NAMES = ("t", "time", "times", "valid_time", "frame", "frames")
# The attributes of a coordinate variable that can mark it as time.
TIME_ATTRIBUTES = (
    "axis",
    "cartesian_axis",
    "standard_name",
    "_CoordinateAxisType",
    "units",
    "long_name",
)
_SINCE = re.compile(r"[a-z_]+\s+since\s+[-+]?\d")  # units such as "days since 1970-01-01"
# Names such as "time_counter" or "t (s)". Not every name with "time" in it matches, because a
# lifetime or a time of flight does not number frames.
_TIME_LIKE = re.compile(
    r"(t|frames?|(ocean_|date_?|x)?time(s|_?\d+|[_ ]?(counter|index|(step|point|stamp)s?))?)"
    r"(\s*[(\[].*[)\]])?"
)


def time_axis(
    names: Sequence[object], coordinates: Sequence[Mapping[str, Any] | None] = ()
) -> int | None:
    """The one axis that is marked as time, or None. The frames of a matrix are always its rows.

    `names` holds each axis's name. `coordinates` holds the attributes of each axis's coordinate
    variable, if it has one, of which only `TIME_ATTRIBUTES` are looked at. The signs of time are
    tried from the surest down, and if several axes show one sign, the next decides among them.
    """
    if len(names) <= 2:
        return None
    labels = [text(name).strip().lower() for name in names]
    marks = [
        {key: text((attrs or {}).get(key)).strip().lower() for key in TIME_ATTRIBUTES}
        for attrs in (coordinates or [None] * len(names))
    ]
    signs = (
        [label in TIME_NAMES for label in labels],
        [mark["axis"] == "t" or mark["cartesian_axis"] == "t" for mark in marks],
        ["time" in (mark["standard_name"], mark["_CoordinateAxisType"]) for mark in marks],
        [_SINCE.match(mark["units"]) for mark in marks],
        [_TIME_LIKE.fullmatch(label) for label in labels],
        [_TIME_LIKE.fullmatch(mark["long_name"]) for mark in marks],
    )
    axes = list(range(len(names)))
    for sign in signs:
        axes = [axis for axis in axes if sign[axis]] or axes
    return axes[0] if len(axes) == 1 else None


def set_time_axis(source: Source, axis: int | None, plain_names: Sequence[object]) -> None:
    """Set the frame axis, and raise the revision if revision 0 chose another axis.

    Revision 0 looked only for one of `TIME_NAMES` among the axes' `plain_names`, and otherwise
    took the first axis. A checkpoint that was made along another axis must not be resumed.
    """
    named = [i for i, name in enumerate(plain_names) if text(name).lower() in TIME_NAMES]
    earlier = named[0] if len(named) == 1 and len(plain_names) > 2 else 0
    source.traits.frame_axis = axis
    source.traits.revision |= (axis or 0) != earlier
