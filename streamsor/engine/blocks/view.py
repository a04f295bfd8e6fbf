"""A stack of frames seen as a matrix, and the side along which it is streamed.

The engine always streams the rows of a `length` x `width` matrix. That is A itself, or, where
the layout favours columns, its plain transpose.
"""

import math

import numpy as np

from streamsor.common.types import Array, Box, along, box_shape
from streamsor.matrix.stack import Stack
from streamsor.sources.source import Source
from streamsor.storage.buffers import Buffers
from streamsor.storage.faults import naming

# The choice of side uses no option and no budget, so neither can change an answer.
_BYTES_PER_WIDTH = 6 * 32 * 4  # a few float32 bases of 32 columns
_SMALL_BAND = 4 * 10**6
_SMALL_BASES = 32 * 10**6


class View:
    def __init__(self, source: Source, frame_axis: int, *, transposed: bool = False):
        self.source, self.transposed = source, transposed
        self.stack = stack = Stack(source.shape, frame_axis)
        self.length, self.width = stack.matrix_shape[:: -1 if transposed else 1]
        self.axis = stack.column_axis if transposed else frame_axis
        self.unit = stack.columns_per_step if transposed else 1
        self.step = source.grain[self.axis] * self.unit  # bands are multiples of this many rows
        self.comfortable = source.comfortable(self.axis) * self.unit
        reorders = len(source.shape) > 2 and not (source.traits.c_order and frame_axis == 0)
        self.row_bytes = self.width * source.dtype.itemsize
        self.copies = source.traits.copies + reorders

    @classmethod
    def favoured(cls, source: Source, frame_axis: int) -> "View":
        """Rows, unless columns need far less memory."""
        rows = cls(source, frame_axis)
        if source.traits.rows_only:
            return rows
        columns = cls(source, frame_axis, transposed=True)
        band, bases = rows.step * rows.row_bytes, rows.width * _BYTES_PER_WIDTH
        other = columns.step * columns.row_bytes + columns.width * _BYTES_PER_WIDTH
        if band > max(_SMALL_BAND, 2 * other) or band + bases > max(_SMALL_BASES, 2 * other):
            return columns
        return rows

    def box(self, rows: slice) -> Box:
        part = slice(rows.start // self.unit, rows.stop // self.unit)
        return along(self.source.shape, self.axis, part)

    def read(self, rows: slice, buffers: Buffers) -> Array:
        if self.source.traits.format == "array":  # an error in a user's own class is theirs to see
            return self.flatten(self.source.read(self.box(rows), buffers), buffers)
        with naming(self.source.name):
            return self.flatten(self.source.read(self.box(rows), buffers), buffers)

    def flatten(self, values: Array, buffers: Buffers) -> Array:
        values = np.moveaxis(values, self.stack.frame_axis, 0)
        try:
            matrix = np.reshape(values, (len(values), -1), copy=False)
        except ValueError:
            ordered = buffers.get("ordered", values.shape, values.dtype)
            ordered[...] = values
            matrix = ordered.reshape(len(values), -1)
        return matrix.T if self.transposed else matrix

    def nbytes(self, rows: slice) -> int:
        return math.prod(box_shape(self.box(rows))) * self.source.dtype.itemsize
