"""What a step has to know of the whole matrix before any of it can be used. Each takes a pass.

An operator reads nothing when it is made, so its view lists these. `engine/passes/preparing.py`
makes their passes, in order, at the start of each call.
"""

from dataclasses import dataclass
from typing import TypeAlias

from streamsor.common.types import Array
from streamsor.matrix.steps.normalized import NormalizedAcross
from streamsor.sources.source import Source
from streamsor.sources.sparse.source import SparseSource


@dataclass(frozen=True, kw_only=True)
class RowSums:
    """The sums of the rows of matrices that are stored by columns. A join may have several."""

    parts: tuple[tuple[SparseSource, NormalizedAcross], ...]  # each matrix, before its step


@dataclass(frozen=True, kw_only=True)
class Ranking:
    """The means and variances by which `top_variable` chooses its columns."""

    source: Source  # the values before their logarithm, with the frames along axis 0
    masked: Array | None  # these columns were out already
    count: int


Need: TypeAlias = RowSums | Ranking
