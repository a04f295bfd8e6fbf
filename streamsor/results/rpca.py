"""The result of `rpca`, and the split of new frames against it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from streamsor.algorithms.robust import foreground
from streamsor.api.arguments import Path, Size, StorageOptions
from streamsor.common.checks import choice, number
from streamsor.common.errors import InputError
from streamsor.common.text import format_shape
from streamsor.common.types import Array, Box
from streamsor.engine.blocks.view import View
from streamsor.engine.passes.plan import plan_passes
from streamsor.engine.passes.reader import Reader
from streamsor.engine.runtime.job import Job, start
from streamsor.engine.tiles.tiled import Copy, Tiled, Tiling
from streamsor.results.base import Result, origin, prepare
from streamsor.results.factors import Product
from streamsor.results.lazy import LazyArray, as_stack, settle

PARTS = ("low_rank", "sparse", "mask")


@dataclass(kw_only=True, eq=False, repr=False)
class RpcaResult(Result):
    """X is `low_rank` + `sparse`, and `low_rank` is U @ diag(s) @ Vt.

    Attributes
    ----------
    low_rank, sparse : arrays of the input's shape
        A part too large for the budget stays on disk, and can be sliced.
    mask : array of bool
        Where |sparse| exceeds `threshold`. For colour frames it has one entry a pixel.
    offset : array of shape (n,), or None
        Only where a region is stuck at a value far beyond all the others, such as 2^32 - 1:
        that value for each of its columns, and 0 for the rest. It is added to `low_rank`.
    rank, iterations : int
    residual : float
        |X - L - S|_F / |X|_F, where huge entries do not count towards |X|_F in full.
        `converged` says whether it is below the tolerance.
    passes, sweeps : int
        Reads of the source, and of the scratch copy.
    resumed_iterations : int
        How many iterations a checkpoint supplied.
    """

    kind: ClassVar[str] = "rpca"

    iterations: int
    sweeps: int
    residual: float
    converged: bool
    threshold: float
    resumed_iterations: int = 0
    offset: Array | None = None
    _sparse: Any = None
    _mask: Any = None  # as saved; otherwise it is made from the sparse part

    def __repr__(self) -> str:
        return (
            f"<streamsor.RpcaResult: rank {self.rank} of {format_shape(self.shape)}, "
            f"iterations {self.iterations}, residual {self.residual:.2g}>"
        )

    @cached_property
    def low_rank(self) -> Any:
        return settle(self._part("low_rank"), self._memory)

    @cached_property
    def sparse(self) -> Any:
        return settle(self._part("sparse"), self._memory)

    @cached_property
    def mask(self) -> Any:
        # Making it takes the sparse part, which is several times its size.
        return settle(self._part("mask"), self._memory // (2 * self.s.itemsize))

    def save(
        self, path: Path, *, parts: Sequence[str] | None = None, overwrite: bool = False
    ) -> None:
        """Write the factors of L and the chosen `parts` to a .h5 file or a .zarr folder."""
        self._save(path, overwrite, self._chosen(parts))

    def split(
        self,
        data: Any,
        *,
        dataset: str | None = None,
        frame_axis: int | None = None,
        storage_options: StorageOptions = None,
        threshold: float | None = None,
        output: Path | None = None,
        parts: Sequence[str] | None = None,
        overwrite: bool = False,
        memory: Size | None = None,
        workers: int | None = None,
        scratch: Path | None = None,
        progress: bool = False,
    ) -> "RpcaResult":
        """Split new frames against this background, in one pass and without refitting.

        The answer shares `s` and `Vt` with this result, so its `U` is not orthonormal.
        """
        operator = self._open_like(data, dataset, frame_axis, storage_options)
        check_real(operator.dtype)
        check_parts(parts)
        threshold = number("threshold", threshold, from_low=True)
        settings = self._settings(memory, workers=workers, scratch=scratch, progress=progress)
        source, dtype = operator._view.source, self.s.dtype
        target = prepare(output, overwrite, self._inputs + source.traits.files, settings)
        view, (rows, columns) = View(source, operator.frame_axis), operator.shape
        with start(settings) as job:
            plan = plan_passes(
                view, self.rank, dtype.itemsize, job.resources, foreground.BLOCK_COPIES
            )
            with Reader(job, operator, plan, dtype, view) as a:
                missing = self._missing()
                a.standardise(self.offset, None, missing)
                weights, sparse = (
                    _copy(job, Tiling((rows, width), False, rows), dtype)
                    for width in (self.rank, columns)
                )
                vectors = np.nan_to_num(np.asarray(self.Vt))
                reach = foreground.reach(vectors, self.s)
                separator = foreground.Separator(
                    vectors=vectors,
                    values=self.s,
                    reach=reach,
                    iterations=foreground.iterations_for(reach),
                    lam=self.options["lam"],
                    weights=weights,
                    sparse=sparse,
                )
                a.scan(separator)  # one pass
            left = LazyArray((rows, self.rank), dtype, weights.read, owner=job.scratch)
            result = replace(
                self, **{**origin(a), "_inputs": self._inputs + source.traits.files},
                U=settle(left, job.resources.memory), sweeps=0, resumed_iterations=0,
                threshold=self.threshold if threshold is None else threshold,
                _sparse=as_stack(view.stack, dtype, Sparse(sparse, 0.0, missing), job.scratch),
                _mask=None,
            )  # fmt: skip
            if target:
                result._write(job, target, result._chosen(parts))
        return result

    def _part(self, name: str) -> Any:
        if name == "low_rank":
            product = Product(self.U, self.s, self.Vt, mean=self.offset)
            return as_stack(self._stack, self.s.dtype, product, self._scratch)
        if name == "mask" and self._mask is not None:
            return self._mask
        if self._sparse is None:
            raise InputError(
                f"this result was saved without '{name}'. Get it with `streamsor split RESULT IN` "
                "(result.split(data) in Python)."
            )
        if name == "sparse":
            return self._sparse
        colour = is_colour(self.frame_shape) and self.frame_axis < len(self.frame_shape)
        shape = self.input_shape[:-1] if colour else self.input_shape
        return LazyArray(shape, np.dtype(bool), _Mask(self._sparse, self.threshold, colour))

    def _chosen(self, parts: Sequence[str] | None) -> dict[str, Any]:
        if parts is None:
            held = {"low_rank": True, "sparse": self._sparse, "mask": self._mask}
            parts = PARTS if self._sparse is not None else [n for n in PARTS if held[n] is not None]
        return self._arrays() | {name: self._part(name) for name in check_parts(parts)}


def _copy(job: Job, tiling: Tiling, dtype: Any) -> Copy:
    nbytes = tiling.shape[0] * tiling.shape[1] * dtype.itemsize
    copy = Copy(job, tiling, dtype, in_memory=not nbytes or job.fits(2 * nbytes))
    job.hold(copy, nbytes, copy.folder)
    if copy.folder:
        job.retained.add(copy.folder)
    return copy


def is_colour(frame_shape: tuple[int, ...]) -> bool:
    return len(frame_shape) == 3 and frame_shape[-1] in (3, 4)


def check_parts(parts: Sequence[str] | None) -> Sequence[str]:
    names = [parts] if isinstance(parts, str) else list(parts or ())
    for name in names:
        choice("each part", name, (*PARTS, "factors"))
    return [name for name in names if name != "factors"]  # those are always written


def check_real(dtype: Any) -> None:
    if dtype.kind == "c":
        raise InputError("robust PCA needs real values; split the magnitude, or use svd")


@dataclass(frozen=True)
class Sparse:
    """Any part of S: what the state holds beyond +-limit."""

    state: Tiled
    limit: float
    missing: Array | None

    def __call__(self, box: Box) -> Array:
        values = self.state.read(box)
        if self.limit:
            for part in np.array_split(values, max(1, min(len(values), values.size // 2**16))):
                part -= part.clip(-self.limit, self.limit)
        if self.missing is not None:
            values[:, self.missing[box[1]]] = np.nan
        return values


@dataclass(frozen=True)
class _Mask:
    sparse: Any
    threshold: float
    colour: bool

    def __call__(self, box: Box) -> Array:
        beyond = np.abs(self.sparse[box]) > self.threshold
        return beyond.any(axis=-1) if self.colour else beyond
