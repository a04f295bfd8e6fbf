"""A block of stored values, converted to working precision a tile at a time."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from streamsor._types import Array, DType, split
from streamsor.engine.products import takes
from streamsor.sources.base import Buffers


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

    def adjust(self, columns: Columns) -> None:
        self.columns, self._whole = columns, None

    @property
    def _as_stored(self) -> bool:
        raw = self.raw
        orderly = raw.flags.aligned and raw.itemsize in raw.strides and min(raw.strides) > 0
        return orderly and not self.columns and self.less is None

    def operands(self) -> Iterable[tuple[slice, Array]]:
        """The tiles to multiply: the whole block as it is stored, if the product can take that."""
        if self._as_stored and takes(self.raw.dtype, self.dtype):
            return [(slice(0, self.raw.shape[1]), self.raw)]
        return self.tiles()

    def tiles(self) -> Iterator[tuple[slice, Array]]:
        """Each is valid until the next. A block that needs no conversion is never copied."""
        raw, cuts = self.raw, split(0, self.raw.shape[1], self.tile)
        if raw.dtype == self.dtype and self._as_stored:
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
