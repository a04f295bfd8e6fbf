"""Each column's mean and spread, which scaling has to know before any product is made."""

import numpy as np

from streamsor.engine.blocks.block import ALL, Block
from streamsor.engine.columns.survey import Survey, squares_of, stacked
from streamsor.engine.side import Side


def add_moments(block: Block, survey: Survey) -> None:
    """A scan's visitor that adds the block to `survey.mean` and `survey.spread`.

    Each mean is taken about the column's first value, so that a constant column's is exact.
    """
    if block.form.side is Side.COLUMNS:
        _add_whole_columns(block, survey)
    else:
        _add_rows(block, survey)


def _add_whole_columns(block: Block, survey: Survey) -> None:
    first = np.nan_to_num(block.stored(ALL, slice(0, 1))[:, 0]).astype(block.form.dtype)
    total = sum((strip.T - first).sum(axis=0) for _, strip in block.strips())
    mean = first + total / block.form.width
    spread = np.asarray(sum(squares_of(strip.T - mean) for _, strip in block.strips()))
    survey.mean = stacked(survey.mean, mean)
    survey.spread = stacked(survey.spread, spread)


def _add_rows(block: Block, survey: Survey) -> None:
    if survey.mean is None or survey.spread is None:
        survey.mean = np.zeros(block.form.width, block.form.dtype)
        survey.spread = np.zeros(block.form.width)
    earlier = survey.rows - len(block)  # the survey has already counted this block's rows
    weight = earlier * len(block) / survey.rows
    for columns, strip in block.strips():
        mean = strip[0] + (strip - strip[0]).mean(axis=0)
        difference = mean - survey.mean[columns]
        survey.spread[columns] += squares_of(strip - mean) + squares_of(difference[None]) * weight
        survey.mean[columns] += difference * (len(block) / survey.rows)
