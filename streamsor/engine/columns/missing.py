"""Finds the rows and columns that hold no value, and refuses any other value that is not finite.

Clean data never comes here. A task first takes each block's norm, which one NaN or infinity spoils.

Both sides follow one rule. A *line* is a row of the streamed matrix, and a *place* is one of its
columns. A block holds whole lines, so it can tell that one is empty. A place can be empty only if
it is so from the run's first line with data, and every later block and run has to agree.
"""

from dataclasses import replace

import numpy as np

from streamsor.common.types import Array, shifted, split
from streamsor.engine.blocks.block import ALL, Block
from streamsor.engine.columns.survey import Questions, Survey, stacked
from streamsor.engine.side import Side

_STRIP_ENTRIES = 2**20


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
        for strip in _strips(block):
            held = ~np.isnan(block.stored(ALL, strip))
            held[lines] = False
            if (present := self._places[strip] & held.any(axis=0)).any():
                place = strip.start + int(np.argmax(present))
                raise self._questions.streamed_refusal(self._survey.first_present, place)
        _put_aside(block, lines, known | self._places)

    def set_aside(self, block: Block) -> None:
        """Leave out the lines and places that this block lacks. All the rest must be finite."""
        known_lines, known_places = _aside(block)
        lines, places = known_lines.copy(), known_places.copy()
        if self._may_add[0]:
            lines |= _empty_lines(block, places)
        may_add_places = self._may_add[1] and not self._survey.present and not lines.all()
        for strip in _strips(block):
            values = block.stored(ALL, strip)
            if may_add_places:
                places[strip] |= (np.isnan(values) | lines[:, None]).all(axis=0)
            if (bad := ~np.isfinite(values) & ~places[strip] & ~lines[:, None]).any():
                i, j = map(int, np.unravel_index(np.argmax(bad), bad.shape))
                raise self._questions.streamed_refusal(
                    block.rows.start + i, strip.start + j, values[i, j]
                )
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


def _strips(block: Block) -> list[slice]:
    return split(0, block.form.width, max(1, _STRIP_ENTRIES // len(block)))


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


def _empty_lines(block: Block, skipped_places: Array) -> Array:
    empty = np.ones(len(block), bool)
    for strip in _strips(block):
        empty &= (np.isnan(block.stored(ALL, strip)) | skipped_places[strip]).all(axis=1)
    return empty
