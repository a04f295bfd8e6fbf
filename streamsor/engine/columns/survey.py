"""What the first pass learns on the side: the norm, the means and the missing values."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from streamsor.common.errors import InputError
from streamsor.common.types import Array, shifted, split
from streamsor.engine.blocks.dense import Block
from streamsor.matrix.stack import Stack


@dataclass(frozen=True)
class Questions:
    name: str
    stack: Stack
    transposed: bool
    center: bool = False  # find the means, and subtract them
    whole_columns: bool = True  # columns that are missing in every row may be left out
    sampled: tuple[Array, Array] | None = None  # rows and columns, as streamed, to keep a copy of

    def refuse(self, row: int, column: int, value: complex = math.nan) -> InputError:
        place = f"row {row}, column {column}"
        if len(self.stack.shape) > 2 or self.stack.frame_axis:
            place += f" (index {list(self.stack.index(row, column))} of the array)"
        if not np.isnan(value):
            return InputError(f"{self.name} holds infinity at {place}. Replace or remove it.")
        reason = "Only columns that are missing in every row can be left out"
        if not self.whole_columns:
            reason = "The factors need a value in that column"
        return InputError(
            f"{self.name} has a missing value (NaN or a fill value) at {place}. {reason}: "
            "fill in scattered missing values first, or crop them away."
        )


@dataclass
class Survey:
    """Of the rows from `start` on. Vectors have one entry for each column of A that they meet."""

    start: int
    rows: int = 0
    norm: float = 0.0  # of the values as the pass saw them
    cancelled: float = 0.0  # the norm of what centring took off, which rounding scales with
    peak: float = 0.0  # the largest magnitude
    missing: Array | None = None
    mean: Array | None = None
    spread: Array | None = None  # each column's sum of squares about its mean
    sample: Array | None = None  # the stored values that `Questions.sampled` asks for

    def merged(self, other: "Survey", questions: Questions) -> "Survey":
        rows = self.rows + other.rows
        total = Survey(self.start, rows, math.hypot(self.norm, other.norm))
        total.cancelled = math.hypot(self.cancelled, other.cancelled)
        total.peak = max(self.peak, other.peak)
        total.sample = _stacked(self.sample, other.sample)
        if questions.transposed:
            for name in ("missing", "mean", "spread"):
                setattr(total, name, _joined(self, other, name))
            return total
        if self.missing is not None or other.missing is not None:
            mine, theirs = (False if s.missing is None else s.missing for s in (self, other))
            for survey, alone in ((self, mine > theirs), (other, theirs > mine)):
                if np.any(alone):
                    raise questions.refuse(survey.start, int(np.argmax(alone)))
            total.missing = self.missing
        if self.mean is not None and other.mean is not None:
            step = other.mean - self.mean
            total.mean = self.mean + step * (other.rows / rows)
            if self.spread is not None and other.spread is not None:
                between = np.abs(step) ** 2 * (self.rows * other.rows / rows)
                total.spread = self.spread + other.spread + between
        return total


def _stacked(first: Array | None, second: Array | None) -> Array | None:
    if first is None or second is None:
        return second if first is None else first
    return np.concatenate([first, second])


def _joined(first: Survey, second: Survey, name: str) -> Array | None:
    parts = [getattr(first, name), getattr(second, name)]
    if parts[0] is None and parts[1] is None:
        return None
    sizes = (first.rows, second.rows)
    return np.concatenate(
        [np.zeros(n, bool) if part is None else part for part, n in zip(parts, sizes, strict=True)]
    )


class Surveyor:
    """Surveys one run. Clean data costs it nothing beyond the norm, which a NaN spoils."""

    def __init__(self, questions: Questions, run: slice):
        self.questions, self.run = questions, run
        self.survey = Survey(run.start)

    def examine(self, block: Block, walk: Callable[[Block], float]) -> None:
        """Call `walk`, which returns the block's norm, with the missing columns set aside."""
        survey, questions = self.survey, self.questions
        if survey.missing is not None and not questions.transposed:
            self._still_missing(block, survey.missing)
            block.adjust(replace(block.columns, missing=survey.missing))
        if not math.isfinite(norm := walk(block)):
            self._set_aside(block)
            if not math.isfinite(norm := walk(block)):
                raise InputError(
                    f"the values of {questions.name} are too large for {block.dtype.name}; "
                    "use --dtype float64 (dtype= in Python), or scale them down"
                )
        survey.norm = math.hypot(survey.norm, norm)
        survey.rows += len(block.raw)
        if questions.sampled:
            rows, columns = questions.sampled
            first, last = np.searchsorted(rows, (block.rows.start, block.rows.stop))
            if first < last:
                picked = block.raw[rows[first:last, None] - block.rows.start, columns]
                survey.sample = _stacked(survey.sample, picked)

    def _still_missing(self, block: Block, missing: Array) -> None:
        for cut in split(0, len(missing), block.tile):
            present = missing[cut] & ~np.isnan(block.raw[:, cut]).all(axis=0)
            if present.any():
                raise self.questions.refuse(self.run.start, cut.start + int(np.argmax(present)))

    def _set_aside(self, block: Block) -> None:
        questions, survey = self.questions, self.survey
        values = block.raw.T if questions.transposed else block.raw
        row, column = (0, block.rows.start) if questions.transposed else (block.rows.start, 0)
        known = block.columns.missing
        missing = np.zeros(values.shape[1], bool) if known is None else known.copy()
        # A column can be missing throughout only if it is so from the run's first row.
        may_add = questions.whole_columns and (questions.transposed or not survey.rows)
        for cut in split(0, len(missing), max(1, 2**20 // len(values))):
            if may_add:
                missing[cut] |= np.isnan(values[:, cut]).all(axis=0)
            bad = ~np.isfinite(values[:, cut]) & ~missing[cut]
            if bad.any():
                i, j = map(int, np.unravel_index(np.argmax(bad), bad.shape))
                raise questions.refuse(row + i, column + cut.start + j, values[i, cut.start + j])
        block.adjust(replace(block.columns, missing=missing))
        if not questions.transposed:
            survey.missing = missing
            return
        if survey.missing is None:
            survey.missing = np.zeros(self.run.stop - self.run.start, bool)
        survey.missing[shifted(block.rows, self.run.start)] = missing
