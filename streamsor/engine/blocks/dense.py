"""A block of stored values, and its products in working precision. It is never converted whole."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from streamsor.common.types import Array, DType, split
from streamsor.engine.kernels import linalg
from streamsor.engine.kernels.products import fused, multiply, takes
from streamsor.storage.buffers import Buffers

_LONG_BLOCK = 4  # rows for each column


@dataclass(frozen=True)
class Columns:
    """What is done to each of A's columns on its way in."""

    shift: Array | None = None  # subtracted, in working precision
    rest: Array | None = None  # what rounding left out of the shift, subtracted after it
    gain: Array | None = None
    missing: Array | None = None  # read as zero

    @classmethod
    def standardise(
        cls, dtype: DType, mean: Array | None, scale: Array | None, missing: Array | None
    ) -> "Columns":
        shift = rest = gain = None
        if mean is not None:
            mean = np.nan_to_num(mean)
            shift = mean.astype(dtype)
            rest = None if dtype == mean.dtype else (mean - shift).astype(dtype)
        if scale is not None:
            gain = (1 / np.nan_to_num(scale, nan=1)).astype(np.finfo(dtype).dtype)
        return cls(shift, rest, gain, missing)

    def table(self, size: int, dtype: DType) -> Array:
        """In the form that `products.fused` takes."""
        table = np.empty((3, size), dtype)
        for row, values, usual in zip(
            table, (self.shift, self.rest, self.gain), (0, 0, 1), strict=True
        ):
            row[...] = usual if values is None else values
        if self.missing is not None:
            table[2, self.missing] = 0
        return table

    def __getitem__(self, part: slice) -> "Columns":
        return Columns(*(None if each is None else each[part] for each in vars(self).values()))

    def __bool__(self) -> bool:
        return any(each is not None for each in vars(self).values())


@dataclass
class Block:
    """Rows of the streamed matrix. Where that is A's transpose, `columns` has one entry a row."""

    rows: slice
    raw: Array
    dtype: DType
    tile: int
    transposed: bool
    columns: Columns
    buffers: Buffers
    less: tuple[Array, Array] | None = None  # two factors whose product is subtracted
    _whole: Array | None = None
    _table: Array | None = None

    def adjust(self, columns: Columns) -> None:
        self.columns, self._whole, self._table = columns, None, None

    def norm(self) -> float:
        return math.hypot(*(linalg.norm(tile) for _, tile in self.tiles()))

    def times(self, right: Array, out: Array, *, measure: bool) -> float:
        """Fill `out` with block @ right. With `measure`, return the block's norm."""
        if (squares := self._fused(right, out, measure=measure)) is not None:
            exact = not measure or linalg.in_range(squares, self.raw.size, self.dtype)
            return math.sqrt(squares) if exact else self.norm()
        norm = 0.0
        for cut, tile in self.tiles():
            multiply(tile, right[cut], out, add=cut.start > 0)
            norm = math.hypot(norm, linalg.norm(tile)) if measure else norm
        return norm

    def add_projections(self, pairs: list[tuple[Array, Array]]) -> None:
        """For each (left, out), add block^T @ left to `out`."""
        pairs = [pair for pair in pairs if not self._add_fused(*pair)]
        for cut, tile in self.tiles() if pairs else ():
            for left, out in pairs:
                multiply(tile.T, left, out[cut], add=True)

    def _add_fused(self, left: Array, out: Array) -> bool:
        if len(left) < _LONG_BLOCK * len(out):
            return self._fused(left, out, flipped=True, add=True) is not None
        # The kernel adds to its result every few hundred rows. Over millions of rows that would
        # lose digits, so a long block is summed on its own first.
        own = np.empty(out.shape, out.dtype)
        if self._fused(left, own, flipped=True) is None:
            return False
        out += own
        return True

    def _fused(self, narrow: Array, out: Array, flipped: bool = False, **how: bool) -> float | None:
        if self.less is not None or not takes(self.raw.dtype, self.dtype):
            return None
        if self.columns and self._table is None:
            self._table = self.columns.table(self.raw.shape[not self.transposed], self.dtype)
        matrix = self.raw.T if flipped else self.raw
        return fused(matrix, narrow, out, self._table, per_row=self.transposed != flipped, **how)

    def tiles(self) -> Iterator[tuple[slice, Array]]:
        """Each is valid until the next. A block that needs no conversion is never copied."""
        raw, cuts = self.raw, split(0, self.raw.shape[1], self.tile)
        ready = raw.dtype == self.dtype and raw.flags.aligned and raw.itemsize in raw.strides
        if ready and min(raw.strides) > 0 and not self.columns and self.less is None:
            yield from ((cut, raw[:, cut]) for cut in cuts)
        elif len(cuts) > 1:
            yield from ((cut, self._convert(cut)) for cut in cuts)
        else:
            if self._whole is None:
                self._whole = self._convert(cuts[0])
            yield cuts[0], self._whole

    def _convert(self, cut: slice) -> Array:
        raw = self.raw[:, cut]
        if abs(raw.strides[0]) < abs(raw.strides[1]):  # keep the order that it was stored in
            tile = self.buffers.get("tile", raw.shape[::-1], self.dtype).T
        else:
            tile = self.buffers.get("tile", raw.shape, self.dtype)
        # As A has it, so that a vector with one entry a column broadcasts.
        source, target = (raw.T, tile.T) if self.transposed else (raw, tile)
        columns = self.columns if self.transposed else self.columns[cut]
        if columns.shift is not None and raw.itemsize > tile.itemsize:
            np.subtract(source, columns.shift, out=target, casting="unsafe")  # before rounding
        else:
            np.copyto(target, source, casting="unsafe")
            if columns.shift is not None:
                target -= columns.shift
        if columns.rest is not None:
            target -= columns.rest
        if columns.gain is not None:
            target *= columns.gain
        if self.less is not None:
            tile -= self.less[0] @ self.less[1][:, cut]
        if columns.missing is not None:
            np.copyto(target, 0, where=columns.missing)
        return tile
