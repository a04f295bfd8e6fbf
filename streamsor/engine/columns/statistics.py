"""What a stream knows between passes: means, scales and weights, and what is missing."""

from dataclasses import replace

import numpy as np

from streamsor.common.errors import InputError
from streamsor.common.text import count
from streamsor.common.types import Array, DType
from streamsor.engine.blocks.adjustment import Adjustment
from streamsor.engine.columns.centring import standardising
from streamsor.engine.columns.survey import Questions, Survey
from streamsor.engine.columns.treatment import Treatment
from streamsor.engine.side import Side
from streamsor.matrix.stack import Stack


class Columns:
    """Without `questions` no pass is surveyed, which suits data that are known to be clean."""

    def __init__(self, dtype: DType, questions: Questions | None = None):
        self.mean: Array | None = None
        self.scale: Array | None = None
        self.weights: Array | None = None
        self.missing = questions.masked if questions else None  # these columns are left out
        self.blank: Array | None = None  # the numbers of the rows that are missing
        self.ones = 0  # see `Treatment.ones`
        self.notes: list[str] = []
        self._dtype = dtype
        self._questions = questions
        self._survey: Survey | None = None
        self._adjustment = self._standardising(mean=None)

    # These methods say what is to be done to the columns.

    def center(self) -> None:
        """Have the first sweep find the means, and every sweep subtract them."""
        self.ones = int(self.questions.side is Side.ROWS)
        self._questions = replace(self.questions, center=True)

    def weigh(self, weights: Array | None) -> None:
        """Multiply each column by its weight, after any centring and scaling.

        The values in a column of weight zero count only towards its mean.
        """
        self.weights = weights
        self._adjustment = self._standardising(mean=self.mean)

    def skip_missing_rows(self) -> None:
        """Have a row that is missing in every column count as zero, and not be refused."""
        self._questions = replace(self.questions, may_skip_rows=True)

    def advise(self, remedy: str) -> None:
        """Have the refusal of a scattered missing value name this remedy, and not the usual one."""
        self._questions = replace(self.questions, remedy=remedy)

    def center_and_scale(self, mean: Array, variance: Array) -> None:
        """Bring each column to mean 0 and variance 1, given what `moments` returned."""
        deviation = np.sqrt(variance)
        deviation[deviation == 0] = 1  # a constant column stays zero
        self.ones = int(self.questions.side is Side.ROWS)
        self.fix(mean=mean, scale=deviation, missing=self.missing)

    def fix(self, *, mean: Array | None, scale: Array | None, missing: Array | None) -> None:
        """Use these statistics from now on. A value that is missing elsewhere is refused."""
        masked = self.questions.masked
        if masked is not None and (missing is None or (masked & ~missing).any()):
            raise InputError(
                f"the mask on {self.questions.name} leaves out columns that the factors need. "
                "Drop it: the columns that the fit left out are left out here too."
            )
        self.mean, self.scale, self.missing = mean, scale, missing
        self._adjustment = self._standardising(mean=mean)
        self._questions = replace(self.questions, center=False, may_leave_out=False)
        self._survey = None

    def keep_sample(self, size: int) -> None:
        """Have the survey keep the entries where up to `size` scattered rows and columns meet."""
        random = np.random.default_rng(0)
        shape = self.questions.side.order(*self.questions.stack.matrix_shape)
        rows, columns = (np.sort(random.choice(n, min(n, size), replace=False)) for n in shape)
        if self.questions.open_ended:  # the rows get sparser, so that any length has enough
            rows = np.union1d(rows, np.geomspace(shape[0], 2.0**40, 4 * size).astype(int))
        self._questions = replace(self.questions, sampled=(rows, columns))

    def count_rows(self, stack: Stack) -> None:
        """Learn how many rows there are so far, of data whose length was not known."""
        self._questions = replace(self.questions, stack=stack)

    def note_absent(self, *, rows: Array, columns: Array | None = None) -> None:
        """Take the numbers of the empty rows, and the marks of the empty columns, from a caller."""
        if columns is not None and self.missing is not None:
            columns = columns & ~self.missing
        if columns is not None and columns.any():
            self._leave_out(columns)
        if len(rows):
            self._skip(rows)

    def start_again(self, dtype: DType) -> None:
        """Have the next pass survey anew, in this precision. Scales took a pass, and are kept."""
        self._dtype = dtype
        if self.scale is None:
            self._survey = None
            self._adjustment = self._standardising(mean=None)
        else:
            self.fix(mean=self.mean, scale=self.scale, missing=self.missing)

    # The stream calls these before and after each pass.

    def treatment(self, *, survey_again: bool = False) -> Treatment:
        questions = self._questions if survey_again or self._survey is None else None
        return Treatment(
            adjustment=self._adjustment,
            ones=self.ones,
            questions=questions,
            blank=self.blank,
            idle=self._idle(),
        )

    def table(self) -> Array:
        """The adjustment, for a pass that applies it by itself."""
        return self._adjustment.table(self.questions.stack.matrix_shape[1], self._dtype)

    def centring_treatment(self) -> Treatment:
        """For a first pass that takes out the means whether or not that has been asked for."""
        if self.mean is not None:
            return self.treatment(survey_again=True)
        ones = int(self.questions.side is Side.ROWS)
        questions = replace(self.questions, center=True)
        return replace(self.treatment(), ones=ones, questions=questions)

    def exact_treatment(self) -> Treatment:
        """For a later pass that has no column of ones to finish the centring."""
        adjustment = self._standardising(mean=self.mean)
        return Treatment(adjustment=adjustment, ones=0, questions=None, blank=self.blank)

    def learn(self, survey: Survey) -> None:
        self._survey = survey
        if self.questions.may_leave_out and not survey.present:
            raise self._nothing_left()
        if self.questions.may_leave_out and (missing := self._newly_missing(survey)) is not None:
            self._leave_out(missing)
        if self.blank is None and survey.blank is not None:
            self._skip(survey.blank)
        if self.questions.center:
            self.mean = self._unweighted_mean(survey)
        self._adjustment = self._standardising(mean=self.mean)
        if self.ones and self.scale is None:
            # The column of ones takes out whatever the shift leaves, which saves a subtraction.
            self._adjustment = replace(self._adjustment, rest=None)

    def center_product(self, product: Array, weight: Array, shift: Array | None) -> None:
        """Finish centring W^H A in place, for a W that the column of ones has not touched.

        `weight` is W^H 1, and `shift` is what the pass subtracted.
        """
        if self.ones and self.scale is None:
            assert self.mean is not None
            rest = self._adjustment.weighted(self.mean) - shift
            product -= np.outer(weight, np.nan_to_num(rest).astype(self._dtype))

    # These report what the passes have found.

    @property
    def questions(self) -> Questions:
        assert self._questions is not None, "this stream's passes are not surveyed"
        return self._questions

    @property
    def survey(self) -> Survey:
        assert self._survey is not None, "no pass has been made yet"
        return self._survey

    @property
    def sample(self) -> Array | None:
        """What `keep_sample` asked for, as a part of the user's matrix with nothing missing."""
        side, sampled = self.questions.side, self.questions.sampled
        if self.survey.sample is None or sampled is None:
            return None
        sample, (rows, columns) = side.orient(self.survey.sample), side.order(*sampled)
        if self.blank is not None:
            sample = sample[~np.isin(rows[: len(sample)], self.blank)]
        if (ignored := self._adjustment.missing) is not None:
            sample = np.where(ignored[columns], 0, sample)
        return sample if len(sample) else None

    @property
    def rows_used(self) -> int:
        return self.questions.stack.matrix_shape[0] - (0 if self.blank is None else len(self.blank))

    @property
    def most_rank(self) -> int:
        """The highest rank that the matrix can have, given its centring and missing columns."""
        ignored = self._adjustment.missing
        columns = self.questions.stack.matrix_shape[1] - (0 if ignored is None else ignored.sum())
        return min(self.rows_used - (self.mean is not None), int(columns))

    def moments(self) -> tuple[Array, Array]:
        """Each column's mean and variance, after a scan with `add_moments`."""
        survey, questions = self.survey, self.questions
        assert survey.mean is not None and survey.spread is not None
        if not np.isfinite(survey.spread).all():
            raise InputError(
                f"the values of {questions.name} are too large to scale; divide them first"
            )
        variance = survey.spread / max(self.rows_used - 1, 1)
        if (faint := (survey.spread > 0) & (variance < np.finfo(float).tiny)).any():
            raise InputError(
                f"the values in column {questions.number_of(int(np.argmax(faint)))} of "
                f"{questions.name} are too small to scale; multiply them first"
            )
        return survey.mean, variance

    def _standardising(self, *, mean: Array | None) -> Adjustment:
        ignored = self.missing
        if self.weights is not None and (idle := self.weights == 0).any():
            ignored = idle if ignored is None else ignored | idle
        return standardising(
            self._dtype, mean=mean, scale=self.scale, weights=self.weights, missing=ignored
        )

    def _idle(self) -> Array | None:
        if self.weights is None or self.weights.all() or not self.questions.may_leave_out:
            return None
        return np.flatnonzero(self.weights == 0)

    def _unweighted_mean(self, survey: Survey) -> Array | None:
        if (gain := self._adjustment.gain) is None or survey.mean is None:
            return survey.mean
        mean = survey.mean / np.where(gain == 0, 1, gain)
        if survey.idle_sums is not None:
            mean[self._idle()] = (
                np.nan_to_num(survey.idle_sums, posinf=0, neginf=0) / self.rows_used
            )
        return mean

    def _newly_missing(self, survey: Survey) -> Array | None:
        """A column of weight zero is left out if any value is missing, since none of them count."""
        missing = survey.missing
        if survey.idle_sums is not None and self.weights is not None:
            missing = np.zeros(len(self.weights), bool) if missing is None else missing.copy()
            missing[self._idle()] = ~np.isfinite(survey.idle_sums)
        if missing is not None and self.missing is not None:
            missing = missing & ~self.missing
        return missing if missing is not None and missing.any() else None

    def _nothing_left(self) -> InputError:
        name = self.questions.name
        if self._adjustment.missing is None:
            return InputError(f"every value of {name} is missing; check the array's name")
        return InputError(
            f"every value of {name} is missing in the columns that its mask or weights keep. "
            "Check that they are not inverted."
        )

    def _leave_out(self, missing: Array) -> None:
        self.missing = missing if self.missing is None else self.missing | missing
        total, gone = len(missing), int(self.missing.sum())
        if gone == total:
            raise self._nothing_left()
        self.notes.append(
            f"{total - gone} of {total} columns used: {count(int(missing.sum()), 'column')} "
            "missing in every row, left out and returned as NaN"
        )

    def _skip(self, blank: Array) -> None:
        self.blank = blank
        self.notes.append(
            f"{self.rows_used} of {self.rows_used + len(blank)} rows used: "
            f"{count(len(blank), 'row')} missing in every column (the first is row {blank[0]}), "
            "left out and returned as NaN"
        )
