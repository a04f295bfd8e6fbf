"""Reads and checks the header of a safetensors file, and lists its tensors."""

import json
import math
import os
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeGuard

import numpy as np

from streamsor.common.errors import InputError
from streamsor.common.text import format_shape, printable
from streamsor.common.types import Shape
from streamsor.formats.format import InputFile
from streamsor.formats.safetensors.narrow_floats import NARROW_FLOATS, Widened
from streamsor.sources.catalog import Catalog, Entry
from streamsor.sources.raw import RawSource
from streamsor.sources.source import Source
from streamsor.storage.location import Location

LENGTH_BYTES = 8
_LARGEST_HEADER = 10**8  # bytes; this is the format's own limit
_METADATA = "__metadata__"  # the one key that is no tensor
_DTYPES = {
    "BOOL": "?",
    "C64": "<c8",
    **{f"F{8 * size}": f"<f{size}" for size in (2, 4, 8)},
    **{f"{kind.upper()}{8 * size}": f"<{kind}{size}" for kind in "iu" for size in (1, 2, 4, 8)},
    **{kind: narrow.stored for kind, narrow in NARROW_FLOATS.items()},
}


class _MalformedError(ValueError):
    """Says what is wrong with a header."""


@dataclass(frozen=True, kw_only=True)
class _Tensor:
    name: str
    kind: str  # the format's name for its dtype
    shape: Shape
    start: int  # counted from the end of the header
    stop: int


def catalog(file: InputFile) -> Catalog:
    location = file.location
    length = int.from_bytes(file.head[:LENGTH_BYTES], "little")
    try:
        header, room = _header(location, length)
        tensors = [_tensor(name, fields) for name, fields in header.items() if name != _METADATA]
        _check_places(tensors, room)
    except _MalformedError as error:
        raise InputError(
            f"{location} is a truncated or damaged safetensors file: {error}. "
            "Copy or write it again."
        ) from None
    entries = {each.name: _entry(location, LENGTH_BYTES + length, each) for each in tensors}
    return Catalog(name=str(location), format="safetensors", entries=entries)


def _header(location: Location, length: int) -> tuple[dict[str, Any], int]:
    """The header, and how many bytes follow it."""
    with location.open(buffered=True) as opened:
        size = opened.seek(0, os.SEEK_END)
        if LENGTH_BYTES + length > size:
            raise _MalformedError(f"it has {size} bytes, and declares a header of {length}")
        if length > _LARGEST_HEADER:
            raise _MalformedError(f"it declares a header of {length} bytes, past the limit")
        opened.seek(LENGTH_BYTES)
        text = opened.read(length)
    try:
        header = json.loads(text.decode(), object_pairs_hook=_without_repeats)
    except _MalformedError:
        raise
    except (ValueError, RecursionError) as error:
        raise _MalformedError(f"its header is not JSON ({printable(error)})") from None
    return header, size - LENGTH_BYTES - length


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in pairs:
        if key in found:
            raise _MalformedError(f"its header has '{printable(key)}' twice")
        found[key] = value
    return found


def _tensor(name: str, fields: object) -> _Tensor:
    subject = f"the tensor '{printable(name)}'"
    if not isinstance(fields, dict) or not isinstance(kind := fields.get("dtype"), str):
        raise _MalformedError(f"{subject} has no dtype")
    if not _are_counts(shape := fields.get("shape")):
        raise _MalformedError(f"{subject} has no valid shape")
    if not _are_counts(span := fields.get("data_offsets")) or len(span) != 2 or span[0] > span[1]:
        raise _MalformedError(f"{subject} has no valid offsets")
    start, stop = span
    if kind in _DTYPES and math.prod(shape) * np.dtype(_DTYPES[kind]).itemsize != stop - start:
        raise _MalformedError(
            f"{subject} has {stop - start} bytes, which do not fit its shape and dtype "
            f"({format_shape(shape)} {kind})"
        )
    return _Tensor(name=name, kind=kind, shape=tuple(shape), start=start, stop=stop)


def _are_counts(value: object) -> TypeGuard[list[int]]:
    return isinstance(value, list) and all(type(each) is int and each >= 0 for each in value)


def _check_places(tensors: list[_Tensor], room: int) -> None:
    """The tensors must fill the rest of the file exactly, or the values may have been shifted."""
    end = 0
    for tensor in sorted(tensors, key=lambda each: (each.start, each.stop)):
        if tensor.start != end:
            how = "overlaps another" if tensor.start < end else "follows a gap"
            raise _MalformedError(f"the tensor '{printable(tensor.name)}' {how}")
        end = tensor.stop
    if end != room:
        raise _MalformedError(f"it has {room} bytes of values, and its header declares {end}")


def _entry(location: Location, origin: int, tensor: _Tensor) -> Entry:
    shape, kind = tensor.shape, tensor.kind
    if kind not in _DTYPES:
        return Entry(
            description=f"{format_shape(shape)} {kind}",
            problem=f"has the dtype {printable(kind)}, which is not read; save it as F32 or BF16",
            candidate=len(shape) > 1,
        )
    entry = Entry.array(shape, np.dtype(_DTYPES[kind]), partial(_source, location, origin, tensor))
    if kind in NARROW_FLOATS:
        entry.description = f"{format_shape(shape)} {NARROW_FLOATS[kind].name}"
    return entry


def _source(location: Location, origin: int, tensor: _Tensor) -> Source:
    raw = RawSource(location, origin + tensor.start, tensor.shape, np.dtype(_DTYPES[tensor.kind]))
    return Widened(raw, NARROW_FLOATS[tensor.kind]) if tensor.kind in NARROW_FLOATS else raw
