"""The step that takes log(1 + x), and the two that give `top_variable` the values before it."""

from dataclasses import dataclass

import numpy as np

from streamsor.common.types import Array
from streamsor.matrix.steps.entrywise import EntrywiseStep, RefusedValueError
from streamsor.sources.sparse.lines import Lines

_NO_LOGARITHM = (
    "log1p needs values above -1, but gets {value:g} at {{place}}. Use the counts, which may be in "
    "another layer, or drop log1p if the data have been scaled already."
)
_NOT_A_LOGARITHM = (
    "top_variable takes the values for logarithms, but {{place}} holds {value:g}. Apply log1p "
    "first (--log1p)."
)
_LARGEST_LOGARITHM = 60.0  # no count is e^60, and the squares of larger ones would soon overflow


@dataclass(frozen=True, kw_only=True)
class Log1p(EntrywiseStep):
    def apply(self, frames: Array) -> Array:
        values = frames.reshape(len(frames), -1).astype(self.dtype(frames.dtype))
        if (left_out := self.left_out(values.shape[1])) is not None:
            values[:, left_out] = 0
        if (refused := self._refused(values)).any():
            row, column = map(int, np.unravel_index(np.argmax(refused), values.shape))
            raise RefusedValueError(self._words(values[row, column]), row, column)
        self._change(values, values)
        return values.reshape(frames.shape)

    def apply_to_lines(self, lines: Lines, out: Array, *, axis: int, first: int) -> None:
        values = lines.data.astype(out.dtype, copy=False)
        if (left_out := self.left_out_entries(lines, axis=axis, first=first)) is not None:
            values = np.where(left_out, 0, values)
        if (refused := self._refused(values)).any():
            line, index = lines.place(entry := int(np.argmax(refused)))
            row, column = (index, line) if axis else (line, index)
            raise RefusedValueError(self._words(values[entry]), row, column)
        self._change(values, out)

    def _refused(self, values: Array) -> Array:
        return values <= -1

    def _words(self, value: float) -> str:
        return _NO_LOGARITHM.format(value=value)

    def _change(self, values: Array, out: Array) -> None:
        np.log1p(values, out=out)


@dataclass(frozen=True, kw_only=True)
class Log1pAndBack(Log1p):
    """`Log1p` and then `Expm1`, which leaves only its refusals."""

    def _change(self, values: Array, out: Array) -> None:
        if values is not out:
            out[...] = values


@dataclass(frozen=True, kw_only=True)
class Expm1(Log1p):
    def _refused(self, values: Array) -> Array:
        return values > _LARGEST_LOGARITHM

    def _words(self, value: float) -> str:
        return _NOT_A_LOGARITHM.format(value=value)

    def _change(self, values: Array, out: Array) -> None:
        np.expm1(values, out=out)
