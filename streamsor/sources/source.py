"""The interface between a format and the engine: an array that is read a box at a time.

A format subclasses `Source`, implements `read`, and describes itself in `Traits`. Code that
reinterprets another source's values subclasses `Wrapper`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import TYPE_CHECKING

from streamsor.common.labels import Labels
from streamsor.common.types import Array, Box, DType, Shape
from streamsor.storage.buffers import Buffers
from streamsor.storage.remote.fetched import Fetched

if TYPE_CHECKING:
    import dask.array


class ReadCost(IntEnum):
    """What a read costs beside the products with it, which decides whether a copy is kept."""

    PLAIN = 0  # no more than a copy in scratch would
    QUICK_CODEC = 1  # more than a copy in memory, but less than a disk
    DEAR = 2  # more than a disk


@dataclass(kw_only=True, slots=True)
class Traits:
    """All that is known of a source beside its shape. The defaults suit a plain local file.

    The code that opens a source fills this in, and nothing changes it afterwards.
    """

    # What the user is told.
    format: str = "array"  # the default stands for an object that the caller passed
    dataset: str | None = None  # the array's name inside its file
    layout: str = ""  # the chunks and codecs, in words
    frame_axis: int | None = None  # the axis that the format names as time, if it names one
    notes: tuple[str, ...] = ()  # doubts about the input; each becomes an `InputWarning`
    unwritten: int | None = None  # how many chunks read as the fill value, if they can be listed
    # This reads the labels of the source's own axes, and is None if it has none. It is called only
    # when they are wanted, and never on a cluster's worker, but it has to pickle like the source.
    labeller: Callable[[], Labels] | None = None

    # What outputs and checkpoints are checked against.
    files: tuple[str, ...] = ()  # local paths that hold the data, which no output may replace
    steps: tuple[str, ...] = ()  # the lazy steps that have been applied, in order
    # This is above 0 if an earlier release read other values from the same file. A checkpoint
    # that was made from those values is then started again, and not resumed.
    revision: int = 0

    # What a read costs. The plan is made from these, and a checkpoint resumes only under the
    # plan that wrote it, so a change for an existing format needs a new checkpoint version.
    copies: float = 1.0  # the memory that a read needs, as a multiple of what it returns
    read_cost: ReadCost = ReadCost.PLAIN
    fetched: Fetched | None = None  # what opening a URL has fetched, until a pass has used it
    read_once: bool = False  # these are the rows of an iterator, or a copy of them
    overhead: int = 0  # further bytes that each worker needs in order to read
    resident: int = 0  # bytes that are held for as long as the source lives
    sequential: bool = False  # reading is cheap only in order along axis 0, as in a video
    latent: bool = False  # a read mostly waits, so a thread of its own should run ahead
    rows_only: bool = False  # the columns are never streamed, because they are dear to read
    c_order: bool = True  # reads come back in C order
    steady: bool = False  # the values are in this process's memory, where no writer changes them
    portable: bool = True  # the source can be pickled and sent to a cluster without its values

    @property
    def callers_object(self) -> bool:
        """Whether reading runs the caller's own code, whose errors should reach them unchanged."""
        return self.format == "array"


class Source(ABC):
    """An N-dimensional array that is read a box at a time, from any thread.

    A subclass gives its `grain`, the shape of the smallest part that can be decoded alone, and at
    least `layout` in its traits. It implements `read`, taking its memory from `buffers.get`. For a
    file it also implements `stamp`, usually as `location.stamp()`, which spares every pass a
    checksum. `tests/formats/test_registry.py` has a short example.

    A source must pickle as a path and options, so that cluster workers open it themselves.
    """

    def __init__(
        self,
        name: str,
        shape: Sequence[int],
        dtype: DType,
        grain: Sequence[int],
        traits: Traits | None = None,
    ):
        self.name = name  # of the file, for messages
        self.shape: Shape = tuple(map(int, shape))
        self.dtype = dtype.newbyteorder("=")
        # The engine aligns its boxes to the grain, so that no chunk is decoded twice in a pass.
        self.grain: Shape = tuple(
            max(1, min(int(step), length)) for step, length in zip(grain, self.shape, strict=True)
        )
        self.traits = traits or Traits()

    @abstractmethod
    def read(self, box: Box, buffers: Buffers) -> Array:
        """The values in `box`, with any strides and byte order. Callers do not write to them.

        A box can be cut along any axis, since the user chooses the frame axis. The values need last
        only until the next read, so a reader reuses one of the buffers, by custom named "band".
        """

    def advise(self, box: Box) -> None:  # noqa: B027
        """Take the hint that `box` is read next."""

    def comfortable(self, axis: int) -> int:
        """How long a box should be along `axis`, so that a read's fixed costs are a small share."""
        return self.grain[axis]

    def stamp(self) -> str | None:
        """Text that changes when the data does, or None if only reading can tell."""
        return None

    def release(self) -> None:  # noqa: B027
        """Close what reading opened. The next read opens it again."""

    def dask_array(self) -> "dask.array.Array | None":
        """The Dask array whose values these are, so that the engine can use its graph."""
        return None


class Wrapper(Source):
    """A source that reinterprets another one. It starts with a copy of that one's traits."""

    def __init__(
        self,
        inner: Source,
        *,
        shape: Shape | None = None,
        dtype: DType | None = None,
        grain: Shape | None = None,
    ):
        super().__init__(
            inner.name,
            shape or inner.shape,
            inner.dtype if dtype is None else dtype,
            grain or inner.grain,
            replace(inner.traits),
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


class Reversed(Wrapper):
    """An array whose axes are stored in the opposite order, as Fortran and MATLAB store them."""

    def __init__(self, inner: Source):
        super().__init__(inner, shape=inner.shape[::-1], grain=inner.grain[::-1])
        self.traits.c_order = False

    def read(self, box: Box, buffers: Buffers) -> Array:
        return self.inner.read(box[::-1], buffers).T

    def advise(self, box: Box) -> None:
        self.inner.advise(box[::-1])

    def comfortable(self, axis: int) -> int:
        return self.inner.comfortable(len(self.shape) - 1 - axis)


def source_labels(source: Source) -> Labels:
    labeller = source.traits.labeller
    return labeller() if labeller else Labels.blank(len(source.shape))
