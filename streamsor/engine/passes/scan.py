"""A pass with no products: it checks each block, and measures it or hands it on."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from streamsor.common.types import Array, DType
from streamsor.engine.blocks.dense import Block, Columns
from streamsor.engine.blocks.feed import Feed, Tally
from streamsor.engine.columns.survey import Questions, Survey, Surveyor
from streamsor.engine.passes.sweep import Partial
from streamsor.engine.runtime.runner import Worker

# Called with each block and its run's survey, once the block is known to be clean.
Visitor = Callable[[Block, Survey], None]


@dataclass(frozen=True)
class Scan:
    feed: Feed
    dtype: DType
    tile: int
    columns: Columns
    questions: Questions
    visitor: Visitor | None


def leaf(scan: Scan, run: slice, worker: Worker) -> Partial:
    tally, surveyor = Tally(), Surveyor(scan.questions, run)
    transposed = scan.questions.transposed
    for rows, raw in scan.feed.blocks(run, worker, tally):
        columns = scan.columns[rows] if transposed else scan.columns
        block = Block(rows, raw, scan.dtype, scan.tile, transposed, columns, worker.buffers)
        surveyor.examine(block, Block.norm)
        if scan.visitor:
            scan.visitor(block, surveyor.survey)
    return Partial(tally, surveyor.survey)


def merge(scan: Scan, first: Partial, second: Partial) -> Partial:
    assert first.survey and second.survey
    survey = first.survey.merged(second.survey, scan.questions)
    return Partial(first.tally.merged(second.tally), survey)


def measure_columns(block: Block, survey: Survey) -> None:
    """A visitor that adds the block to each column's mean and spread.

    Means are taken about the first value, which makes that of a constant column exact.
    """
    seen, rows = survey.rows - len(block.raw), len(block.raw)
    if block.transposed:
        first = np.nan_to_num(block.raw[:, 0]).astype(block.dtype)
        total = sum((tile.T - first).sum(axis=0) for _, tile in block.tiles())
        mean = first + total / block.raw.shape[1]
        spread = np.asarray(sum(_squares(tile.T - mean) for _, tile in block.tiles()))
        survey.mean = np.concatenate([survey.mean, mean]) if seen else mean
        survey.spread = np.concatenate([survey.spread, spread]) if seen else spread
        return
    if survey.mean is None or survey.spread is None:
        survey.mean = np.zeros(block.raw.shape[1], block.dtype)
        survey.spread = np.zeros(block.raw.shape[1])
    for cut, tile in block.tiles():
        mean = tile[0] + (tile - tile[0]).mean(axis=0)
        step = mean - survey.mean[cut]
        survey.spread[cut] += _squares(tile - mean) + np.abs(step) ** 2 * (
            seen * rows / survey.rows
        )
        survey.mean[cut] += step * (rows / survey.rows)


def _squares(values: Array) -> Array:
    return np.einsum("ij,ij->j", values.conj(), values).real
