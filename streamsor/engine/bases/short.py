"""The short basis, which has a row for each column of the streamed matrix.

Its arithmetic is done between passes, in this process, and shared among the job's threads.
"""

import numpy as np

from streamsor.common.types import Array, DType, precise
from streamsor.engine.disk.filed import Filed, Shelf, Shelved, load
from streamsor.engine.disk.writing import remove, require_space
from streamsor.engine.kernels import linalg
from streamsor.engine.kernels.linalg import adjoint
from streamsor.engine.kernels.products import multiply
from streamsor.engine.kernels.running_qr import RunningQR
from streamsor.engine.runtime.job import Job

_STRIP_BYTES = 2**20


class ShortBasis:
    """An orthonormal basis that grows by a group of vectors at a time.

    Groups beyond the budget go to scratch, so that the budget cannot change an answer.
    """

    def __init__(self, job: Job, dtype: DType):
        self._job = job
        self._dtype = dtype
        self._groups: list[Shelved] = []
        self.columns = 0

    def append(self, group: Array) -> None:
        if self._job.fits(group.nbytes):
            self._groups.append(group)
            self._job.hold(group, group.nbytes)
        else:
            folder = self._job.scratch.folder("short")
            require_space(folder, group.nbytes, "scratch")
            self._groups.append(Shelf(folder=folder).put(group))
        self.columns += group.shape[1]

    def pop(self) -> None:
        """Drop the latest group."""
        group = self._groups.pop()
        self.columns -= group.shape[1]
        if isinstance(group, Filed):
            remove(group.path)

    def clear(self) -> None:
        while self._groups:
            self.pop()

    def remove_from(self, vectors: Array) -> Array:
        """Take the basis out of the columns of `vectors`, in place. Returns basis^H vectors."""
        double = precise(self._dtype)

        def overlap(rows: slice) -> Array:
            parts = [multiply(adjoint(load(group, rows)), vectors[rows]) for group in self._groups]
            return np.concatenate(parts).astype(double)

        coordinates = sum(self._job.runner.map(overlap, linalg.row_strips(vectors, _STRIP_BYTES)))
        coordinates = np.asarray(coordinates, self._dtype)
        self._add_to(vectors, -coordinates)
        return coordinates.astype(double)

    def __matmul__(self, weights: Array) -> Array:
        total = np.zeros((self._groups[0].shape[0], weights.shape[1]), self._dtype)
        self._add_to(total, weights)
        return total

    def _add_to(self, total: Array, weights: Array) -> None:
        edges = np.cumsum([group.shape[1] for group in self._groups])[:-1]
        shares = np.split(weights.astype(self._dtype), edges)

        def add(rows: slice) -> None:
            for group, share in zip(self._groups, shares, strict=True):
                multiply(load(group, rows), share, total[rows], add=True)

        self._job.runner.map(add, linalg.row_strips(total, _STRIP_BYTES))


def times(job: Job, matrix: Array, weights: Array, out: Array | None = None) -> Array:
    """matrix @ weights on all of the job's threads. `out` may be `matrix` itself."""
    weights = weights.astype(matrix.dtype)
    result = np.empty((len(matrix), weights.shape[1]), matrix.dtype) if out is None else out

    def fill(rows: slice) -> None:
        result[rows] = multiply(matrix[rows], weights)

    job.runner.map(fill, linalg.row_strips(matrix, _STRIP_BYTES))
    return result


def short_qr(job: Job, matrix: Array) -> tuple[Array, Array]:
    """QR of vectors on the short side, which are overwritten. Each thread factors some rows."""
    if len(linalg.row_strips(matrix, _STRIP_BYTES // 4)) == 1:
        return linalg.qr(matrix, overwrite=True)

    def factor(rows: slice) -> RunningQR:
        running = RunningQR(matrix[rows])
        done, length = 0, rows.stop - rows.start
        # While the rows at most triple each time, only the first need the slow Householder QR.
        while done < length:
            stop = min(length, max(3 * done, 16 * matrix.shape[1]))
            running.extend(slice(done, stop))
            done = stop
        running.settle()
        return running

    shares = job.runner.map(factor, linalg.row_strips(matrix, 2 * _STRIP_BYTES))
    turns, triangle = linalg.qr(np.concatenate([share.triangle for share in shares]))
    pairs = zip(shares, np.split(turns, len(shares)), strict=True)
    job.runner.map(lambda pair: pair[0].finish(pair[1]), pairs)
    return matrix, triangle
