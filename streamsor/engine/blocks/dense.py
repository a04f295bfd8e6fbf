"""A block of dense values. It is multiplied where it lies, and never converted whole."""

import math
from collections.abc import Iterator

import numpy as np

from streamsor.common.types import Array, DType, shifted, split
from streamsor.engine.blocks.adjustment import Adjustment
from streamsor.engine.blocks.block import ALL, Block, BlockForm
from streamsor.engine.blocks.gram import Gram
from streamsor.engine.kernels import linalg, products
from streamsor.engine.runtime.work import Worker
from streamsor.engine.side import Side
from streamsor.storage.buffers import Buffers

_LONG_BLOCK = 4  # a block is long if it has this many rows for each of its columns


class DenseBlock(Block):
    """Each product goes to the compiled kernel if that takes it, and otherwise through strips."""

    def __init__(self, values: Array, rows: slice, form: BlockForm, buffers: Buffers):
        super().__init__(rows, form, buffers)
        self._values = values
        self._table: Array | None = None  # the adjustment as the kernel takes it, once it is made
        # The rows that `add_gram` has added so far, and the sum of their squares.
        self._squared = 0
        self._squares = 0.0

    def stored(self, rows: slice | Array = ALL, columns: slice | Array = ALL) -> Array:
        return self._values[rows, columns]

    def adjust(self, adjustment: Adjustment, *, blank: Array | None = None) -> None:
        super().adjust(adjustment, blank=blank)
        self._table = None

    def times(self, right: Array, out: Array, *, measure: bool) -> float:
        squares = self._compiled(right, out, measure=measure)
        if squares is None:
            return super().times(right, out, measure=measure)
        if measure and not linalg.in_range(squares, self._values.size, self.form.dtype):
            return self.norm()
        return math.sqrt(squares)

    def add_projections(self, pairs: list[tuple[Array, Array]]) -> None:
        not_taken = [(left, out) for left, out in pairs if not self._add_compiled(left, out)]
        super().add_projections(not_taken)

    def add_gram(self, gram: Gram, weights: Array | None, sums: Array) -> float:
        form, first = self.form, self._squared
        stored = self._values.dtype
        widened = stored == np.float32 and form.dtype == np.float64  # only this product does that
        if gram.unit == 1 and self._kernel_takes(form.dtype if widened else stored):
            table, per_row = self._kernel_table(), form.side is Side.COLUMNS
            rounding = products.Rounding(self.rows.start + first, gram.rows, gram.norm**2)
            added = products.add_gram(
                self._values[first:],
                gram.squares,
                sums,
                dtype=form.dtype,
                weights=None if weights is None else weights[first:],
                table=table[:, first:] if per_row and table is not None else table,
                per_row=per_row,
                rounding=rounding if form.may_round else None,
            )
            self._squared += added.rows
            self._squares += added.squares
            gram.rows += added.rows
            gram.step = max(gram.step, added.step)
        if self._squared == len(self):
            return math.sqrt(self._squares)
        rest = self._add_gram_from(self._squared, gram, weights, sums)
        return math.hypot(math.sqrt(self._squares), rest)

    def strips(self) -> Iterator[tuple[slice, Array]]:
        if not self._is_ready():
            return super().strips()
        strips = split(0, self.form.width, self.form.strip)
        return ((columns, self._values[:, columns]) for columns in strips)

    def _is_ready(self) -> bool:
        """Whether BLAS can take the values as they are."""
        values = self._values
        laid_out = values.itemsize in values.strides and min(values.strides) > 0
        usable = values.dtype == self.form.dtype and values.flags.aligned and laid_out
        return usable and not self.adjustment and self.blank is None

    def _kernel_takes(self, stored: DType) -> bool:
        return self.blank is None and products.takes(stored, self.form.dtype)

    def _add_compiled(self, left: Array, out: Array) -> bool:
        """Add block^T @ left to `out` through the kernel, and say whether it took them."""
        if len(left) < _LONG_BLOCK * len(out):
            return self._compiled(left, out, transposed=True, add=True) is not None
        # The kernel adds to its result every few hundred rows. Over millions of rows that would
        # lose digits, so a long block is summed on its own first.
        own = np.empty(out.shape, out.dtype)
        if self._compiled(left, own, transposed=True) is None:
            return False
        out += own
        return True

    def _compiled(
        self,
        narrow: Array,
        out: Array,
        *,
        transposed: bool = False,
        add: bool = False,
        measure: bool = False,
    ) -> float | None:
        """`products.compiled` of the block, or of its transpose."""
        values, form = self._values, self.form
        if not self._kernel_takes(values.dtype):
            return None
        # The table follows the user's columns. Each transposition moves them to the other side.
        per_row = (form.side is Side.COLUMNS) != transposed
        matrix = values.T if transposed else values
        return products.compiled(
            matrix, narrow, out, self._kernel_table(), per_row=per_row, add=add, measure=measure
        )

    def _kernel_table(self) -> Array | None:
        if self.adjustment and self._table is None:
            columns = self.form.side.orient(self._values).shape[1]
            self._table = self.adjustment.table(columns, self.form.dtype)
        return self._table


def blocks_of(values: Array, band: slice, form: BlockForm, worker: Worker) -> Iterator[Block]:
    """A band's values, cut into blocks."""
    for rows in split(band.start, band.stop, form.block):
        worker.pulse(0)  # this raises if the job has been cancelled
        yield DenseBlock(values[shifted(rows, band.start)], rows, form, worker.buffers)
