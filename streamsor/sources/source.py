"""The interface between a format and the engine: an array that is read a box at a time.

A format subclasses `Source`, implements `read`, and describes itself in `Traits`. Code that
reinterprets another source's values subclasses `Wrapper`.
"""

import bisect
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import TYPE_CHECKING

from streamsor.common.errors import MissingFileError
from streamsor.common.labels import Labels
from streamsor.common.types import Array, Box, DType, Shape
from streamsor.sources.container import Container
from streamsor.storage.buffers import Buffers
from streamsor.storage.remote.fetched import Fetched

if TYPE_CHECKING:
    import dask.array
    from distributed import Future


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
    joined: str = ""  # if it is made of several files: how many, and the first and the last
    frame_axis: int | None = None  # the axis that the format names as time, if it names one
    notes: tuple[str, ...] = ()  # doubts about the input; each becomes an `InputWarning`
    unwritten: int | None = None  # how many chunks read as the fill value, if they can be listed
    # This reads the labels of the source's own axes, and is None if it has none. It is called only
    # when they are wanted, and never on a cluster's worker, but it has to pickle like the source.
    labeller: Callable[[], Labels] | None = None
    container: Container | None = None  # where a mask that is named without a file is sought
    logged: bool = False  # the file says that the values are logarithms already

    # What outputs and checkpoints are checked against.
    files: tuple[str, ...] = ()  # local paths that hold the data, which no output may replace
    steps: tuple[str, ...] = ()  # the lazy steps that have been applied, in order
    # This is above 0 if an earlier release read other values from the same file. A checkpoint
    # that was made from those values is then started again, and not resumed.
    revision: int = 0

    # What a read costs. The plan is made from these, and a checkpoint resumes only under the
    # plan that wrote it, so a change for an existing format needs a new checkpoint version.
    copies: float = 1.0  # the memory that a read needs, as a multiple of what it returns
    depth: int = 0  # how many nested sources need a buffer of their own, which this number names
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

    def seams(self, axis: int) -> Sequence[int]:
        """The places inside `axis` where stored parts of unequal length meet, in order."""
        return ()

    def band_end(self, axis: int, start: int, stop: int) -> int:
        """Where a read from `start` along `axis` is best ended: at `stop`, or somewhat before."""
        seams = self.seams(axis)
        reached = bisect.bisect(seams, stop)
        if reached and seams[reached - 1] > start and stop < self.shape[axis]:
            return int(seams[reached - 1])
        return stop

    def stamp(self) -> str | None:
        """Text that changes when the data does, or None if only reading can tell."""
        return None

    def changed_part(self) -> str:
        """The name of the file that has made the stamp change."""
        return self.name

    def release(self) -> None:  # noqa: B027
        """Close what reading opened. The next read opens it again."""

    def dask_array(self) -> "dask.array.Array | None":
        """The Dask array whose values these are, so that the engine can use its graph."""
        return None

    def futures(self) -> "Sequence[Future]":
        """The chunks on a cluster that `dask_array` is computed from."""
        return ()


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
        # A Dask array reaches a cluster only as a graph, which a wrapper hides.
        self.traits.portable &= inner.dask_array() is None

    def advise(self, box: Box) -> None:
        self.inner.advise(box)

    def comfortable(self, axis: int) -> int:
        return self.inner.comfortable(axis)

    def band_end(self, axis: int, start: int, stop: int) -> int:
        return self.inner.band_end(axis, start, stop)

    def stamp(self) -> str | None:
        return self.inner.stamp()

    def changed_part(self) -> str:
        return self.inner.changed_part() if self.name == self.inner.name else self.name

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

    def band_end(self, axis: int, start: int, stop: int) -> int:
        return self.inner.band_end(len(self.shape) - 1 - axis, start, stop)


def check_visible(source: Source) -> None:
    """Refuse a path that is gone, because an absent Zarr folder would read as fill values."""
    traits = source.traits
    if traits.files and not traits.callers_object and not os.path.exists(traits.files[0]):
        raise MissingFileError(
            f"cannot see {traits.files[0]}. It must stay in place during the run and, on a "
            "cluster, have the same path on every worker."
        )


def source_labels(source: Source) -> Labels:
    labeller = source.traits.labeller
    return labeller() if labeller else Labels.blank(len(source.shape))
