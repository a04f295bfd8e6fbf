"""From an algorithm's factors to U, s and Vt as A has them, with their signs fixed."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from streamsor.algorithms.svd.factors import Factors
from streamsor.common.types import Array, Box, split
from streamsor.engine.bases.long import Loader, Tall
from streamsor.engine.kernels import linalg
from streamsor.engine.passes.stream import Stream
from streamsor.engine.runtime.runner import Work, Worker, joined
from streamsor.engine.runtime.scratch import Filed
from streamsor.results.lazy import LazyArray

_ALWAYS_IN_MEMORY = 4 * 2**20
_TIE = 100  # roundings; entries this close to the largest count as equal, and the first wins


def assemble(a: Stream, factors: Factors, missing: Array | None) -> tuple[Any, Array, Any]:
    """The largest entry of each right vector becomes real and positive."""
    short, values = factors.right, factors.values.astype(np.finfo(a.dtype).dtype)
    if not a.geometry.transposed:
        short = np.ascontiguousarray(short)
        phases = _fix_rows(short, missing)
        return materialise(a, factors.left @ np.diag(phases)), values, short
    if _fits(a, factors.left):
        right = materialise(a, factors.left).T
        return short.T * _fix_rows(right, missing), values, right
    loaders = [factors.left.part(index, run) for index, run in enumerate(factors.left.runs)]
    candidates = a.job.run(Work(_pivot_task, joined, None, loaders))
    phases = _phases(np.stack(candidates, axis=1))
    long = _on_disk(a, factors.left @ np.diag(phases.conj()))
    lazy = LazyArray(
        long.shape[::-1], a.dtype, _Columns(long, missing), axis=1, owner=a.job.scratch
    )
    return short.T * phases, values, lazy


def materialise(a: Stream, tall: Tall) -> Any:
    """A NumPy array if it fits the budget, and otherwise an array that stays in scratch."""
    if not _fits(a, tall):
        return LazyArray(tall.shape, a.dtype, _Rows(_on_disk(a, tall)), owner=a.job.scratch)
    out = np.empty(tall.shape, a.dtype)
    items = [(run, tall.part(index, run)) for index, run in enumerate(tall.runs)]
    if out.size:
        a.job.runner.map(lambda item: np.copyto(out[item[0]], item[1]()), items)
    a.job.hold(out, out.nbytes)
    return out


def _fits(a: Stream, tall: Tall) -> bool:
    nbytes = tall.shape[0] * tall.shape[1] * a.dtype.itemsize
    if a.job.resources.cluster:  # the long basis does not pass through the client
        return nbytes == 0
    return nbytes <= _ALWAYS_IN_MEMORY or a.job.fits(nbytes)


def _on_disk(a: Stream, tall: Tall) -> Tall:
    compact = a.compact(tall, on_disk=True)
    piece = compact.panels[0].pieces[0]
    assert isinstance(piece, Filed)
    a.job.retain(piece.path)
    return compact


def _pivots(rows: Array) -> Array:
    """Each row's first entry of the largest size."""
    picked, step = np.empty(len(rows), rows.dtype), max(1, 2**18 // rows.shape[1])
    for cut in split(0, len(rows), step):
        sizes = np.abs(rows[cut])
        least = sizes.max(axis=1, keepdims=True) * (1 - _TIE * linalg.epsilon(rows.dtype))
        first = np.argmax(sizes >= least, axis=1, keepdims=True)
        picked[cut] = np.take_along_axis(rows[cut], first, axis=1)[:, 0]
    return picked


def _pivot_task(shared: None, loader: Loader, worker: Worker) -> list[Array]:
    return [_pivots(np.ascontiguousarray(loader().T))]


def _phases(rows: Array) -> Array:
    pivots = _pivots(rows)
    return np.where(pivots == 0, 1, np.sign(pivots)).astype(rows.dtype)


def _fix_rows(right: Array, missing: Array | None) -> Array:
    """Fix the signs of the right vectors in place, and return what the left ones must take."""
    if missing is not None and linalg.norm(right[:, missing]) > 1e-4:
        # The vectors of zero singular values are arbitrary, and may lie in missing columns.
        basis, triangle = linalg.qr(right[:, ~missing].T)
        right[:, ~missing], right[:, missing] = (basis * _phases(np.diag(triangle)[:, None])).T, 0
    if right.strides[0] < right.strides[1]:  # a long factor: go through it once, in its order
        parts = [_pivots(right[:, cut].copy()) for cut in split(0, right.shape[1], 4096)]
        phases = _phases(np.stack(parts, axis=1))
    else:
        phases = _phases(right)
    right *= phases.conj()[:, None]
    if missing is not None:
        right[:, missing] = np.nan
    return phases


@dataclass(frozen=True)
class _Rows:
    tall: Tall

    def __call__(self, box: Box) -> Array:
        return self.tall.rows(box[0])[:, box[1]]


@dataclass(frozen=True)
class _Columns:
    tall: Tall
    missing: Array | None

    def __call__(self, box: Box) -> Array:
        values = (self.tall @ np.eye(self.tall.shape[1])[:, box[0]]).rows(box[1]).T
        if self.missing is not None:
            values[:, self.missing[box[1]]] = np.nan
        return values


@dataclass(frozen=True)
class Product:
    """Any part of (left * weights) @ right * scale + mean."""

    left: Any
    weights: Array
    right: Any
    scale: Array | None = None
    mean: Array | None = None

    def __call__(self, box: Box) -> Array:
        rows, columns = box
        left = self.left[rows] * self.weights
        out = np.empty((len(left), columns.stop - columns.start), left.dtype)
        for cut in split(columns.start, columns.stop, 2**14):
            part = out[:, cut.start - columns.start : cut.stop - columns.start]
            np.matmul(left, self.right[:, cut], out=part)
            if self.scale is not None:
                part *= self.scale[cut]
            if self.mean is not None:
                part += self.mean[cut]
        return out
