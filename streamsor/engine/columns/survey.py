"""What a first pass is asked to find out on the side, and the record of what it found."""

import math
from dataclasses import dataclass, replace

import numpy as np

from streamsor.common.errors import InputError
from streamsor.common.types import Array, DType
from streamsor.engine.disk.records import recorded
from streamsor.engine.side import Side
from streamsor.matrix.stack import Stack

UNDERFLOWED = 1e-320  # stands for a sum of squares that is too small for a double
_FIT_AROUND = 'have svd, pca or rpca fit around them with --missing fit (missing="fit" in Python)'


@dataclass(frozen=True, kw_only=True)
class Questions:
    """Every survey finds the norm and any missing values. The last fields ask for more."""

    name: str  # of the source, for messages
    stack: Stack
    stored: DType
    side: Side
    open_ended: bool = False  # more rows may follow those that `stack` counts
    center: bool = False  # find the means, and subtract them
    may_leave_out: bool = True  # a column that is missing in every row is left out, not refused
    may_skip_rows: bool = False  # and the same for a row that is missing in every column
    masked: Array | None = None  # the user has left these columns out, whatever they hold
    sampled: tuple[Array, Array] | None = None  # copy where these streamed rows and columns meet
    numbers: Array | None = None  # the user's number of each column, if a copy holds only some
    remedy: str = _FIT_AROUND  # for scattered missing values

    def number_of(self, column: int) -> int:
        return column if self.numbers is None else int(self.numbers[column])

    def refusal(self, row: int, column: int, value: complex = math.nan) -> InputError:
        """The error for an entry of the user's matrix that is not finite."""
        place = f"row {row}, column {self.number_of(column)}"
        if len(self.stack.shape) > 2 or self.stack.frame_axis:
            place += f" (index {list(self.stack.index(row, column))} of the array)"
        if not np.isnan(value):
            return InputError(f"{self.name} holds infinity at {place}. Replace or remove it.")
        reason = "Only columns that are missing in every row can be left out"
        if self.may_skip_rows:
            reason += ", and rows that are missing in every column"
        if not self.may_leave_out:
            reason = "The factors need a value in that column"
        return InputError(
            f"{self.name} has a missing value (NaN or a fill value) at {place}. {reason}: "
            f"fill in scattered missing values first, or {self.remedy}."
        )

    def streamed_refusal(self, row: int, column: int, value: complex = math.nan) -> InputError:
        """`refusal`, for an entry of the streamed matrix."""
        return self.refusal(*self.side.order(row, column), value)


@recorded
@dataclass(kw_only=True)
class Survey:
    """What is known of some consecutive rows of the streamed matrix.

    `missing`, `mean` and `spread` have one entry for each of the user's columns in those rows.
    `missing` and `blank` hold only what this pass has found, and not what it was told.
    """

    start: int
    rows: int = 0
    absent: int = 0  # how many of those rows count as zero, because they are missing or left out
    first_present: int = 0  # the first that does not, for messages
    norm: float = 0.0  # of the values as the pass saw them, after any centring and scaling
    # This is the norm of the part of the mean that the shift left in the products. It cancels
    # afterwards, so the rounding error grows with it.
    cancelled: float = 0.0
    peak: float = 0.0  # the largest magnitude, if a scan's visitor looked for it
    missing: Array | None = None
    blank: Array | None = None  # the numbers of the user's rows that are missing
    mean: Array | None = None  # in a pass with weights, that of the weighted column
    # The sum of each column whose weight is zero, since its weighted mean tells nothing.
    idle_sums: Array | None = None
    spread: Array | None = None  # each column's sum of squares about its mean
    sample: Array | None = None  # the stored values that `Questions.sampled` asks for

    @property
    def present(self) -> int:
        return self.rows - self.absent

    def merged(self, following: "Survey", questions: Questions) -> "Survey":
        total = Survey(
            start=self.start,
            rows=self.rows + following.rows,
            absent=self.absent + following.absent,
            first_present=(self if self.present else following).first_present,
            norm=math.hypot(self.norm, following.norm),
            cancelled=math.hypot(self.cancelled, following.cancelled),
            peak=max(self.peak, following.peak),
            sample=stacked(self.sample, following.sample),
        )
        if self.idle_sums is not None:
            total.idle_sums = self.idle_sums + following.idle_sums
        _check_gaps_agree(self, following, questions)
        if questions.side is Side.COLUMNS:
            _join_columns(total, self, following)
        else:
            _pool_columns(total, self, following)
        return total


def in_order(survey: Survey, runs: list[slice], questions: Questions) -> Survey:
    """The survey of all the rows, from one that was merged in the order of these runs."""
    if questions.side is Side.ROWS:
        return replace(
            survey, start=0, blank=None if survey.blank is None else np.sort(survey.blank)
        )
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
        squares[vanished] = UNDERFLOWED * values[:, vanished].any(axis=0)
    return squares


def stacked(first: Array | None, second: Array | None) -> Array | None:
    if first is None or second is None:
        return second if first is None else first
    return np.concatenate([first, second])


def _check_gaps_agree(first: Survey, second: Survey, questions: Questions) -> None:
    """A streamed column that is empty in one run must be so in every run that has data."""

    def gaps(survey: Survey) -> Array:
        if questions.side is Side.ROWS and survey.missing is not None:
            return np.flatnonzero(survey.missing)
        if questions.side is Side.COLUMNS and survey.blank is not None:
            return survey.blank
        return np.empty(0, int)

    for survey, other in ((first, second), (second, first)):
        found = gaps(survey)
        if found.size and other.present and (alone := np.setdiff1d(found, gaps(other))).size:
            raise questions.streamed_refusal(survey.first_present, int(alone[0]))


def _join_columns(total: Survey, first: Survey, second: Survey) -> None:
    """The two surveys are of different columns, so their vectors go end to end."""
    total.blank = (first if first.present else second).blank
    total.mean = stacked(first.mean, second.mean)
    total.spread = stacked(first.spread, second.spread)
    if first.missing is not None or second.missing is not None:
        total.missing = np.concatenate(
            [np.zeros(s.rows, bool) if s.missing is None else s.missing for s in (first, second)]
        )


def _pool_columns(total: Survey, first: Survey, second: Survey) -> None:
    """The two surveys are of different parts of the same columns."""
    total.missing = (first if first.present else second).missing
    total.blank = stacked(first.blank, second.blank)
    if first.mean is not None and second.mean is not None:
        difference = second.mean - first.mean
        total.mean = first.mean + difference * (second.present / (total.present or 1))
        if first.spread is not None and second.spread is not None:
            between = squares_of(difference[None]) * pair_weight(first, second)
            total.spread = first.spread + second.spread + between


def pair_weight(first: Survey, second: Survey) -> float:
    """How many times the squared distance between two runs' means counts in their joint spread."""
    return first.present * second.present / (first.present + second.present or 1)
