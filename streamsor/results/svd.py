"""The result of `svd`, and what can be done with it."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from streamsor.algorithms.svd.residual import measure
from streamsor.api import arguments as _checks
from streamsor.api.arguments import Path, Size, StorageOptions
from streamsor.common.errors import InputError
from streamsor.common.text import format_shape
from streamsor.common.types import Array, DType
from streamsor.engine.bases.long import GivenLong
from streamsor.engine.passes.plan import Plan, plan_passes, plan_sweeps
from streamsor.engine.passes.reader import Reader
from streamsor.engine.runtime.job import Job, start
from streamsor.matrix.operator import Operator
from streamsor.matrix.stack import Stack
from streamsor.results import writer
from streamsor.results.base import Result, prepare
from streamsor.results.factors import Product, materialise
from streamsor.results.lazy import as_stack, settle

_ERROR_COLUMNS = 48


@dataclass(frozen=True)
class MeasuredError:
    """The norms of A - U diag(s) Vt, with A centred and scaled as it was for the fit."""

    frobenius: float
    relative_error: float
    spectral: float  # an estimate, and never more than the true value


@dataclass(kw_only=True, eq=False, repr=False)
class SvdResult(Result):
    """A is about U @ diag(s) @ Vt. `U, s, Vt = result` unpacks it.

    Attributes
    ----------
    U, s, Vt : arrays of shape (m, k), (k,) and (k, n)
        A factor too large for the budget stays on disk, and can be sliced.
    mean, scale : arrays of shape (n,), or None
        What was taken from each column, and what it was then divided by.
    passes, bytes_read : int
        Reads of the data that went into this result.
    resumed_passes : int
        How many of those a checkpoint supplied.
    relative_error : float
        The Frobenius error over `norm`, the Frobenius norm of the matrix that was factored.
    error_kind : {"exact", "estimate", "below_rounding"}
        "exact" is good to 1%. With "below_rounding" the figure is only a likely ceiling.
    converged : bool or None
        Whether the tolerance, and any target, was met. None for methods that have none.
    """

    kind: ClassVar[str] = "svd"

    method: str
    relative_error: float
    error_kind: str
    norm: float
    converged: bool | None
    resumed_passes: int = 0
    mean: Array | None = None
    scale: Array | None = None
    _onward: tuple[bool, Array] | None = None  # a side, and vectors on it just past the rank
    _gives_scores: bool = False  # U * s is the transform of the data, to rounding

    def __iter__(self) -> Iterator[Any]:
        return iter((self.U, self.s, self.Vt))

    def __repr__(self) -> str:
        return (
            f"<streamsor.SvdResult: rank {self.rank} of {format_shape(self.shape)}, "
            f"passes {self.passes}, relative error {self.relative_error:.3g}>"
        )

    @property
    def explained_variance(self) -> Array:
        """s^2 / (m - 1). Without centring, that is a second moment about zero."""
        return self.s.astype(float) ** 2 / max(self.shape[0] - 1, 1)

    @property
    def explained_variance_ratio(self) -> Array:
        """s^2 / norm^2. Without centring, that is a share of the energy, not of the variance."""
        return (self.s.astype(float) / (self.norm or 1)) ** 2

    def save(self, path: Path, *, overwrite: bool = False) -> None:
        """Write a .h5 file or a .zarr folder, which `streamsor.load` reads back."""
        self._save(path, overwrite, self._arrays())

    def transform(
        self,
        data: Any,
        *,
        dataset: str | None = None,
        frame_axis: int | None = None,
        storage_options: StorageOptions = None,
        output: Path | None = None,
        overwrite: bool = False,
        memory: Size | None = None,
        workers: int | None = None,
        scratch: Path | None = None,
        progress: bool = False,
    ) -> Any:
        """The scores of `data`, (data - mean) / scale @ Vt^H, in one pass.

        They have shape (rows, k), and are also written to `output` if that is given.
        """
        operator = self._open_like(data, dataset, frame_axis, storage_options)
        settings = self._settings(memory, workers=workers, scratch=scratch, progress=progress)
        target = prepare(output, overwrite, self._all_inputs(operator), settings)
        with start(settings) as job:
            scores = self._scores(job, operator)
            if target:
                writer.write(job, target, "scores", {"data": writer.Dataset(scores)}, {})
        return scores

    def reconstruct(
        self,
        data: Any = None,
        *,
        dataset: str | None = None,
        frame_axis: int | None = None,
        storage_options: StorageOptions = None,
        output: Path | None = None,
        overwrite: bool = False,
        memory: Size | None = None,
        workers: int | None = None,
        scratch: Path | None = None,
        progress: bool = False,
    ) -> Any:
        """The rank-k approximation, in the input's shape and units.

        With `data`, it is that of the new data, at the cost of one pass. It is streamed to
        `output` if that is given.
        """
        operator = (
            None if data is None else self._open_like(data, dataset, frame_axis, storage_options)
        )
        settings = self._settings(memory, workers=workers, scratch=scratch, progress=progress)
        target = prepare(output, overwrite, self._all_inputs(operator), settings)
        with start(settings) as job:
            left, weights, stack = self.U, self.s, self._stack
            if operator:
                left, weights = self._scores(job, operator), np.ones_like(self.s)
                stack = operator._view.stack
            product = Product(left, weights, self.Vt, self.scale, self.mean)
            frames = as_stack(stack, left.dtype, product, (left, self))
            if target:
                datasets = {"data": writer.Dataset(frames, frame_axis=_named_axis(stack))}
                writer.write(job, target, "stack", datasets, {})
            return frames if target else settle(frames, job.resources.memory)

    def measure_error(
        self,
        data: Any,
        *,
        dataset: str | None = None,
        frame_axis: int | None = None,
        storage_options: StorageOptions = None,
        memory: Size | None = None,
        workers: int | None = None,
        scratch: Path | None = None,
        progress: bool = False,
    ) -> MeasuredError:
        """Measure the error against the data that was factored, in one pass in float64.

        The answer has `frobenius`, `relative_error` and `spectral`. The last is an estimate.
        """
        operator = self._open_like(data, dataset, frame_axis, storage_options)
        if operator.shape != self.shape:
            raise InputError(
                f"the result is of a {format_shape(self.shape)} matrix, and this one is "
                f"{format_shape(operator.shape)}; pass the data that was factored"
            )
        settings = self._settings(memory, workers=workers, scratch=scratch, progress=progress)
        prepare(None, False, self._all_inputs(operator), settings)
        dtype = np.result_type(self._dtype(operator), np.float64)
        columns = min(_ERROR_COLUMNS, *self.shape)
        flipped = operator._view.transposed
        long = GivenLong(self.Vt if flipped else self.U, dtype, flipped)
        short = np.nan_to_num(np.asarray(self.U).T if flipped else np.asarray(self.Vt))
        short = self.s[:, None].astype(dtype) * short
        side, onward = self._onward or (None, None)
        with start(settings) as job:
            plan = plan_passes(operator._view, columns + self.rank, dtype.itemsize, job.resources)
            with self._reading(job, operator, plan, dtype) as a:
                guess = onward if side == flipped else None
                frobenius, spectral = measure(a, long, short, guess, columns)
        relative = frobenius / self.norm if self.norm else math.inf if frobenius else 0.0
        return MeasuredError(frobenius, relative, spectral)

    def _all_inputs(self, operator: Operator | None) -> tuple[str, ...]:
        return self._inputs + (operator._view.source.traits.files if operator else ())

    def _dtype(self, operator: Operator) -> DType:
        return _checks.working_dtype(operator.dtype, self.Vt.dtype)

    @contextmanager
    def _reading(self, job: Job, operator: Operator, plan: Plan, dtype: DType) -> Iterator[Reader]:
        with Reader(job, operator, plan, dtype) as a:
            a.standardise(self.mean, self.scale, self._missing())
            a.most_passes = 1
            yield a

    def _scores(self, job: Job, operator: Operator) -> Any:
        dtype = self._dtype(operator)
        plan = plan_sweeps(operator._view, self.rank, dtype, job.resources)
        with self._reading(job, operator, plan, dtype) as a:
            if a.view.transposed:
                return a.project(GivenLong(self.Vt, dtype, transposed=True)).T  # one pass
            right = np.nan_to_num(np.asarray(self.Vt)).conj().T
            return materialise(a, a.apply(right))  # one pass


def _named_axis(stack: Stack) -> int | None:
    return stack.frame_axis if len(stack.shape) > 2 else None
