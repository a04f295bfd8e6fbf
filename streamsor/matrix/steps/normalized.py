"""The step that multiplies each row so that its values add up to a given total."""

from dataclasses import dataclass, field

import numpy as np

from streamsor.common.types import Array, DType
from streamsor.matrix.steps.entrywise import EntrywiseStep, RefusedValueError
from streamsor.sources.sparse.lines import Lines


@dataclass(frozen=True, kw_only=True)
class Normalized(EntrywiseStep):
    """A row of zeros stays as it is. A value that is not finite does too, and is not counted."""

    total: float

    def apply(self, frames: Array) -> Array:
        values = frames.reshape(len(frames), -1).astype(self.dtype(frames.dtype))
        counted = np.isfinite(values)
        if (left_out := self.left_out(values.shape[1])) is not None:
            counted &= ~left_out
        kept = values if counted.all() else np.where(counted, values, 0)
        values *= self.factors(
            kept.sum(axis=1, dtype=float), np.asarray(kept.any(axis=1)), values.dtype
        )[:, None]
        return values.reshape(frames.shape)

    def apply_to_lines(self, lines: Lines, out: Array, *, axis: int, first: int) -> None:
        assert axis == 0, "the rows of CSC need `NormalizedAcross`"
        factors = self.factors(*self.row_sums(lines, axis=0, first=first), out.dtype)
        np.multiply(lines.data, lines.spread(factors, by_line=True), out=out)

    def row_sums(self, lines: Lines, *, axis: int, first: int) -> tuple[Array, Array]:
        """These lines' share in each row's sum, and whether they have a negative value in it."""
        values = lines.data
        if (left_out := self.left_out_entries(lines, axis=axis, first=first)) is not None:
            values = np.where(left_out, 0, values)
        if not np.isfinite(sums := lines.sums(values, by_line=not axis)).all():
            values = np.where(np.isfinite(values), values, 0)
            sums = lines.sums(values, by_line=not axis)
        if values.min(initial=0) >= 0:
            return sums, np.zeros(len(sums), bool)
        return sums, lines.sums(values < 0, by_line=not axis) > 0

    def factors(self, sums: Array, has_values: Array, dtype: DType) -> Array:
        """What the rows are multiplied by. `has_values` matters only where the sum is zero."""
        with np.errstate(over="ignore"):
            factors = (self.total / np.where(sums == 0, self.total, sums)).astype(dtype)
        refused = ~((factors > 0) & (factors < np.inf)) | ((sums == 0) & has_values)
        if refused.any():
            row = int(np.argmax(refused))
            raise RefusedValueError(
                f"the values in {{place}} add up to {sums[row]:g}, and cannot be normalized to "
                f"{self.total:g}. Use the counts, which may be in another layer.",
                row,
            )
        return factors


@dataclass(eq=False)
class RowFactors:
    """Each call that reads the data fills this in first, with a pass of its own."""

    values: Array | None = None


@dataclass(frozen=True, kw_only=True)
class NormalizedAcross(Normalized):
    """For a matrix that is stored by columns, where no read holds a whole row."""

    found: RowFactors = field(default_factory=RowFactors, repr=False)

    def apply_to_lines(self, lines: Lines, out: Array, *, axis: int, first: int) -> None:
        assert self.found.values is not None, "the pass that sums the rows has not been made"
        np.multiply(lines.data, lines.spread(self.found.values, by_line=False), out=out)
