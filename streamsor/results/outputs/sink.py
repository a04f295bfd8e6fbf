"""What the writer asks of an output format: to lay out some arrays, and a sink to fill each."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from streamsor.common.lazy_array import Sliceable
from streamsor.common.types import Array, Box, Shape
from streamsor.common.words import Words, batches
from streamsor.results.outputs.output import Output

# A sink is called with some boxes and a function that makes their values. It is pickled for a
# cluster, and several tasks call it at once, each with boxes of its own.
Sink = Callable[[Sequence[Box], Callable[[Box], Array]], None]


@dataclass(frozen=True, kw_only=True)
class Dataset:
    values: Any  # `Sliceable`, or `Words`
    chunks: Shape | None = None  # given for a stack that is meant to be read as input
    in_order: bool = False  # its boxes can only be made one after another
    first: bool = False  # it is written before the others, which can be made only after it
    frame_axis: int | None = None  # this axis is labelled as the frames, if there are no `dims`
    # The name of each axis, or "". A dataset that has the name of its one axis is its coordinate.
    dims: tuple[str, ...] | None = None
    attrs: dict[str, Any] = field(default_factory=dict)
    compressed: bool = False  # in HDF5 too; Zarr compresses everything

    @property
    def axis_names(self) -> tuple[str, ...]:
        """A name for every axis."""
        dims = self.dims or [""] * self.values.ndim
        return tuple(
            name or ("frame" if axis == self.frame_axis else f"axis_{axis}")
            for axis, name in enumerate(dims)
        )


@dataclass(frozen=True, kw_only=True)
class Draft:
    """A file or folder that is still to be created, under a temporary name."""

    path: str
    output: Output
    datasets: dict[str, Dataset]
    box_shapes: dict[str, Shape]  # for each dataset, that of the boxes in which it will be written
    attrs: dict[str, Any]


def cut_to(shape: Shape, entries: int, first: int = 0) -> Shape:
    """The largest box of at most so many entries, cut along the axis `first` before the others."""
    box = [max(length, 1) for length in shape]
    for axis in sorted(range(len(box)), key=lambda axis: axis != first):
        box[axis] = max(1, min(box[axis], entries // (math.prod(box) // box[axis])))
    return tuple(box)


def storable_text(text: str) -> str:
    """Stored text must be valid UTF-8 with no null character, and a file name need not be."""
    return text.encode(errors="backslashreplace").decode().replace("\0", "\\0")


def storable_texts(values: Sliceable | Words) -> Iterator[tuple[Any, Array]]:
    """An array of text in pieces, each with the index of its place."""
    if not isinstance(values, Words):
        texts = [storable_text(each) for each in np.ravel(values).tolist()]
        yield ..., np.array(texts, object).reshape(values.shape)
        return
    start = 0
    for words in batches(values):
        yield slice(start, start := start + len(words)), np.array(words, object)
