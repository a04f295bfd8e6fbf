"""What a stream knows between passes of the columns' means and scales, and of the missing ones."""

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
        self.missing: Array | None = None
        self.ones = 0  # see `Treatment.ones`
        self.notes: list[str] = []
        self._dtype = dtype
        self._questions = questions
        self._survey: Survey | None = None
        self._adjustment = Adjustment()

    # These methods say what is to be done to the columns.

    def center(self) -> None:
        """Have the first sweep find the means, and every sweep subtract them."""
        self.ones = int(self.questions.side is Side.ROWS)
        self._questions = replace(self.questions, center=True)

    def center_and_scale(self, mean: Array, variance: Array) -> None:
        """Bring each column to mean 0 and variance 1, given what `moments` returned."""
        deviation = np.sqrt(variance)
        deviation[deviation == 0] = 1  # a constant column stays zero
        self.ones = int(self.questions.side is Side.ROWS)
        self.fix(mean=mean, scale=deviation, missing=self.missing)

    def fix(self, *, mean: Array | None, scale: Array | None, missing: Array | None) -> None:
        """Use these statistics from now on. A value that is missing elsewhere is refused."""
        self.mean, self.scale, self.missing = mean, scale, missing
        self._adjustment = standardising(self._dtype, mean=mean, scale=scale, missing=missing)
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

    def start_again(self, dtype: DType) -> None:
        """Have the next pass survey anew, in this precision. Scales took a pass, and are kept."""
        self._dtype = dtype
        if self.scale is None:
            self._survey = None
            self._adjustment = Adjustment()
        else:
            self.fix(mean=self.mean, scale=self.scale, missing=self.missing)

    # The stream calls these before and after each pass.

    def treatment(self, *, survey_again: bool = False) -> Treatment:
        questions = self._questions if survey_again or self._survey is None else None
        return Treatment(adjustment=self._adjustment, ones=self.ones, questions=questions)

    def centring_treatment(self) -> Treatment:
        """For a first pass that takes out the means whether or not that has been asked for."""
        if self.mean is not None:
            return self.treatment(survey_again=True)
        ones = int(self.questions.side is Side.ROWS)
        questions = replace(self.questions, center=True)
        return Treatment(adjustment=self._adjustment, ones=ones, questions=questions)

    def exact_treatment(self) -> Treatment:
        """For a later pass that has no column of ones to finish the centring."""
        adjustment = standardising(
            self._dtype, mean=self.mean, scale=self.scale, missing=self.missing
        )
        return Treatment(adjustment=adjustment, ones=0, questions=None)

    def learn(self, survey: Survey) -> None:
        self._survey = survey
        may_be_news = self.questions.may_leave_out and self.missing is None
        if may_be_news and survey.missing is not None and survey.missing.any():
            self._leave_out(survey.missing)
        if self.questions.center:
            self.mean = survey.mean
        self._adjustment = standardising(
            self._dtype, mean=self.mean, scale=self.scale, missing=self.missing
        )
        if self.ones and self.scale is None:
            # The column of ones takes out whatever the shift leaves, which saves a subtraction.
            self._adjustment = replace(self._adjustment, rest=None)

    def center_product(self, product: Array, weight: Array, shift: Array | None) -> None:
        """Finish centring W^H A in place, for a W that the column of ones has not touched.

        `weight` is W^H 1, and `shift` is what the pass subtracted.
        """
        if self.ones and self.scale is None:
            assert self.mean is not None
            product -= np.outer(weight, np.nan_to_num(self.mean - shift).astype(self._dtype))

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
        """What `keep_sample` asked for, as a part of the user's matrix."""
        sample = self.survey.sample
        return None if sample is None else self.questions.side.orient(sample)

    @property
    def most_rank(self) -> int:
        """The highest rank that the matrix can have, given its centring and missing columns."""
        rows, columns = self.questions.stack.matrix_shape
        left_out = 0 if self.missing is None else int(self.missing.sum())
        return min(rows - (self.mean is not None), columns - left_out)

    def moments(self) -> tuple[Array, Array]:
        """Each column's mean and variance, after a scan with `add_moments`."""
        survey, questions = self.survey, self.questions
        assert survey.mean is not None and survey.spread is not None
        if not np.isfinite(survey.spread).all():
            raise InputError(
                f"the values of {questions.name} are too large to scale; divide them first"
            )
        variance = survey.spread / max(questions.stack.matrix_shape[0] - 1, 1)
        if (faint := (survey.spread > 0) & (variance < np.finfo(float).tiny)).any():
            raise InputError(
                f"the values in column {np.argmax(faint)} of {questions.name} are too small to "
                "scale; multiply them first"
            )
        return survey.mean, variance

    def _leave_out(self, missing: Array) -> None:
        total, gone = len(missing), int(missing.sum())
        if gone == total:
            name = self.questions.name
            raise InputError(f"every value of {name} is missing; check the array's name")
        self.missing = missing
        self.notes.append(
            f"{total - gone} of {total} columns used: {count(gone, 'column')} missing in "
            "every row, left out and returned as NaN"
        )
