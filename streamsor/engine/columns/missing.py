"""Finds the columns that are missing in every row, and refuses any other value that is not finite.

Clean data never comes here. A task first takes each block's norm, which one NaN or infinity spoils.
"""

from dataclasses import replace

import numpy as np

from streamsor.common.types import Array, shifted, split
from streamsor.engine.blocks.block import ALL, Block
from streamsor.engine.columns.survey import Questions, Survey
from streamsor.engine.side import Side

_STRIP_ENTRIES = 2**20


def keep_aside(block: Block, survey: Survey, questions: Questions) -> None:
    """Leave out the columns that the run's first block lacked. This block must lack them too."""
    missing = survey.missing
    if missing is None or questions.side is Side.COLUMNS:  # there, no other block meets them
        return
    for strip in split(0, len(missing), block.form.strip):
        present = missing[strip] & ~np.isnan(block.stored(ALL, strip)).all(axis=0)
        if present.any():
            raise questions.refusal(survey.start, strip.start + int(np.argmax(present)))
    block.adjust(replace(block.adjustment, missing=missing))


def set_aside(block: Block, run: slice, survey: Survey, questions: Questions) -> None:
    """Leave out the columns that this block lacks, and note them in `survey`."""
    by_columns = questions.side is Side.COLUMNS
    # Streamed by rows, a column can be missing throughout only if it is so from the first block.
    may_add = questions.may_leave_out and (by_columns or not survey.rows)
    missing = _missing_columns(block, questions, may_add=may_add)
    block.adjust(replace(block.adjustment, missing=missing))
    if not by_columns:
        survey.missing = missing
        return
    if survey.missing is None:
        survey.missing = np.zeros(run.stop - run.start, bool)
    survey.missing[shifted(block.rows, run.start)] = missing


def _missing_columns(block: Block, questions: Questions, *, may_add: bool) -> Array:
    """Those that were known, and with `may_add` any others. All the rest must be finite."""
    side = questions.side
    rows, columns = side.order(len(block), block.form.width)
    first_row, first_column = side.order(block.rows.start, 0)
    known = block.adjustment.missing
    missing = np.zeros(columns, bool) if known is None else known.copy()
    for strip in split(0, columns, max(1, _STRIP_ENTRIES // rows)):
        values = side.orient(block.stored(*side.order(ALL, strip)))
        if may_add:
            missing[strip] |= np.isnan(values).all(axis=0)
        bad = ~np.isfinite(values) & ~missing[strip]
        if bad.any():
            i, j = map(int, np.unravel_index(np.argmax(bad), bad.shape))
            raise questions.refusal(first_row + i, first_column + strip.start + j, values[i, j])
    return missing
