"""Reads from a Zarr array's metadata how its chunks are named and its values encoded."""

import base64
import struct
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import zarr

from streamsor.common.types import DType, Shape
from streamsor.storage import codecs

_LZMA_RAW = 3  # the value of `lzma.FORMAT_RAW`
_SHUFFLED_BYTES = 4  # numcodecs' default for the size of the elements that "shuffle" rearranges

Json = dict[str, Any]


@dataclass(frozen=True, kw_only=True)
class Pipeline:
    """How a chunk's values were turned into bytes, in terms that `codecs` can undo."""

    order: Shape  # the axes as they are stored, slowest first
    stored: DType  # with the byte order of the store
    stages: tuple[codecs.Stage, ...]


def key_pattern(array: zarr.Array, path: str) -> str:
    """A pattern that gives a chunk's key as `pattern % index`, or a shard's if there are shards.

    It is made from the key of chunk (0, 0, ...), which shows the prefix and the separator.
    """
    first = array.metadata.encode_chunk_key((0,) * array.ndim)
    return (path + "/" if path else "").replace("%", "%%") + first.replace("0", "%d")


def pipeline_of(order: Shape, stored: DType, named: Iterable[tuple[str, Json]]) -> Pipeline | None:
    """The pipeline for these codecs' names and options, or None if `codecs` cannot undo them."""
    stages = []
    for name, options in named:
        name = name.removeprefix("numcodecs.")
        if name in codecs.CHECKSUMS and options.get("location") == "start":
            return None  # `codecs` expects a checksum at the end
        if name == "lzma" and options.get("format") == _LZMA_RAW:
            return None  # a raw stream has no header that says how to decode it
        stages.append((name, max(1, options.get("elementsize", _SHUFFLED_BYTES))))
    if not codecs.supported(stages):
        return None
    return Pipeline(order=order, stored=stored, stages=tuple(stages))


def v3_pipeline(specs: Sequence[Json], ndim: int, dtype: DType) -> Pipeline | None:
    """Like `pipeline_of`, for Zarr 3's list: any transposes, then "bytes", then codecs on bytes."""
    order = tuple(range(ndim))
    named = [(spec["name"], spec.get("configuration") or {}) for spec in specs]
    while named and named[0][0] == "transpose":
        _, options = named.pop(0)
        order = tuple(order[axis] for axis in options["order"])
    if not named or named[0][0] != "bytes":
        return None
    _, options = named.pop(0)
    stored = dtype.newbyteorder(">" if options.get("endian") == "big" else "<")
    return pipeline_of(order, stored, named)


def cf_attributes(given: Json, fill_value: Any) -> Json:
    """An array's attributes, with `_FillValue` as the CF conventions have it.

    xarray stores that as the array's fill value in Zarr 2. In Zarr 3 it is an attribute, in which
    a float is written as base64 text.
    """
    attrs = dict(given)
    if "_ARRAY_DIMENSIONS" in attrs and fill_value is not None:
        attrs.setdefault("_FillValue", fill_value)
    elif isinstance(fill := attrs.get("_FillValue"), str):
        with suppress(ValueError, struct.error):
            attrs["_FillValue"] = struct.unpack("<d", base64.b64decode(fill))[0]
    return attrs
