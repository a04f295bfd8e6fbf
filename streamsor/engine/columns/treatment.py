"""What one pass does about the columns, and how each of its tasks carries that out."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from streamsor.common.errors import InputError
from streamsor.common.types import Array, precise
from streamsor.engine.blocks.adjustment import Adjustment
from streamsor.engine.blocks.block import Block
from streamsor.engine.columns import centring, missing
from streamsor.engine.columns.survey import Questions, Survey, stacked
from streamsor.engine.side import Side


@dataclass(frozen=True, kw_only=True)
class Treatment:
    adjustment: Adjustment  # from what earlier passes found
    ones: int  # 1 if a column of ones goes first in A V, as `centring.py` explains, and else 0
    questions: Questions | None  # None once a pass has answered them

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
        self._run = run
        self._adjustment = treatment.adjustment
        self._means: list[Array] = []  # streamed by columns: those of each block
        self.sums: Array | None = None  # streamed by rows: the column sums so far

    @property
    def shift(self) -> Array | None:
        """What was subtracted from the run's rows before the column of ones took out the rest."""
        return self._adjustment.shift if self._treatment.ones else None

    def admit(self, block: Block, first_use: Callable[[Block], float]) -> None:
        """Adjust the block, and call `first_use` on it.

        If this pass makes a survey, `first_use` must return the block's norm, so that the survey
        rides on a product that is made anyway. If that norm shows that values are missing, their
        columns are set aside and `first_use` is called again.
        """
        block.adjust(self._adjustment_for(block))
        questions, survey = self._treatment.questions, self.survey
        if questions is None:
            first_use(block)
            return
        missing.keep_aside(block, survey, questions)
        norm = first_use(block)
        if not math.isfinite(norm):
            missing.set_aside(block, self._run, survey, questions)
            norm = first_use(block)
        if not math.isfinite(norm):
            raise InputError(
                f"the values of {questions.name} are too large for {block.form.dtype.name}; "
                "use --dtype float64 (dtype= in Python), or scale them down"
            )
        survey.norm = math.hypot(survey.norm, norm)
        survey.rows += len(block)
        if questions.sampled:
            survey.sample = stacked(survey.sample, _sample(block, *questions.sampled))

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
            self.survey.mean = np.concatenate(self._means)
        elif self.sums is not None and self.shift is not None:
            centring.settle_mean(self.survey, self.shift, self.sums)
        return self.survey

    def _adjustment_for(self, block: Block) -> Adjustment:
        form, finds_means = block.form, self._treatment.finds_means
        if form.side is Side.COLUMNS:
            if not finds_means:
                return self._adjustment[block.rows]
            self._means.append(block.row_means())
            return centring.standardising(form.dtype, mean=self._means[-1])
        if finds_means and self.sums is None:
            self._adjustment = replace(self._adjustment, shift=centring.rough_mean(block))
            self.sums = np.zeros(form.width, precise(form.dtype))
        return self._adjustment


def _sample(block: Block, rows: Array, columns: Array) -> Array | None:
    """The block's share of the entries where the sorted `rows` and `columns` meet."""
    first, last = np.searchsorted(rows, (block.rows.start, block.rows.stop))
    if first == last:
        return None
    return block.stored(rows[first:last, None] - block.rows.start, columns)
