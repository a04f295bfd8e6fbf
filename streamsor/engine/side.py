"""Which side of the matrix is streamed. This file is the only one that decides.

The engine always walks down the rows of a `length` x `width` matrix, called the streamed matrix.
That is the user's matrix, or its plain (unconjugated) transpose. Algorithms see only the streamed
matrix, which they call A, and `api/orientation.py` turns their answers into the user's terms.

The choice uses neither the workers nor the budget, so those cannot change an answer.
"""

from enum import Enum
from typing import TypeVar

from streamsor.common.types import Array
from streamsor.matrix.stack import Stack
from streamsor.sources.source import Source
from streamsor.sources.sparse.source import SparseSource

T = TypeVar("T")

_BYTES_PER_WIDTH = 6 * 32 * 4  # six float32 short bases of 32 columns, as in a usual call
# Below these sizes, in bytes, memory is no reason to leave the rows.
_SMALL_BAND = 4 * 10**6
_SMALL_TOTAL = 32 * 10**6


class Side(Enum):
    ROWS = "rows"
    COLUMNS = "columns"

    def orient(self, matrix: Array) -> Array:
        """A part of the user's matrix as a part of the streamed one, or the other way round."""
        return matrix.T if self is Side.COLUMNS else matrix

    def order(self, first: T, second: T) -> tuple[T, T]:
        """The same as `orient`, for any pair: one thing for the rows, and one for the columns."""
        return (second, first) if self is Side.COLUMNS else (first, second)

    def axis(self, stack: Stack) -> int:
        """The axis of the stored array along which it is streamed."""
        return stack.column_axis if self is Side.COLUMNS else stack.frame_axis

    def rows_per_index(self, stack: Stack) -> int:
        """How many rows of the streamed matrix one index on that axis stands for."""
        return stack.columns_per_index if self is Side.COLUMNS else 1


# A pass that treats each frame on its own must have whole frames in its blocks.
WHOLE_FRAMES = Side.ROWS


def favoured_side(source: Source, stack: Stack) -> Side:
    """The side for passes over a source: the rows, unless the columns need far less memory."""
    if isinstance(source, SparseSource):
        return Side.ROWS if source.axis == stack.frame_axis else Side.COLUMNS
    if source.traits.rows_only:
        return Side.ROWS
    band, bases = _least_bytes(source, stack, Side.ROWS)
    twice_columns = 2 * sum(_least_bytes(source, stack, Side.COLUMNS))
    if band > max(_SMALL_BAND, twice_columns) or band + bases > max(_SMALL_TOTAL, twice_columns):
        return Side.COLUMNS
    return Side.ROWS


def searching_side(source: Source, stack: Stack) -> Side:
    """The side for the default method, whose work between windows and passes is on the other one.

    So a wide matrix is streamed by columns wherever that needs less memory.
    """
    side = favoured_side(source, stack)
    if (
        source.traits.rows_only
        or isinstance(source, SparseSource)
        or source.dask_array() is not None
    ):
        return side
    by_rows, by_columns = (sum(_least_bytes(source, stack, each)) for each in Side)
    wide = longer_side(stack.matrix_shape) is Side.COLUMNS
    return Side.COLUMNS if wide and 2 * by_columns <= by_rows else side


def _least_bytes(source: Source, stack: Stack, side: Side) -> tuple[int, int]:
    """Those of the shortest band that splits no chunk, and those of the short bases."""
    _, width = side.order(*stack.matrix_shape)
    rows = source.grain[side.axis(stack)] * side.rows_per_index(stack)
    return rows * width * source.dtype.itemsize, width * _BYTES_PER_WIDTH


def longer_side(shape: tuple[int, int]) -> Side:
    """The side for a copy of our own, which we lay out so that the short basis is shortest."""
    return Side.COLUMNS if shape[1] > shape[0] else Side.ROWS
