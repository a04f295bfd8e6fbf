"""The record of a split into a low-rank and a sparse part."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from streamsor.common.errors import InputError
from streamsor.common.lazy_array import LazyArray, settle
from streamsor.common.types import Array
from streamsor.matrix.stack import is_colour
from streamsor.results.parts import Mask, Product, as_stack
from streamsor.results.record import Record, framing_of

PARTS = ("low_rank", "sparse", "mask")


@dataclass(kw_only=True, eq=False, repr=False)
class RpcaRecord(Record):
    """`streamsor.RpcaResult` documents the fields."""

    kind: ClassVar[str] = "rpca"

    iterations: int
    sweeps: int
    residual: float
    converged: bool
    threshold: float
    resumed_iterations: int = 0
    offset: Array | None = None

    @cached_property
    def low_rank(self) -> Any:
        return settle(part(self, "low_rank"), self._backing.memory)

    @cached_property
    def sparse(self) -> Any:
        return settle(part(self, "sparse"), self._backing.memory)

    @cached_property
    def mask(self) -> Any:
        # Making the mask loads the sparse part, which is several times its size.
        return settle(part(self, "mask"), self._backing.memory // (2 * self.s.itemsize))


def available_parts(record: RpcaRecord) -> Sequence[str]:
    """A result that was saved without its sparse part still has its background, and any mask."""
    stored = record._backing.parts
    return PARTS if "sparse" in stored else ["low_rank", *stored]


def part(record: RpcaRecord, name: str) -> LazyArray:
    """One of `PARTS`, in the input's shape. Nothing is loaded yet."""
    stored = record._backing.parts
    if name not in available_parts(record):
        raise InputError(
            f"this result was saved without '{name}'. Get it with `streamsor split RESULT IN` "
            "(result.split(data) in Python)."
        )
    if name in stored:
        return stored[name]
    if name == "low_rank":
        product = Product(left=record.U, weights=record.s, right=record.Vt, mean=record.offset)
        return as_stack(framing_of(record), record.s.dtype, product, record._backing.scratch)
    # The colours are merged only if they are the array's last axis, and the frames are not.
    last = len(record.input_shape) - 1
    colour = is_colour(record.frame_shape) and last not in framing_of(record).frame_axes
    mask = Mask(sparse=stored["sparse"], threshold=record.threshold, colour=colour)
    shape = record.input_shape[:-1] if colour else record.input_shape
    return LazyArray(shape, np.dtype(bool), mask)
