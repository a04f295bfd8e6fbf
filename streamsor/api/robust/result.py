"""`streamsor.RpcaResult`: the record of a split, with the methods that read or write."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from streamsor.api.delivery import check_ahead, deliver
from streamsor.api.follow_up import output_for, save, settings_for
from streamsor.api.like import open_like
from streamsor.api.robust.background import reuse as background
from streamsor.api.robust.background.parts import shown_part
from streamsor.api.robust.checks import check_real
from streamsor.api.robust.reuse import split_frames
from streamsor.common.checks import number
from streamsor.common.text import format_shape
from streamsor.common.types import Path, Size, StorageOptions
from streamsor.engine.runtime.start import start
from streamsor.matrix.frame_axes import FrameAxis
from streamsor.matrix.operator import operator_framing
from streamsor.results.plot import plot
from streamsor.results.robust import RpcaRecord, is_background
from streamsor.results.variables.in_xarray import to_xarray


@dataclass(kw_only=True, eq=False, repr=False)
class RpcaResult(RpcaRecord):
    """X is `low_rank` + `sparse`, and `low_rank` is U @ diag(s) @ Vt.

    Attributes
    ----------
    low_rank, sparse : arrays of the input's shape
        A part too large for the budget stays on disk, and can be sliced.
    mask : array of bool
        Where |sparse| exceeds `threshold`. For colour frames it has one entry a pixel.
        `background` also cleans it, and raises the threshold where the noise is high.
    noise : array of shape (n,), or None
        Only from `background`: the standard deviation of each column about its background.
    offset : array of shape (n,), or None
        Only where a region is stuck at a value far beyond all the others, such as 2^32 - 1:
        that value for each of its columns, and 0 for the rest. It is added to `low_rank`.
        `background` also puts here what is stuck while the light changes.
    rank, iterations : int
    residual : float
        |X - L - S|_F / |X|_F, where huge entries do not count towards |X|_F in full.
        `converged` says whether it is below the tolerance. `background` leaves no residual and
        counts no iterations, and there it says whether the model suits the film.
    passes, sweeps : int
        Reads of the source, and of the scratch copy.
    missing_share : float or None
        With missing="fit": the share of gaps. There `sparse` is NaN, and `mask` is false.
    resumed_iterations : int
        How many iterations a checkpoint supplied.
    """

    def __repr__(self) -> str:
        how = f"iterations {self.iterations}, residual {self.residual:.2g}"
        if is_background(self):
            how = f"by background, threshold {self.threshold:.3g}"
        return f"<streamsor.RpcaResult: rank {self.rank} of {format_shape(self.shape)}, {how}>"

    def save(
        self, path: Path, *, parts: Sequence[str] | None = None, overwrite: bool = False
    ) -> None:
        """Write the factors of L and the chosen `parts` as .h5, .zarr or .nc.

        A .tif, .mp4, .mkv, .csv or .npy file holds a single part, by default the mask.
        That may also be "panels": each frame, its background and its foreground side by side.
        """
        save(self, path, overwrite=overwrite, parts=parts)

    def to_xarray(self) -> Any:
        """An `xarray.Dataset` of the parts and the factors of L, with the input's labels."""
        return to_xarray(self)

    def plot(self, path: Path, *, frame: int | None = None, overwrite: bool = False) -> None:
        """Draw three frames, or just `frame`, with their parts into a PNG, PDF or SVG file."""
        plot(self, path, frame=frame, overwrite=overwrite)

    def split(
        self,
        data: Any,
        *,
        dataset: str | None = None,
        frame_axis: FrameAxis | None = None,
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
        operator = open_like(
            self, data, dataset=dataset, frame_axis=frame_axis, storage_options=storage_options
        )
        check_real(operator.dtype)
        threshold = number("threshold", threshold, from_low=True)
        settings = settings_for(
            self, memory=memory, workers=workers, scratch=scratch, progress=progress
        )
        checked = output_for(self, operator, output, overwrite=overwrite, settings=settings)
        check_ahead(
            "rpca", checked, parts, operator_framing(operator), self.s.dtype, settings.memory
        )
        with start(settings) as job:
            if is_background(self):
                keep = bool(shown_part(checked, parts))  # it is made only after the pass
                result = background.split_frames(job, self, operator, threshold, keep=keep)
            else:
                threshold = self.threshold if threshold is None else threshold
                result = split_frames(job, self, operator, threshold)
            if checked:
                deliver(job, checked, result, parts)
        return result
