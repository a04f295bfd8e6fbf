"""Puts a band together from several reads, with no more copies than a single read would make."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from streamsor.common.types import Array, Box, box_shape
from streamsor.sources.source import Source
from streamsor.storage.buffers import Buffers


class Piece(NamedTuple):
    frames: int
    # This gives the frames along the first axis, or along the first few. It may use the buffers.
    read: Callable[[], Array]


def gathered(source: Source, box: Box, pieces: Sequence[Piece], buffers: Buffers) -> Array:
    """The values of `box`, of which each piece has the next frames."""
    shape = box_shape(box)
    if len(pieces) == 1:
        values = pieces[0].read()
        if values.shape == shape and values.dtype.newbyteorder("=") == source.dtype:
            return values
        out = _room(source, box, buffers)
        out.reshape(values.shape)[...] = values
        return out
    out, start = _room(source, box, buffers), 0
    for piece in pieces:
        part = out[start : (start := start + piece.frames)]
        with buffers.reading_into(part):
            values = piece.read()
        part = part.reshape(values.shape)
        if values.__array_interface__ != part.__array_interface__:
            part[...] = values
    return out


def _room(source: Source, box: Box, buffers: Buffers) -> Array:
    return buffers.get(f"frames {source.traits.depth}", box_shape(box), source.dtype)
