"""Finds the rows and columns that hold no value, and refuses any other value that is not finite.

Clean data never comes here. A task first takes each block's norm, which one NaN or infinity spoils.

Both sides follow one rule. A *line* is a row of the streamed matrix, and a *place* is one of its
columns. A block holds whole lines, so it can tell that one is empty. A place can be empty only if
it is so from the run's first line with data, and every later block and run has to agree.
"""

from dataclasses import replace

import numpy as np

from streamsor.common.types import Array, shifted
from streamsor.engine.blocks.block import Block
from streamsor.engine.columns.survey import Questions, Survey, stacked
from streamsor.engine.side import Side


class RunGaps:
    """Sets aside what the blocks of one run lack, and notes it in the run's survey."""

    def __init__(self, questions: Questions, run: slice, survey: Survey):
        self._questions = questions
        self._run = run
        self._survey = survey
        self._places: Array | None = None  # those that this run has found empty
        self._may_add = questions.side.order(questions.may_skip_rows, questions.may_leave_out)

    def keep_aside(self, block: Block) -> None:
        """Leave out the places that the run has lacked so far. This block must lack them too."""
        if self._places is None:
            return
        lines, known = _aside(block)
        if (present := self._places & ~block.empty_places(lines)).any():
            place = int(np.argmax(present))
            raise self._questions.streamed_refusal(self._survey.first_present, place)
        _put_aside(block, lines, known | self._places)

    def set_aside(self, block: Block) -> None:
        """Leave out the lines and places that this block lacks. All the rest must be finite."""
        known_lines, known_places = _aside(block)
        lines, places = known_lines.copy(), known_places.copy()
        if self._may_add[0]:
            lines |= block.empty_lines(places)
        if self._may_add[1] and not self._survey.present and not lines.all():
            places |= block.empty_places(lines)
        if bad := block.first_not_finite(lines, places):
            raise self._questions.streamed_refusal(block.rows.start + bad[0], *bad[1:])
        _put_aside(block, lines, places)
        self._note(block, lines & ~known_lines, places & ~known_places)

    def count(self, block: Block) -> None:
        """Add the block's lines to the survey, once it is known to be clean."""
        survey = self._survey
        lines, _ = block.form.side.order(block.blank, block.adjustment.missing)
        if not survey.present:
            survey.first_present = block.rows.start + (0 if lines is None else int(lines.argmin()))
        survey.rows += len(block)
        survey.absent += 0 if lines is None else int(lines.sum())

    def _note(self, block: Block, lines: Array, places: Array) -> None:
        survey, run = self._survey, self._run
        by_rows = self._questions.side is Side.ROWS
        if places.any():
            self._places = places
            if by_rows:
                survey.missing = places
            else:
                survey.blank = np.flatnonzero(places)
        if lines.any() and by_rows:
            survey.blank = stacked(survey.blank, block.rows.start + np.flatnonzero(lines))
        elif lines.any():
            if survey.missing is None:
                survey.missing = np.zeros(run.stop - run.start, bool)
            survey.missing[shifted(block.rows, run.start)] = lines


def _aside(block: Block) -> tuple[Array, Array]:
    """The lines and the places that count as zero in this block."""
    lines, places = block.form.side.order(block.blank, block.adjustment.missing)
    return (
        np.zeros(len(block), bool) if lines is None else lines,
        np.zeros(block.form.width, bool) if places is None else places,
    )


def _put_aside(block: Block, lines: Array, places: Array) -> None:
    rows, columns = (each if each.any() else None for each in block.form.side.order(lines, places))
    block.adjust(replace(block.adjustment, missing=columns), blank=rows)
