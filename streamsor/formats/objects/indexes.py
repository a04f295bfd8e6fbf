"""Turns the labels that pandas and xarray hold into numbers or text, with dates as CF has them."""

import datetime
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from streamsor.common.types import Array
from streamsor.formats.labels.variable import Variable
from streamsor.sources.sliced import is_a

# CF's name for each of NumPy's units of time, from the longest down.
_UNITS = {
    "D": "days",
    "h": "hours",
    "m": "minutes",
    "s": "seconds",
    "ms": "milliseconds",
    "us": "microseconds",
    "ns": "nanoseconds",
}
_EPOCH = "1970-01-01"


def index_variable(index: Any) -> Variable | None:
    """The variable for a pandas index of one level. Dates in a time zone are counted in UTC."""
    if hasattr(index.dtype, "categories"):
        index = sys.modules["pandas"].Index(np.asarray(index))
    if is_a(index, "pandas", "PeriodIndex"):
        index = index.to_timestamp()
    if getattr(index, "tz", None) is not None:
        index = index.tz_convert(None)
    return values_variable(np.asarray(index), {})


def values_variable(values: Array, attrs: Mapping[str, Any]) -> Variable | None:
    if values.dtype.kind == "O" and values.size:
        first = values.flat[0]
        if is_a(first, "cftime", "datetime"):
            units = f"microseconds since {_EPOCH}"
            counts = sys.modules["cftime"].date2num(values, units, first.calendar)
            since = np.asarray(counts, np.int64).view("m8[us]")
            return _counted(since, {**attrs, "calendar": first.calendar}, f" since {_EPOCH}")
        values = _typed(values)
    if values.dtype.kind == "M":
        # Months and years differ in length, so they are counted in days.
        values = values.astype(np.result_type(values.dtype, "M8[D]"))
        since = values - np.datetime64(_EPOCH)
        return _counted(since, {**attrs, "calendar": "proleptic_gregorian"}, f" since {_EPOCH}")
    if values.dtype.kind == "m":
        return _counted(values, attrs, "")
    return Variable.holding(values, attrs)


def _typed(objects: Array) -> Array:
    """Python objects in NumPy's type for them if they share one, and otherwise as text."""
    items = objects.ravel().tolist()
    if all(type(item) is datetime.date for item in items):
        return objects.astype("M8[D]")
    if all(isinstance(item, int | float | np.number) for item in items):
        return np.array(items).reshape(objects.shape)
    words = [item if isinstance(item, str | bytes) else str(item) for item in items]
    return np.array(words, object).reshape(objects.shape)


def _counted(spans: Array, attrs: Mapping[str, Any], since: str) -> Variable | None:
    """Spans of time as whole numbers of the longest unit that holds them all exactly."""
    missing = np.isnat(spans)
    for code, name in _UNITS.items():
        counts = spans.astype(f"m8[{code}]")
        if ((counts == spans) | missing).all():
            # NumPy's missing time becomes the number that `Variable` takes for one.
            return Variable.holding(counts.astype(np.int64), {**attrs, "units": name + since})
    return None
