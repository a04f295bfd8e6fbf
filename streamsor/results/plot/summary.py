"""Reduces an array of any size to the size of a panel, a piece at a time. No entry is skipped."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from streamsor.common.types import Array, Box, Shape, box_shape, split
from streamsor.results.record import Record, framing_of

_PIECE = 2**21  # entries


@dataclass(frozen=True, kw_only=True)
class Layers:
    """Several arrays of one shape that are cheapest to read together, such as the modes."""

    shape: Shape
    read: Callable[[Box], Array]  # it gives the layers on a first axis
    depth: int  # how many values a read may handle for each entry of its box

    def mapped(self, change: Callable[[Array], Array]) -> "Layers":
        return Layers(shape=self.shape, read=lambda box: change(self.read(box)), depth=self.depth)


@dataclass(frozen=True, kw_only=True)
class Summary:
    """Of each block of each layer. A block is NaN only if all its entries are."""

    low: Array
    high: Array
    mean: Array

    def mapped(self, change: Callable[[Array], Array]) -> "Summary":
        return Summary(low=change(self.low), high=change(self.high), mean=change(self.mean))

    @property
    def extreme(self) -> Array:
        return np.where(self.high >= -self.low, self.high, self.low)


def mode_layers(record: Record, modes: int) -> Layers:
    shape = framing_of(record).frame_shape
    return _unflattened(shape, lambda columns: record.Vt[:modes, columns], record.rank)


def score_layers(record: Record, modes: int) -> Layers:
    def read(rows: slice) -> Array:
        return np.multiply(record.U[rows, :modes].T, record.s[:modes, None], order="C")

    return _unflattened(framing_of(record).rows_shape, read, record.rank)


def _unflattened(shape: Shape, read_range: Callable[[slice], Array], depth: int) -> Layers:
    # A labelled part reads whole slices of a volume, and one of those may not fit in memory.
    def read(box: Box) -> Array:
        lengths = box_shape(box)
        cut = next((axis for axis, length in enumerate(lengths) if length > 1), len(shape) - 1)
        rest = shape[cut + 1 :]
        corner = [part.start for part in box[: cut + 1]] + [0] * len(rest)
        first = int(np.ravel_multi_index(corner, shape))
        values = read_range(slice(first, first + lengths[cut] * math.prod(rest)))
        values = values.reshape(-1, *lengths[: cut + 1], *rest)
        return values[(*[slice(None)] * (cut + 2), *box[cut + 1 :])]

    return Layers(shape=shape, read=read, depth=depth)


def whole(shape: Shape) -> Box:
    return tuple(slice(0, length) for length in shape)


def summarise(layers: Layers, box: Box, steps: Shape) -> Summary:
    """Cut a box of real layers into blocks with sides of `steps`."""
    blocks = [math.ceil(length / step) for length, step in zip(box_shape(box), steps, strict=True)]
    ways = (np.fmin, np.fmax, np.add, np.add)
    totals: list[Array] = []
    for piece in _pieces(box, layers):
        values = layers.read(piece)
        shape = (len(values), *blocks)
        totals = totals or [np.full(shape, start) for start in (np.nan, np.nan, 0.0, 0.0)]
        known = np.isfinite(values)
        parts = (values, values, np.where(known, values, np.float64(0)), known.astype(np.int32))
        starts = [inner.start - outer.start for inner, outer in zip(piece, box, strict=True)]
        for way, total, part in zip(ways, totals, parts, strict=True):
            place = [slice(None)]
            for axis, (start, step) in enumerate(zip(starts, steps, strict=True), 1):
                if step > 1:
                    cuts = np.arange(-(start % step), part.shape[axis], step).clip(0)
                    part = way.reduceat(part, cuts, axis)
                place.append(slice(start // step, start // step + part.shape[axis]))
            way(total[tuple(place)], part, out=total[tuple(place)])
    low, high, sums, counts = totals
    return Summary(low=low, high=high, mean=sums / np.where(counts, counts, np.nan))


def density(layers: Layers, low: Array, high: Array, shape: tuple[int, int]) -> Array:
    """Count each layer's entries in a grid: from `low` up to `high`, and across in their order."""
    counts = np.zeros((len(low), math.prod(shape)), int)
    length, first = math.prod(layers.shape), 0
    for piece in _pieces(whole(layers.shape), layers):
        values = layers.read(piece).reshape(len(low), -1)
        columns = np.arange(first, first + values.shape[1]) * shape[1] // length
        first += values.shape[1]
        for total, layer, bottom, top in zip(counts, values, low, high, strict=True):
            known = np.isfinite(layer)
            heights = (layer[known] - bottom) * (shape[0] / (top - bottom))
            rows = heights.astype(int).clip(0, shape[0] - 1)
            total += np.bincount(rows * shape[1] + columns[known], minlength=len(total))
    return counts.reshape(-1, *shape)


def _pieces(box: Box, layers: Layers) -> Iterator[Box]:
    """Boxes that each lie within a short run of consecutive entries of the array."""
    shape, most = layers.shape, max(_PIECE // layers.depth, 1)
    cut = next(axis for axis in range(len(shape)) if math.prod(shape[axis + 1 :]) <= most)
    lengths = [1] * cut + [most // math.prod(shape[cut + 1 :])]
    ranges = (split(part.start, part.stop, n) for part, n in zip(box, lengths, strict=False))
    return ((*leading, *box[cut + 1 :]) for leading in itertools.product(*ranges))
