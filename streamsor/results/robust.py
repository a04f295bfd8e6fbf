"""The record of a split into a low-rank and a sparse part."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from streamsor.common.errors import InputError
from streamsor.common.lazy_array import LazyArray, settle
from streamsor.common.types import Array
from streamsor.matrix.framing import Framing
from streamsor.matrix.stack import is_colour
from streamsor.results.parts import Mask, Product, as_stack
from streamsor.results.record import Record, framing_of

PARTS = ("low_rank", "sparse", "mask")
BACKGROUND = "background"  # the method, in the options of a result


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
    noise: Array | None = None

    @cached_property
    def low_rank(self) -> Any:
        return settle(part(self, "low_rank"), self._backing.memory)

    @cached_property
    def sparse(self) -> Any:
        return settle(part(self, "sparse"), self._backing.memory)

    @cached_property
    def mask(self) -> Any:
        # Making a mask that is not stored loads the sparse part, which is several times its size.
        times = 1 if self._backing.frames else 2 * self.s.itemsize
        return settle(part(self, "mask"), self._backing.memory // times)


def available_parts(record: RpcaRecord) -> Sequence[str]:
    """A result that was saved without its sparse part still has its background, and any mask."""
    stored = record._backing.parts
    return PARTS if "sparse" in stored and not is_background(record) else ["low_rank", *stored]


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
    shape = mask_framing(framing_of(record)).shape
    colour = shape != record.input_shape
    mask = Mask(sparse=stored["sparse"], threshold=record.threshold, colour=colour)
    return LazyArray(shape, np.dtype(bool), mask)


def mask_framing(framing: Framing) -> Framing:
    """The colours are merged only if they are the array's last axis, and the frames are not."""
    if is_colour(framing.frame_shape) and len(framing.shape) - 1 not in framing.frame_axes:
        return replace(framing, shape=framing.shape[:-1])
    return framing


def is_background(record: Record) -> bool:
    """Whether it is from `background`, whose mask does not follow from the sparse part alone."""
    return record.options.get("method") == BACKGROUND
