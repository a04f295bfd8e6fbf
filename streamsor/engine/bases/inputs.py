"""Long matrices that go into a sweep without having come out of one. Each is a `LongMatrix`."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from streamsor.common.lazy_array import LazyArray
from streamsor.common.types import Array, Deferred, DType, shifted, split
from streamsor.engine.bases.long import LongMatrix
from streamsor.engine.kernels.linalg import gaussian

_PAGE_ROWS = 1024  # Gaussian rows are drawn this many at a time, each page from its own seed


@dataclass(frozen=True, kw_only=True)
class GaussianRows:
    """A Gaussian matrix whose rows do not depend on how it is cut into runs."""

    columns: int
    dtype: DType
    seed: tuple[int, ...]

    def for_run(self, run: slice) -> Deferred:
        return partial(self._rows, run)

    def _rows(self, run: slice) -> Array:
        start = run.start - run.start % _PAGE_ROWS
        pages = [
            gaussian(_PAGE_ROWS, self.columns, self.dtype, (*self.seed, page.start))
            for page in split(start, run.stop, _PAGE_ROWS)
        ]
        return np.concatenate(pages)[shifted(run, start)]


@dataclass(frozen=True, kw_only=True)
class GivenRows:
    """The rows of an array, such as a result's factor, with NaN read as zero."""

    matrix: Array | LazyArray
    dtype: DType

    def for_run(self, run: slice) -> Deferred:
        return partial(self._rows, run)

    def _rows(self, run: slice) -> Array:
        return np.nan_to_num(self.matrix[run].astype(self.dtype), copy=False)


@dataclass(frozen=True, kw_only=True)
class SideBySide:
    """The columns of one long matrix, followed by those of another."""

    first: LongMatrix
    second: LongMatrix

    def for_run(self, run: slice) -> Deferred:
        return partial(_side_by_side, self.first.for_run(run), self.second.for_run(run))


def _side_by_side(first: Deferred, second: Deferred) -> Array:
    return np.hstack([first(), second()])
