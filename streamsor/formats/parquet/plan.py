"""Decides how a table's row groups are read, and adds up the memory that this takes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum

from streamsor.common.types import Array, DType, Shape
from streamsor.formats.parquet.file import LEAST_BUFFER, ParquetFile
from streamsor.formats.parquet.layout import decoder_bytes

WHOLE_GROUP_BYTES = 16 * 2**20  # of values; a group of up to this size is decoded whole
REQUEST_BYTES = 4 * 2**20
_MOST_DECODER_BYTES = 8 * 2**20  # columns that need more are not decoded side by side
_LANE_BYTES = 2**20
_BATCH_VALUES = 2**17
_LEVEL_BYTES = 8  # for each value, the marks of nulls and lists, in buffers that grow by doubling
_FRAGMENTATION = 2  # pages and batches come and go, which leaves as much again unused in the heap
_FOOTER_GROWTH = 16  # a parsed footer and its reader take so many times the footer's stored size


class Way(Enum):
    WHOLE = "whole"  # each read decodes its own groups
    CURSOR = "cursor"  # a read goes on from where an earlier one stopped
    SPILL = "spill"  # the first read of a group unpacks it into a temporary file


@dataclass(frozen=True, kw_only=True, slots=True)
class Decoding:
    way: Way
    lane: int  # the columns that are decoded together
    batch_rows: int
    buffer_bytes: int  # the least that is read of a column at a time
    overhead: int


def plan_decoding(
    file: ParquetFile, lengths: Array, leaves: Sequence[int], vector: Shape, dtype: DType
) -> Decoding:
    """`lengths` are those of the groups. `vector` is the shape of one entry of a column."""
    longest, entry = int(lengths.max()), math.prod(vector)
    column_bytes = longest * entry * dtype.itemsize
    decoders = sorted(decoder_bytes(file, int(lengths.argmax()), leaves).tolist())
    lane = min(max(1, _LANE_BYTES // column_bytes), len(leaves))
    if column_bytes * len(leaves) <= WHOLE_GROUP_BYTES:
        way = Way.WHOLE
    elif len(leaves) == 1 or sum(decoders) <= _MOST_DECODER_BYTES:
        way, lane = Way.CURSOR, len(leaves)
    else:
        way = Way.SPILL
    remote = file.location.remote
    batch_rows = min(longest, max(1, _BATCH_VALUES // (lane * entry)))
    buffer_bytes = max(LEAST_BUFFER, remote * REQUEST_BYTES // lane)
    batch = batch_rows * lane * entry * (2 * dtype.itemsize + _LEVEL_BYTES)
    overhead = (
        _FRAGMENTATION * (sum(decoders[-lane:]) + batch)
        + lane * buffer_bytes
        + remote * 2 * REQUEST_BYTES  # a reply, and the bytes that it is copied to
        + (way is Way.SPILL) * _LANE_BYTES
        + _FOOTER_GROWTH * file.footer().serialized_size
    )
    return Decoding(
        way=way, lane=lane, batch_rows=batch_rows, buffer_bytes=buffer_bytes, overhead=overhead
    )
