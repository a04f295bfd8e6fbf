"""What the writer asks of an output format: to lay out some arrays, and a sink to fill each."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from streamsor.common.lazy_array import Sliceable
from streamsor.common.types import Array, Box, Shape
from streamsor.results.outputs.output import Output

# A sink is called with some boxes and a function that makes their values. It is pickled for a
# cluster, and several tasks call it at once, each with boxes of its own.
Sink = Callable[[Sequence[Box], Callable[[Box], Array]], None]


@dataclass(frozen=True, kw_only=True)
class Dataset:
    values: Sliceable
    chunks: Shape | None = None  # given for a stack that is meant to be read as input
    in_order: bool = False  # its boxes can only be made one after another
    frame_axis: int | None = None  # this axis is labelled as the frames


@dataclass(frozen=True, kw_only=True)
class Draft:
    """A file or folder that is still to be created, under a temporary name."""

    path: str
    output: Output
    datasets: dict[str, Dataset]
    box_shapes: dict[str, Shape]  # for each dataset, that of the boxes in which it will be written
    attrs: dict[str, Any]
