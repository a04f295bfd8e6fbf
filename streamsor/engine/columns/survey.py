"""What a first pass is asked to find out on the side, and the record of what it found."""

import math
from dataclasses import dataclass, replace

import numpy as np

from streamsor.common.errors import InputError
from streamsor.common.types import Array, DType
from streamsor.engine.disk.records import recorded
from streamsor.engine.side import Side
from streamsor.matrix.stack import Stack

_UNDERFLOWED = 1e-320  # stands for a sum of squares that is too small for a double


@dataclass(frozen=True, kw_only=True)
class Questions:
    """Every survey finds the norm and any missing values. The last three fields ask for more."""

    name: str  # of the source, for messages
    stack: Stack
    stored: DType
    side: Side
    open_ended: bool = False  # more rows may follow those that `stack` counts
    center: bool = False  # find the means, and subtract them
    may_leave_out: bool = True  # a column that is missing in every row is left out, not refused
    sampled: tuple[Array, Array] | None = None  # copy where these streamed rows and columns meet

    def refusal(self, row: int, column: int, value: complex = math.nan) -> InputError:
        """The error for an entry of the user's matrix that is not finite."""
        place = f"row {row}, column {column}"
        if len(self.stack.shape) > 2 or self.stack.frame_axis:
            place += f" (index {list(self.stack.index(row, column))} of the array)"
        if not np.isnan(value):
            return InputError(f"{self.name} holds infinity at {place}. Replace or remove it.")
        reason = "Only columns that are missing in every row can be left out"
        if not self.may_leave_out:
            reason = "The factors need a value in that column"
        return InputError(
            f"{self.name} has a missing value (NaN or a fill value) at {place}. {reason}: "
            "fill in scattered missing values first, or crop them away."
        )


@recorded
@dataclass(kw_only=True)
class Survey:
    """What is known of some consecutive rows of the streamed matrix.

    `missing`, `mean` and `spread` have one entry for each of the user's columns in those rows.
    """

    start: int
    rows: int = 0
    norm: float = 0.0  # of the values as the pass saw them, after any centring and scaling
    # This is the norm of the part of the mean that the shift left in the products. It cancels
    # afterwards, so the rounding error grows with it.
    cancelled: float = 0.0
    peak: float = 0.0  # the largest magnitude, if a scan's visitor looked for it
    missing: Array | None = None
    mean: Array | None = None
    spread: Array | None = None  # each column's sum of squares about its mean
    sample: Array | None = None  # the stored values that `Questions.sampled` asks for

    def merged(self, following: "Survey", questions: Questions) -> "Survey":
        total = Survey(
            start=self.start,
            rows=self.rows + following.rows,
            norm=math.hypot(self.norm, following.norm),
            cancelled=math.hypot(self.cancelled, following.cancelled),
            peak=max(self.peak, following.peak),
            sample=stacked(self.sample, following.sample),
        )
        if questions.side is Side.COLUMNS:
            _join_columns(total, self, following)
        else:
            _pool_columns(total, self, following, questions)
        return total


def in_order(survey: Survey, runs: list[slice], questions: Questions) -> Survey:
    """The survey of all the rows, from one that was merged in the order of these runs."""
    if questions.side is Side.ROWS:
        return replace(survey, start=0)
    ends = np.cumsum([run.stop - run.start for run in runs])[:-1]
    order = np.argsort([run.start for run in runs])

    def sort(values: Array | None) -> Array | None:
        parts = [] if values is None else np.split(values, ends)
        return np.concatenate([parts[index] for index in order]) if parts else None

    return replace(survey, start=0, mean=sort(survey.mean), missing=sort(survey.missing))


def squares_of(values: Array) -> Array:
    """Each column's sum of squares. It is 0 only for zeros, so that an underflow can be told."""
    squares = np.einsum("ij,ij->j", values.conj(), values).real
    if (vanished := squares == 0).any():
        squares[vanished] = _UNDERFLOWED * values[:, vanished].any(axis=0)
    return squares


def stacked(first: Array | None, second: Array | None) -> Array | None:
    if first is None or second is None:
        return second if first is None else first
    return np.concatenate([first, second])


def _join_columns(total: Survey, first: Survey, second: Survey) -> None:
    """The two surveys are of different columns, so their vectors go end to end."""
    total.mean = stacked(first.mean, second.mean)
    total.spread = stacked(first.spread, second.spread)
    if first.missing is not None or second.missing is not None:
        total.missing = np.concatenate(
            [np.zeros(s.rows, bool) if s.missing is None else s.missing for s in (first, second)]
        )


def _pool_columns(total: Survey, first: Survey, second: Survey, questions: Questions) -> None:
    """The two surveys are of different parts of the same columns."""
    for survey, other in ((first, second), (second, first)):
        if survey.missing is not None:
            alone = survey.missing if other.missing is None else survey.missing & ~other.missing
            if alone.any():
                raise questions.refusal(survey.start, int(np.argmax(alone)))
    total.missing = first.missing
    if first.mean is not None and second.mean is not None:
        difference = second.mean - first.mean
        total.mean = first.mean + difference * (second.rows / total.rows)
        if first.spread is not None and second.spread is not None:
            between = squares_of(difference[None]) * (first.rows * second.rows / total.rows)
            total.spread = first.spread + second.spread + between
