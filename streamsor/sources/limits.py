"""Which arrays can be read at all, and the declared sizes that are refused as absurd."""

import math

from streamsor.common.errors import InputError
from streamsor.common.text import format_shape, format_size
from streamsor.common.types import DType, Shape

MAX_ARRAY_BYTES = 10**15
MAX_AXIS = 2**36
MAX_CHUNK_BYTES = 2**32
MAX_CHUNKS = 2**30
# An array is refused as all but empty if its unwritten chunks exceed both this size and this
# multiple of its written ones.
MAX_UNWRITTEN_BYTES = 10**11
MAX_UNWRITTEN_RATIO = 1000


def unusable(shape: Shape | None, dtype: DType) -> str | None:
    """Why such an array cannot be factored, as the end of a sentence about it."""
    if dtype.kind in "SUTO":
        return "holds strings or objects, not numbers; choose or write a numeric array"
    if dtype.kind in "mM":
        return "holds dates or durations, not numbers; choose or write a numeric array"
    if dtype.kind not in "biufc":
        return "is a table of records, not a numeric array; write its columns as one matrix"
    if not shape:
        return "is a single value, not a matrix; choose an array with two or more axes"
    if len(shape) == 1:
        return f"has one axis ({shape[0]} values); a matrix needs two or more, so reshape it"
    if 0 in shape:
        return f"is empty ({format_shape(shape)}); choose an array that holds data"
    return None


def check_limits(name: str, shape: Shape, dtype: DType, chunks: Shape | None = None) -> None:
    """Refuse a declared size that no real data has, before anything is allocated for it."""
    remedy = "Check the program that wrote it, or write it again within the limit."
    if math.prod(shape) * dtype.itemsize > MAX_ARRAY_BYTES or max(shape) > MAX_AXIS:
        raise InputError(
            f"{name} declares a shape of {format_shape(shape)}, past the limit of "
            f"{format_size(MAX_ARRAY_BYTES)} and {MAX_AXIS} entries an axis. {remedy}"
        )
    if chunks is None:
        return
    if not 0 < math.prod(chunks) * dtype.itemsize <= MAX_CHUNK_BYTES:
        raise InputError(
            f"{name} declares chunks of {format_shape(chunks)}, outside the limit of "
            f"4GiB a chunk. {remedy}"
        )
    if math.prod(chunk_grid(shape, chunks)) > MAX_CHUNKS:
        raise InputError(f"{name} declares more than the limit of {MAX_CHUNKS} chunks. {remedy}")


def chunk_grid(shape: Shape, chunks: Shape) -> Shape:
    """The number of chunks along each axis."""
    return tuple(-(-length // step) for length, step in zip(shape, chunks, strict=True))


def count_unwritten(name: str, shape: Shape, dtype: DType, chunks: Shape, written: int) -> int:
    """How many chunks were never written. A huge array that is almost all unwritten is refused."""
    total = math.prod(chunk_grid(shape, chunks))
    unwritten = max(total - written, 0)
    nbytes = math.prod(shape) * dtype.itemsize * unwritten / total
    if nbytes > MAX_UNWRITTEN_BYTES and unwritten > MAX_UNWRITTEN_RATIO * written:
        raise InputError(
            f"{name} declares a shape of {format_shape(shape)}, but only {written} of its "
            f"{total} chunks were written: {format_size(nbytes)} of fill value is past the limit "
            f"of {format_size(MAX_UNWRITTEN_BYTES)}. Check that its writer finished."
        )
    return unwritten
