"""Matrices as long as the streamed side, held a run at a time and combined lazily."""

import bisect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np

from streamsor.common.types import Array, DType, overlap, shifted, split
from streamsor.engine.kernels.linalg import adjoint, gaussian
from streamsor.engine.kernels.products import multiply
from streamsor.engine.runtime.scratch import Piece, load

Loader = Callable[[], Array]
Terms = list[tuple[Piece, Array]]


class Long(Protocol):
    """Anything that can hand a task the rows of its run."""

    def part(self, index: int, run: slice) -> Loader: ...


@dataclass(eq=False)
class Panel:
    """What one pass leaves behind. Its rows in run i are pieces[i] @ turns[i].

    The turns are the small Q factors of the reduction tree, pushed back down to the leaves.
    """

    pieces: list[Piece]
    turns: list[Array]

    @property
    def columns(self) -> int:
        return self.turns[0].shape[1]


def combine(terms: Terms, rows: slice | None = None) -> Array:
    total = multiply(load(terms[0][0], rows), terms[0][1])
    for piece, weights in terms[1:]:
        multiply(load(piece, rows), weights, total, add=True)
    return total


def cross(pieces: Sequence[Piece], values: Array) -> list[Array]:
    return [multiply(adjoint(load(piece)), values) for piece in pieces]


@dataclass(frozen=True)
class Tall:
    """Panels side by side, times a small matrix. Arithmetic on it touches only that matrix."""

    runs: list[slice]
    panels: tuple[Panel, ...]
    mix: Array
    dtype: DType

    @classmethod
    def of(cls, runs: list[slice], panel: Panel, dtype: DType) -> "Tall":
        return cls(runs, (panel,), np.eye(panel.columns), dtype)

    @property
    def shape(self) -> tuple[int, int]:
        return self.runs[-1].stop, self.mix.shape[1]

    def __matmul__(self, weights: Array) -> "Tall":
        return Tall(self.runs, self.panels, self.mix @ weights, self.dtype)

    def beside(self, other: "Tall") -> "Tall":
        (rows, columns), more = self.mix.shape, other.mix.shape
        mix = np.zeros((rows + more[0], columns + more[1]), np.result_type(self.mix, other.mix))
        mix[:rows, :columns], mix[rows:, columns:] = self.mix, other.mix
        return Tall(self.runs, self.panels + other.panels, mix, self.dtype)

    def shares(self) -> list[Array]:
        """Each panel's rows of the small matrix."""
        return np.split(self.mix, np.cumsum([panel.columns for panel in self.panels])[:-1])

    def pieces(self, index: int) -> list[Piece]:
        return [panel.pieces[index] for panel in self.panels]

    def overlap(self, crosses: list[list[Array]]) -> Array:
        """self^H X, given `cross(self.pieces(i), X's rows)` for each run i."""
        precise = np.result_type(self.dtype, np.float64)
        blocks = [
            sum(
                adjoint(turn).astype(precise) @ parts[number]
                for turn, parts in zip(panel.turns, crosses, strict=True)
            )
            for number, panel in enumerate(self.panels)
        ]
        return adjoint(self.mix) @ np.concatenate(blocks)

    def terms(self, index: int) -> Terms:
        return [
            (panel.pieces[index], (panel.turns[index] @ share).astype(self.dtype))
            for panel, share in zip(self.panels, self.shares(), strict=True)
        ]

    def part(self, index: int, run: slice) -> Loader:
        return partial(combine, self.terms(index))

    def rows(self, wanted: slice) -> Array:
        out = np.empty((wanted.stop - wanted.start, self.shape[1]), self.dtype)
        first = bisect.bisect_right(self.runs, wanted.start, key=lambda run: run.stop)
        for index, run in enumerate(self.runs[first:], first):
            if run.start >= wanted.stop:
                break
            common = overlap(run, wanted)
            values = combine(self.terms(index), shifted(common, run.start))
            out[shifted(common, wanted.start)] = values
        return out


@dataclass(frozen=True)
class RandomLong:
    """A Gaussian matrix whose rows do not depend on how it is cut into runs."""

    columns: int
    dtype: DType
    seed: tuple[int, ...]
    _PAGE = 1024

    def part(self, index: int, run: slice) -> Loader:
        return partial(self._rows, run)

    def _rows(self, run: slice) -> Array:
        start = run.start - run.start % self._PAGE
        pages = [
            gaussian(self._PAGE, self.columns, self.dtype, (*self.seed, page.start))
            for page in split(start, run.stop, self._PAGE)
        ]
        return np.concatenate(pages)[shifted(run, start)]


@dataclass(frozen=True)
class GivenLong:
    """The rows of a sliceable matrix, or its columns as rows, with NaN read as zero."""

    matrix: Any
    dtype: DType
    transposed: bool = False

    def part(self, index: int, run: slice) -> Loader:
        return partial(self._rows, run)

    def _rows(self, run: slice) -> Array:
        values = self.matrix[:, run].T if self.transposed else self.matrix[run]
        return np.nan_to_num(values.astype(self.dtype), copy=False)


@dataclass(frozen=True)
class Beside:
    first: Long
    second: Long

    def part(self, index: int, run: slice) -> Loader:
        return partial(_side_by_side, self.first.part(index, run), self.second.part(index, run))


def _side_by_side(first: Loader, second: Loader) -> Array:
    return np.hstack([first(), second()])
