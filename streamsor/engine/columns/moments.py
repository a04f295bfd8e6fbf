"""Each column's mean and spread, which scaling has to know before any product is made."""

from collections.abc import Iterator

import numpy as np

from streamsor.common.types import Array
from streamsor.engine.blocks.block import ALL, Block
from streamsor.engine.blocks.sparse import SparseBlock
from streamsor.engine.columns.survey import UNDERFLOWED, Survey, squares_of, stacked
from streamsor.engine.side import Side

_FAINT = 1e-150  # the square of a smaller value may underflow


def add_moments(block: Block, survey: Survey) -> None:
    """A scan's visitor that adds the block to `survey.mean` and `survey.spread`.

    Each mean is taken about the column's first value, so that a constant column's is exact.
    """
    if block.form.side is Side.ROWS:
        _add_rows(block, survey)
        return
    mean, spread = _of_sparse(block) if isinstance(block, SparseBlock) else _of_whole_columns(block)
    survey.mean = stacked(survey.mean, mean)
    survey.spread = stacked(survey.spread, spread)


def _of_sparse(block: SparseBlock) -> tuple[Array, Array]:
    mean, spread = block.column_moments()
    return mean, np.where(
        (spread == 0) & (mean != 0) & (np.abs(mean) < _FAINT), UNDERFLOWED, spread
    )


def _of_whole_columns(block: Block) -> tuple[Array, Array]:
    blank, width = block.blank, block.form.width

    def strips() -> Iterator[Array]:
        for rows, strip in block.strips():
            yield strip.T if blank is None else strip.T[~blank[rows]]

    start = 0 if blank is None else int(blank.argmin())
    first = np.nan_to_num(block.stored(ALL, slice(start, start + 1))[:, 0]).astype(block.form.dtype)
    first = block.adjustment.weighted(first)
    total = sum((strip - first).sum(axis=0) for strip in strips())
    mean = first + total / (width if blank is None else int((~blank).sum()))
    return mean, np.asarray(sum(squares_of(strip - mean) for strip in strips()))


def _of_parts_of_columns(block: Block) -> Iterator[tuple[slice, Array, Array]]:
    if isinstance(block, SparseBlock):
        yield ALL, *_of_sparse(block)
        return
    for columns, strip in block.strips():
        strip = strip if block.blank is None else strip[~block.blank]
        mean = strip[0] + (strip - strip[0]).mean(axis=0)
        yield columns, mean, squares_of(strip - mean)


def _add_rows(block: Block, survey: Survey) -> None:
    if survey.mean is None or survey.spread is None:
        survey.mean = np.zeros(block.form.width, block.form.dtype)
        survey.spread = np.zeros(block.form.width)
    rows = len(block) if block.blank is None else int((~block.blank).sum())
    if not rows:
        return
    earlier = survey.present - rows  # the survey has already counted this block's rows
    weight = earlier * rows / survey.present
    for columns, mean, spread in _of_parts_of_columns(block):
        difference = mean - survey.mean[columns]
        survey.spread[columns] += spread + squares_of(difference[None]) * weight
        survey.mean[columns] += difference * (rows / survey.present)
