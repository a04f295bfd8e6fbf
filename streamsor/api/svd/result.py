"""`streamsor.SvdResult`: the record of an SVD, with the methods that read or write."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamsor.api.follow_up import output_for, save, settings_for
from streamsor.api.gaps.filling import fill
from streamsor.api.like import open_like, same_frames
from streamsor.api.orientation import ShortVectors
from streamsor.api.svd import reuse
from streamsor.api.svd.reuse import MeasuredError
from streamsor.common.errors import InputError
from streamsor.common.text import format_shape
from streamsor.common.types import Array, Path, Size, StorageOptions
from streamsor.matrix.frame_axes import FrameAxis
from streamsor.results.plot import plot
from streamsor.results.svd import SvdRecord
from streamsor.results.variables.in_xarray import to_xarray


@dataclass(kw_only=True, eq=False, repr=False)
class SvdResult(SvdRecord):
    """A is about U @ diag(s) @ Vt. `U, s, Vt = result` unpacks it.

    Attributes
    ----------
    U, s, Vt : arrays of shape (m, k), (k,) and (k, n)
        A factor too large for the budget stays on disk, and can be sliced.
    mean, scale, weights : arrays of shape (n,), or None
        What was taken from each column, and what it was then divided and multiplied by.
    passes, bytes_read : int
        Reads of the data that went into this result.
    resumed_passes : int
        How many of those a checkpoint supplied.
    sweeps : int
        The method's walks over the data or its kept copy. Without a copy they are the passes.
    relative_error : float
        The Frobenius error over `norm`, the Frobenius norm of the matrix that was factored.
    error_kind : {"exact", "estimate", "below_rounding"}
        "exact" is good to 1%. With "below_rounding" the figure is only a likely ceiling.
    converged : bool or None
        Whether the tolerance, and any target, was met. None for methods that have none.
    missing_share : float or None
        With missing="fit": the share of gaps, in the rows and columns that have any value. If that
        is not 0, `relative_error` is over the observed entries, whose norm is `observed_norm`.
        `norm`, which the variance shares are of, is then an estimate for the complete matrix.
    held_out_error, held_out_error_of_means : float or None
        If that fit chose its rank: the root mean square error at the entries that it held out, and
        the error of the columns' means there. Both are after any scaling and weights.
    """

    # Only a result that has just been fitted has these two. They are not saved.
    _onward: ShortVectors | None = None  # see `Factors.onward`
    _gives_scores: bool = False  # U * s is the transform of the data, to rounding

    def __repr__(self) -> str:
        return (
            f"<streamsor.SvdResult: rank {self.rank} of {format_shape(self.shape)}, "
            f"passes {self.passes}, relative error {self.relative_error:.3g}"
            f"{' at the observed entries' if self.missing_share else ''}>"
        )

    def save(
        self, path: Path, *, parts: Sequence[str] | None = None, overwrite: bool = False
    ) -> None:
        """Write the result as .h5, .zarr, .nc or .h5ad, which `load` reads back; or one part.

        The part is "scores", "components", "singular_values", "mean" or "low_rank". By default
        .csv and .npy get the scores, .tif the components, and .mp4 and .mkv the low-rank form.
        """
        save(self, path, overwrite=overwrite, parts=parts)

    def to_xarray(self) -> Any:
        """An `xarray.Dataset` of the scores, components and values, with the input's labels."""
        return to_xarray(self)

    def plot(self, path: Path, *, frame: int | None = None, overwrite: bool = False) -> None:
        """Draw the spectrum, and the leading modes with their scores, as PNG, PDF or SVG."""
        plot(self, path, frame=frame, overwrite=overwrite)

    def transform(
        self,
        data: Any,
        *,
        dataset: str | None = None,
        frame_axis: FrameAxis | None = None,
        storage_options: StorageOptions = None,
        output: Path | None = None,
        overwrite: bool = False,
        memory: Size | None = None,
        workers: int | None = None,
        scratch: Path | None = None,
        progress: bool = False,
    ) -> Any:
        """The scores of `data`, (data - mean) / scale * weights @ Vt^H, in one pass.

        They have shape (rows, k), and are also written to `output` if that is given. The data go
        through the steps of the fit, but for its selection of frames. After a fit with
        missing="fit" the rows may have gaps, which count with their expected values.
        """
        operator = open_like(
            self, data, dataset=dataset, frame_axis=frame_axis, storage_options=storage_options
        )
        settings = settings_for(
            self, memory=memory, workers=workers, scratch=scratch, progress=progress
        )
        checked = output_for(self, operator, output, overwrite=overwrite, settings=settings)
        return reuse.transform(self, operator, settings, checked)

    def reconstruct(
        self,
        data: Any = None,
        *,
        dataset: str | None = None,
        frame_axis: FrameAxis | None = None,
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
        operator = None
        if data is not None:
            operator = open_like(
                self, data, dataset=dataset, frame_axis=frame_axis, storage_options=storage_options
            )
        settings = settings_for(
            self, memory=memory, workers=workers, scratch=scratch, progress=progress
        )
        checked = output_for(self, operator, output, overwrite=overwrite, settings=settings)
        return reuse.reconstruct(self, operator, settings, checked)

    def fill(
        self,
        data: Any,
        *,
        dataset: str | None = None,
        frame_axis: FrameAxis | None = None,
        storage_options: StorageOptions = None,
        output: Path | None = None,
        overwrite: bool = False,
        memory: Size | None = None,
        workers: int | None = None,
        scratch: Path | None = None,
        progress: bool = False,
    ) -> Any:
        """`data` after the steps of the fit, with each gap filled from the rest of its row.

        Observed values are untouched. A row with no value stays NaN, and so do the gaps of a column
        that the fit left out. It is streamed to `output` if that is given.
        """
        operator = open_like(
            self, data, dataset=dataset, frame_axis=frame_axis, storage_options=storage_options
        )
        settings = settings_for(
            self, memory=memory, workers=workers, scratch=scratch, progress=progress
        )
        checked = output_for(self, operator, output, overwrite=overwrite, settings=settings)
        return fill(self, operator, settings, checked)

    def measure_error(
        self,
        data: Any,
        *,
        dataset: str | None = None,
        frame_axis: FrameAxis | None = None,
        storage_options: StorageOptions = None,
        memory: Size | None = None,
        workers: int | None = None,
        scratch: Path | None = None,
        progress: bool = False,
    ) -> MeasuredError:
        """Measure the error against the data that was factored, in one pass in float64.

        The answer has `frobenius`, `relative_error` and `spectral`. The last is an estimate.
        """
        operator = open_like(
            self, data, dataset=dataset, frame_axis=frame_axis, storage_options=storage_options
        )
        operator = same_frames(self, operator)
        if operator.shape != self.shape:
            raise InputError(
                f"the result is of a {format_shape(self.shape)} matrix, and this one is "
                f"{format_shape(operator.shape)}; pass the data that was factored"
            )
        settings = settings_for(
            self, memory=memory, workers=workers, scratch=scratch, progress=progress
        )
        output_for(self, operator, path=None, overwrite=False, settings=settings)  # checks scratch
        return reuse.measure_error(self, operator, settings, self._onward)


def fitted_scores(result: SvdResult) -> Array | None:
    """The transform of the data that were factored, if the fit has given it at no further pass."""
    return np.asarray(result.U) * result.s if result._gives_scores else None
