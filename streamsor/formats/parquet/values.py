"""Turns Arrow's arrays into NumPy's, with NaN for a null.

Their buffers are read directly, because `to_numpy` imports pandas, which takes longer than decoding
a few hundred megabytes.
"""

from typing import Any

import numpy as np
import pyarrow as pa

from streamsor.common.types import Array, DType, Shape
from streamsor.formats.parquet.columns import is_list, numeric_dtype, storage


class RaggedError(ValueError):
    """One entry of an array is a list of another length than the rest."""

    def __init__(self, index: int, length: int, expected: int):
        self.index, self.length, self.expected = index, length, expected


def place(array: Any, out: Array) -> None:
    """Copy numbers, or lists of them, into `out`. That is in C order, and as long as `array`."""
    array = getattr(array, "storage", array)
    if out.ndim == 1:
        _place_numbers(array, out)
    elif array.null_count:
        present = np.flatnonzero(_present(array))
        values = np.empty((len(present), *out.shape[1:]), out.dtype)
        try:
            place(array.drop_null(), values)
        except RaggedError as ragged:
            ragged.index = int(present[ragged.index])
            raise
        out[...] = np.nan
        out[present] = values
    elif len(array):
        _place_lists(array, out)


def _place_lists(array: Any, out: Array) -> None:
    if not is_list(storage(array.type.value_type)):
        out = out.reshape(len(out), -1)  # a tensor is stored as one list
    expected = out.shape[1]
    if pa.types.is_fixed_size_list(array.type):
        first = array.offset * expected
    else:
        offsets = _numbers(array.offsets)
        lengths, first = np.diff(offsets), int(offsets[0])
        if len(wrong := np.flatnonzero(lengths != expected)):
            raise RaggedError(int(wrong[0]), int(lengths[wrong[0]]), expected)
    try:
        place(array.values.slice(first, len(array) * expected), out.reshape(-1, *out.shape[2:]))
    except RaggedError as ragged:
        ragged.index //= expected
        raise


def _place_numbers(array: Any, out: Array) -> None:
    if not array.null_count:
        out[...] = _numbers(array)
        return
    with np.errstate(invalid="ignore"):  # a gap may hold any bits
        out[...] = _numbers(array)
    out[~_present(array)] = np.nan


def _numbers(array: Any) -> Array:
    """The stored numbers, with some number in the place of each null."""
    if pa.types.is_boolean(array.type):
        return _bits(array, array.buffers()[1])
    if pa.types.is_decimal(array.type):
        array = array.cast(pa.float64())
    return _stored(array, np.dtype(numeric_dtype(array.type)))


def dates(array: Any) -> Array:
    """Dates or timestamps, with NaT for a null. Those that have a time zone are in UTC."""
    counts = _stored(array, np.dtype(f"i{array.type.byte_width}"))
    unit = "D" if pa.types.is_date32(array.type) else getattr(array.type, "unit", "ms")
    values = counts.astype(f"M8[{unit}]")
    if array.null_count:
        values[~_present(array)] = np.datetime64("NaT", "s")
    return values


def _stored(array: Any, dtype: DType) -> Array:
    return np.frombuffer(array.buffers()[1], dtype, len(array), array.offset * dtype.itemsize)


def _present(array: Any) -> Array:
    return _bits(array, array.buffers()[0])


def _bits(array: Any, buffer: Any) -> Array:
    """One of an array's buffers that has a bit for each entry."""
    skipped, first = divmod(array.offset, 8)
    packed = np.frombuffer(buffer, np.uint8, offset=skipped)
    return np.unpackbits(packed, count=first + len(array), bitorder="little")[first:].view(bool)


def first_shape(array: Any) -> Shape | None:
    """The shape of the first entry that is not null, or None if all are."""
    array = getattr(array, "storage", array)
    if not is_list(array.type):
        return ()
    if array.null_count == len(array):
        return None
    entry = array[int(_present(array).argmax()) if array.null_count else 0].values
    inner = first_shape(entry) if len(entry) else ()
    return None if inner is None else (len(entry), *inner)
