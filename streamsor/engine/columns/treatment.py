"""What one pass does about the columns, and how each of its tasks carries that out."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from streamsor.common.errors import InputError
from streamsor.common.types import Array, precise
from streamsor.engine.blocks.adjustment import Adjustment
from streamsor.engine.blocks.block import Block
from streamsor.engine.columns import centring
from streamsor.engine.columns.missing import RunGaps
from streamsor.engine.columns.survey import Questions, Survey, stacked
from streamsor.engine.side import Side


@dataclass(frozen=True, kw_only=True)
class Treatment:
    adjustment: Adjustment  # from what earlier passes found
    ones: int  # 1 if a column of ones goes first in A V, as `centring.py` explains, and else 0
    questions: Questions | None  # None once a pass has answered them
    blank: Array | None = None  # the numbers of the rows that earlier passes found missing
    idle: Array | None = None  # the numbers of the columns whose weight is zero

    @property
    def surveys(self) -> bool:
        return self.questions is not None

    @property
    def finds_means(self) -> bool:
        return self.questions is not None and self.questions.center

    def merged(self, first: Survey | None, second: Survey | None) -> Survey | None:
        """The survey of two neighbouring stretches of rows, if this pass makes one."""
        if first is None or second is None or self.questions is None:
            return None
        total = first.merged(second, self.questions)
        if self.ones and self.finds_means:
            total.norm = math.hypot(total.norm, centring.norm_between(first, second))
        return total

    def shift_gap(self, first: Array | None, second: Array | None) -> centring.ShiftGap:
        """From the shifts of two neighbours, which differ only in the pass that finds the means."""
        if first is None or second is None or not self.finds_means:
            return centring.ShiftGap(gap=None)
        return centring.ShiftGap(gap=second - first)


NO_TREATMENT = Treatment(adjustment=Adjustment(), ones=0, questions=None)


class RunTreatment:
    """A treatment as it is applied to the blocks of one run, in order."""

    def __init__(self, treatment: Treatment, run: slice):
        self.survey = Survey(start=run.start)
        self._treatment = treatment
        self._gaps = treatment.questions and RunGaps(treatment.questions, run, self.survey)
        self._adjustment = treatment.adjustment
        self._has_data = False  # streamed by rows: whether any so far were not missing
        self._means: dict[int, Array] = {}  # streamed by columns: each block's, by its first row
        self.sums: Array | None = None  # streamed by rows: the column sums so far

    @property
    def shift(self) -> Array | None:
        """What was subtracted from the run's rows before the column of ones took out the rest.

        It is None if the run has no rows but missing ones, for which any shift will do.
        """
        shift = self._adjustment.shift
        if shift is None or not (self._treatment.ones and self._has_data):
            return None
        return self._adjustment.weighted(shift)

    def admit(self, block: Block, first_use: Callable[[Block], float]) -> None:
        """Adjust the block, and call `first_use` on it.

        If this pass makes a survey, `first_use` must return the block's norm, so that the survey
        rides on a product that is made anyway. If that norm shows that values are missing, their
        rows and columns are set aside and `first_use` is called again.
        """
        block.adjust(self._adjustment_for(block), blank=self._known_blank(block))
        if self._gaps:
            self._survey_with(block, first_use, self._gaps)
        else:
            first_use(block)
        self._has_data |= block.blank is None or not block.blank.all()

    def _survey_with(
        self, block: Block, first_use: Callable[[Block], float], gaps: RunGaps
    ) -> None:
        questions, survey = self._treatment.questions, self.survey
        assert questions is not None
        gaps.keep_aside(block)
        self._center_whole_columns(block)
        norm = first_use(block)
        if not math.isfinite(norm):
            gaps.set_aside(block)
            self._center_whole_columns(block)
            norm = first_use(block)
        if not math.isfinite(norm):
            raise InputError(
                f"the values of {questions.name} are too large for {block.form.dtype.name}; "
                "use --dtype float64 (dtype= in Python), or scale them down"
            )
        survey.norm = math.hypot(survey.norm, norm)
        gaps.count(block)
        if questions.sampled:
            survey.sample = stacked(survey.sample, _sample(block, *questions.sampled))
        if self._treatment.idle is not None:
            sums = _column_sums(block, self._treatment.idle)
            survey.idle_sums = sums if survey.idle_sums is None else survey.idle_sums + sums

    def add_projections(self, block: Block, pairs: list[tuple[Array, Array]]) -> None:
        """`block.add_projections`, with the column sums riding along while they are needed."""
        if self.sums is None:
            block.add_projections(pairs)
            return
        ones = np.ones((len(block), 1), block.form.dtype)
        sums = np.zeros((block.form.width, 1), block.form.dtype)
        block.add_projections([*pairs, (ones, sums)])
        self.sums += sums[:, 0]

    def add_sums(self, sums: Array) -> None:
        """Take a block's column sums from a pass that has them anyway, if they are needed."""
        if self.sums is not None:
            self.sums += sums

    def finish(self) -> Survey | None:
        """The run's survey, if this pass makes one."""
        if self._treatment.questions is None:
            return None
        if self._means:
            self.survey.mean = np.concatenate(list(self._means.values()))
        elif self.sums is not None:
            shift = self.shift
            centring.settle_mean(self.survey, self.sums if shift is None else shift, self.sums)
        return self.survey

    def _adjustment_for(self, block: Block) -> Adjustment:
        form = block.form
        if form.side is Side.COLUMNS:
            return self._adjustment[block.rows]
        if self._treatment.finds_means and not self._has_data:
            self._adjustment = replace(self._adjustment, shift=centring.rough_mean(block))
            self.sums = np.zeros(form.width, precise(form.dtype))
        return self._adjustment

    def _known_blank(self, block: Block) -> Array | None:
        """Marks those of the user's rows in the block that an earlier pass found missing."""
        if (numbers := self._treatment.blank) is None:
            return None
        rows, _ = block.form.side.order(block.rows, slice(0, block.form.width))
        first, last = np.searchsorted(numbers, (rows.start, rows.stop))
        if first == last:
            return None
        blank = np.zeros(rows.stop - rows.start, bool)
        blank[numbers[first:last] - rows.start] = True
        return blank

    def _center_whole_columns(self, block: Block) -> None:
        """Streamed by columns, a block in the pass that finds the means has all that they need."""
        if block.form.side is Side.ROWS or not self._treatment.finds_means:
            return
        means = block.row_means()
        if block.adjustment.missing is not None:
            means[block.adjustment.missing] = 0
        own = centring.standardising(block.form.dtype, mean=means)
        block.adjust(replace(block.adjustment, shift=own.shift, rest=own.rest), blank=block.blank)
        self._means[block.rows.start] = block.adjustment.weighted(means)


def _column_sums(block: Block, columns: Array) -> Array:
    """The block's share in the sums of these of the user's columns, as they are stored."""
    side, sums = block.form.side, np.zeros(len(columns), precise(block.form.dtype))
    _, held = side.order(block.rows, slice(0, block.form.width))
    first, last = np.searchsorted(columns, (held.start, held.stop))
    sums[first:last] = block.column_sums(columns[first:last] - held.start)
    return sums


def _sample(block: Block, rows: Array, columns: Array) -> Array | None:
    """The block's share of the entries where the sorted `rows` and `columns` meet."""
    first, last = np.searchsorted(rows, (block.rows.start, block.rows.stop))
    if first == last:
        return None
    return block.stored(rows[first:last, None] - block.rows.start, columns)
