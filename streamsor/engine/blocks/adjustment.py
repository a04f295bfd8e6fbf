"""The arithmetic that a block does to each entry on its way into a product.

This file only carries it out. `engine/columns/` decides what the numbers are.
"""

from dataclasses import dataclass

import numpy as np

from streamsor.common.types import Array, DType, precise


@dataclass(frozen=True, kw_only=True)
class Adjustment:
    """An entry x counts as (x - shift - rest) * gain, or as 0 in a missing column.

    Each vector has one entry for each of the user's columns, or is None if it would change nothing.
    """

    shift: Array | None = None  # in working precision
    rest: Array | None = None  # what rounding to working precision left out of the shift
    gain: Array | None = None
    missing: Array | None = None

    def __bool__(self) -> bool:
        return any(each is not None for each in (self.shift, self.rest, self.gain, self.missing))

    def __getitem__(self, columns: slice | Array) -> "Adjustment":
        def part(vector: Array | None) -> Array | None:
            return None if vector is None else vector[columns]

        return Adjustment(
            shift=part(self.shift),
            rest=part(self.rest),
            gain=part(self.gain),
            missing=part(self.missing),
        )

    def weighted(self, values: Array) -> Array:
        """One value for each column, such as the shift, on the scale of the adjusted entries."""
        if self.gain is not None:
            # Two runs' shifts nearly cancel, so their products with the gain must be exact.
            values = values.astype(precise(values.dtype)) * self.gain
        return values if self.missing is None else np.where(self.missing, 0, values)

    def apply(self, stored: Array, out: Array) -> None:
        """Fill `out` from `stored`. Both lie the same way round as the user's matrix."""
        if self.shift is not None and stored.itemsize > out.itemsize:
            # Subtracting first keeps the digits that rounding a large value would lose.
            np.subtract(stored, self.shift, out=out, casting="unsafe")
        else:
            np.copyto(out, stored, casting="unsafe")
            if self.shift is not None:
                out -= self.shift
        if self.rest is not None:
            out -= self.rest
        if self.gain is not None:
            out *= self.gain
        if self.missing is not None:
            np.copyto(out, 0, where=self.missing)

    def table(self, columns: int, dtype: DType) -> Array:
        """The same arithmetic, in the form that `products.compiled` takes."""
        table = np.empty((3, columns), dtype)
        table[0] = 0 if self.shift is None else self.shift
        table[1] = 0 if self.rest is None else self.rest
        table[2] = 1 if self.gain is None else self.gain
        if self.missing is not None:
            table[2, self.missing] = 0
        return table
