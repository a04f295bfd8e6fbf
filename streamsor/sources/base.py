"""What every reader provides, and the limits that all of them share."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from streamsor._errors import InputError
from streamsor._text import format_shape, format_size
from streamsor._types import Array, Box, DType, Shape
from streamsor.sources.mapping import Window

MAX_ARRAY_BYTES = 10**15
MAX_AXIS = 2**36
MAX_CHUNK_BYTES = 2**32
MAX_CHUNKS = 2**30
# Past both of these a file is a declaration with next to no data behind it.
MAX_UNWRITTEN_BYTES = 10**11
MAX_UNWRITTEN_RATIO = 1000
_PAGE, _CACHE_LINE = 4096, 64


def aligned(nbytes: int) -> Array:
    """Bytes that start on a page. Vector loads that straddle cache lines run at half speed."""
    memory = np.empty(nbytes + _PAGE, np.uint8)
    return memory[-memory.ctypes.data % _PAGE :][:nbytes]


class Buffers:
    """One worker's reusable memory. Fresh pages cost a fault each, so nothing is given back."""

    def __init__(self, *, for_products: bool = False) -> None:
        self.for_products = for_products  # so a band may have gaps, if that suits the cache
        self._memory: dict[str, Array] = {}
        self.unwritten = 0  # chunks that were read as their fill value
        self.window: Window | None = None  # set by a reader that can take mapped pages

    def get(self, name: str, shape: Sequence[int], dtype: DType | type | str) -> Array:
        """An uninitialised C-ordered array that is valid until `name` is asked for again."""
        dtype = np.dtype(dtype)
        nbytes = math.prod(shape) * dtype.itemsize
        if name not in self._memory or self._memory[name].size < nbytes:
            self._memory.pop(name, None)
            self._memory[name] = aligned(nbytes)
        return self._memory[name][:nbytes].view(dtype).reshape(shape)

    def staggered(self, name: str, shape: Sequence[int], dtype: DType) -> Array:
        """Like `get`, but with a gap after each entry of axis 0 if they would share cache sets."""
        size = math.prod(shape[1:])
        gap = 0 if size * dtype.itemsize % _PAGE else _CACHE_LINE // dtype.itemsize
        return self.get(name, (shape[0], size + gap), dtype)[:, :size].reshape(shape)


class Source(ABC):
    """An N-dimensional array that is read a box at a time, from any thread.

    A source pickles as a path and options, so that cluster workers open it themselves.
    """

    name: str  # the file, for messages
    dataset: str | None = None
    format = "array"
    layout = ""  # chunks and codecs, in words
    frame_axis: int | None = None  # set where the format says which axis is time
    notes: tuple[str, ...] = ()
    files: tuple[str, ...] = ()  # local paths that hold the data, and that no output may replace
    unwritten: int | None = None  # chunks that read as the fill value, where that can be listed
    # Above 0 if an earlier release read other values from this same file. A checkpoint that was
    # made from those values is then started again, and not resumed.
    revision = 0

    copies = 1.0  # memory that a read needs, as a multiple of what it returns
    overhead = 0  # and bytes beside that, per worker
    resident = 0  # bytes held for as long as the source lives
    sequential = False  # cheap only when read once, in order, along axis 0
    latent = False  # a read mostly waits, so it is worth a thread of its own
    rows_only = False  # to be sliced along the frame axis alone
    c_order = True  # reads come back in C order
    steady = False  # in this process's memory, where nothing changes it behind our back
    portable = True  # can be sent to a cluster without its data

    def __init__(self, name: str, shape: Sequence[int], dtype: DType, grain: Sequence[int]):
        self.name = name
        self.shape: Shape = tuple(map(int, shape))
        self.dtype = dtype.newbyteorder("=")
        # Boxes are aligned to this, so that no chunk is decoded twice in a pass.
        self.grain: Shape = tuple(
            max(1, min(int(step), length)) for step, length in zip(grain, self.shape, strict=True)
        )

    @abstractmethod
    def read(self, box: Box, buffers: Buffers) -> Array:
        """The values in `box`, with any strides and byte order. Callers do not write to them."""

    def advise(self, box: Box) -> None:  # noqa: B027
        """Hint that `box` is read next."""

    def comfortable(self, axis: int) -> int:
        """The extent along `axis` from which a read's fixed costs no longer matter."""
        return self.grain[axis]

    def stamp(self) -> str | None:
        """Text that changes when the data does, or None if only reading can tell."""
        return None

    def release(self) -> None:  # noqa: B027
        """Close what reading opened. The next read opens it again."""

    def lazy(self) -> Any:
        """The Dask array behind this source, if there is one."""
        return None


class Wrapper(Source):
    """A source that reinterprets another one."""

    def __init__(self, inner: Source):
        self.__dict__.update(
            {key: getattr(inner, key) for key in (*Source.__annotations__, *_TRAITS)}
        )
        self.inner = inner

    def advise(self, box: Box) -> None:
        self.inner.advise(box)

    def comfortable(self, axis: int) -> int:
        return self.inner.comfortable(axis)

    def stamp(self) -> str | None:
        return self.inner.stamp()

    def release(self) -> None:
        self.inner.release()


_TRAITS = (
    *("shape", "dtype", "grain", "format", "layout", "copies", "overhead", "resident"),
    *("sequential", "latent", "rows_only", "c_order", "steady", "portable", "revision"),
)


class Reversed(Wrapper):
    """An array whose axes are stored in the opposite order: Fortran's and MATLAB's."""

    def __init__(self, inner: Source):
        super().__init__(inner)
        self.shape, self.grain = inner.shape[::-1], inner.grain[::-1]
        self.c_order = False

    def read(self, box: Box, buffers: Buffers) -> Array:
        return self.inner.read(box[::-1], buffers).T

    def advise(self, box: Box) -> None:
        self.inner.advise(box[::-1])

    def comfortable(self, axis: int) -> int:
        return self.inner.comfortable(len(self.shape) - 1 - axis)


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
    return tuple(-(-length // step) for length, step in zip(shape, chunks, strict=True))


def count_unwritten(name: str, shape: Shape, dtype: DType, chunks: Shape, written: int) -> int:
    """The chunks that were never written. An array of next to nothing else is refused."""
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
