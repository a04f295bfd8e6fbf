"""Where the values of a box lie in a file, as stretches of contiguous bytes."""

import math
from typing import IO

import numpy as np

from streamsor.common.types import Array, Box, Shape, box_shape
from streamsor.storage.location import read_into

Spans = tuple[list[int], int]  # the offsets of some stretches, and the size that they all have
_SHORT_ROW = 256  # bytes


def c_strides(shape: Shape, itemsize: int) -> Shape:
    return tuple(math.prod(shape[axis + 1 :]) * itemsize for axis in range(len(shape)))


def of_box(box: Box, strides: Shape, itemsize: int) -> Spans:
    """The offsets of the contiguous stretches of `box`, in C order, and their common size."""
    shape = box_shape(box)
    # A stretch takes in the last axes, for as long as their entries follow each other directly.
    axis = len(box)
    size = itemsize
    while axis and (strides[axis - 1] == size or shape[axis - 1] == 1):
        axis -= 1
        size *= shape[axis]
    offsets = [sum(part.start * stride for part, stride in zip(box, strides, strict=True))]
    for length, stride in zip(shape[:axis], strides, strict=False):
        offsets = [first + step for first in offsets for step in range(0, length * stride, stride)]
    return offsets, size


def bytes_of(array: Array) -> memoryview:
    """The memory of a C-contiguous array."""
    return array.reshape(-1).view(np.uint8).data


def copy_into(target: Array, values: Array) -> None:
    """Do `target[...] = values`. Moving a short row as one item is several times faster."""
    size = values.itemsize
    if values.shape[-1] * size <= _SHORT_ROW and values.strides[-1] == target.strides[-1] == size:
        row = np.dtype((np.void, values.shape[-1] * size))
        target, values = target.view(row), values.view(row)
    target[...] = values


def read_spans(file: IO[bytes], offset: int, stretches: Spans, out: Array) -> None:
    """Fill `out` with the stretches, whose offsets count from byte `offset` of the file."""
    offsets, size = stretches
    memory = bytes_of(out)
    for index, start in enumerate(offsets):
        read_into(file, offset + start, memory[index * size : (index + 1) * size])
