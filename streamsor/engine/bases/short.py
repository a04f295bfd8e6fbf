"""Arithmetic on the side that is not streamed, shared among the job's threads."""

import numpy as np

from streamsor.common.types import Array, DType
from streamsor.engine.kernels import linalg
from streamsor.engine.kernels.linalg import adjoint
from streamsor.engine.kernels.products import multiply
from streamsor.engine.kernels.running_qr import RunningQR
from streamsor.engine.runtime.job import Job
from streamsor.engine.runtime.scratch import Filed, Piece, Shelf, load, remove, require_space

_TILE_BYTES = 2**20


class ShortBasis:
    """An orthonormal basis that grows a block at a time.

    Blocks beyond the budget go to scratch, so that the budget cannot change an answer.
    """

    def __init__(self, job: Job, dtype: DType):
        self._job, self._dtype = job, dtype
        self._blocks: list[Piece] = []
        self.columns = 0

    def append(self, block: Array) -> None:
        if self._job.fits(block.nbytes):
            self._blocks.append(block)
            self._job.hold(block, block.nbytes)
        else:
            folder = self._job.scratch.folder("short")
            require_space(folder, block.nbytes, "scratch")
            self._blocks.append(Shelf(folder).put(block))
        self.columns += block.shape[1]

    def clear(self) -> None:
        for block in self._blocks:
            if isinstance(block, Filed):
                remove(block.path)
        self._blocks, self.columns = [], 0

    def remove_from(self, vectors: Array) -> Array:
        """Take the basis out of the columns of `vectors`, in place. Returns basis^H vectors."""
        precise, mapper = np.result_type(self._dtype, np.float64), self._job.runner.map

        def overlap(rows: slice) -> Array:
            parts = [multiply(adjoint(load(block, rows)), vectors[rows]) for block in self._blocks]
            return np.concatenate(parts).astype(precise)

        coordinates = sum(mapper(overlap, linalg.row_tiles(vectors, _TILE_BYTES)))
        coordinates = np.asarray(coordinates, self._dtype)
        self._add_to(vectors, -coordinates)
        return coordinates.astype(precise)

    def __matmul__(self, weights: Array) -> Array:
        total = np.zeros((self._blocks[0].shape[0], weights.shape[1]), self._dtype)
        self._add_to(total, weights)
        return total

    def _add_to(self, total: Array, weights: Array) -> None:
        edges = np.cumsum([block.shape[1] for block in self._blocks])[:-1]
        shares = np.split(weights.astype(self._dtype), edges)

        def add(rows: slice) -> None:
            for block, share in zip(self._blocks, shares, strict=True):
                multiply(load(block, rows), share, total[rows], add=True)

        self._job.runner.map(add, linalg.row_tiles(total, _TILE_BYTES))


def times(job: Job, matrix: Array, weights: Array, out: Array | None = None) -> Array:
    """matrix @ weights on all of the job's threads. `out` may be `matrix` itself."""
    weights = weights.astype(matrix.dtype)
    result = np.empty((len(matrix), weights.shape[1]), matrix.dtype) if out is None else out

    def fill(rows: slice) -> None:
        result[rows] = multiply(matrix[rows], weights)

    job.runner.map(fill, linalg.row_tiles(matrix, _TILE_BYTES))
    return result


def tall_qr(job: Job, matrix: Array) -> tuple[Array, Array]:
    """QR of a tall matrix, which is overwritten."""
    if len(linalg.row_tiles(matrix, _TILE_BYTES // 4)) == 1:
        return linalg.qr(matrix, overwrite=True)

    def factor(rows: slice) -> RunningQR:
        running, done, length = RunningQR(matrix[rows]), 0, rows.stop - rows.start
        while done < length:  # only the first stretch needs the slow Householder QR
            stop = min(length, max(3 * done, 16 * matrix.shape[1]))
            running.extend(slice(done, done := stop))
        running.settle()
        return running

    shares = job.runner.map(factor, linalg.row_tiles(matrix, 2 * _TILE_BYTES))
    turns, triangle = linalg.qr(np.concatenate([share.triangle for share in shares]))
    pairs = zip(shares, np.split(turns, len(shares)), strict=True)
    job.runner.map(lambda pair: pair[0].finish(pair[1]), pairs)
    return matrix, triangle
