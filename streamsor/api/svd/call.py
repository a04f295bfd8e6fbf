"""`streamsor.svd`."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import DTypeLike

from streamsor.algorithms.svd.factors import Core, Schedule
from streamsor.api.arguments import checked_output, checked_settings, working_dtype
from streamsor.api.delivery import check_ahead, check_has_mean, checked_parts
from streamsor.api.open import open
from streamsor.api.svd.gaps.run import run_around_gaps
from streamsor.api.svd.iterators import run_once
from streamsor.api.svd.method_names import Method
from streamsor.api.svd.options import Arguments, resolve
from streamsor.api.svd.request import Wishes
from streamsor.api.svd.result import SvdResult
from streamsor.api.svd.run import run
from streamsor.common.errors import InputError
from streamsor.common.types import Path, Size, StorageOptions
from streamsor.formats.objects.batches import is_iterator
from streamsor.matrix.column_values import files_named
from streamsor.matrix.frame_axes import FrameAxis
from streamsor.matrix.operator import input_files, operator_framing, view_of
from streamsor.matrix.weights import checked_weights


def svd(
    data: Any,
    k: int | None = None,
    *,
    method: Method | None = None,
    passes: int | None = None,
    tol: float | None = None,
    explained: float | None = None,
    error: float | None = None,
    max_rank: int | None = None,
    center: bool = False,
    scale: bool = False,
    weights: Any = None,
    missing: Literal["fit"] | None = None,
    core: Core | None = None,
    power_iters: int | None = None,
    schedule: Schedule | None = None,
    oversample: int | None = None,
    second_sketch: int | None = None,
    seed: int = 0,
    dataset: str | None = None,
    frame_axis: FrameAxis | None = None,
    storage_options: StorageOptions = None,
    dtype: DTypeLike | None = None,
    memory: Size | None = None,
    workers: int | None = None,
    client: Any = None,
    cache: bool | None = None,
    scratch: Path | None = None,
    checkpoint: Path | None = None,
    output: Path | None = None,
    parts: Sequence[str] | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> SvdResult:
    """The leading singular values and vectors of an m x n matrix, in few passes over it.

    Parameters
    ----------
    data : path, URL, Operator, array-like or iterator
        See `streamsor.open`, which `dataset`, `frame_axis` and `storage_options` are passed to.
        An iterator yields blocks of rows. They are stored as they come, unless `passes` is 1.
    k : int
        The rank. Give `explained` or `error` instead to have it found.
    method : {"krylov", "sor", "rsvd", "tsr"}
        Default: "krylov", or "sor" if an option of the paper's methods is given.
    passes : int
        The most walks over the data, or over its kept copy. Default: 50.
    tol : float
        Stop when the k values are estimated to be this accurate, relatively. Default: 0.001.
        With 0, all the passes are spent.
    explained, error : float
        Find the least rank, up to `max_rank` (100), that explains this share of the variance,
        or that has at most this relative Frobenius error. Without `center`, `explained` is a
        share of the energy, the sum of all squared entries, most of which may be the mean's.
    center, scale : bool
        Subtract each column's mean (PCA), at no cost; and divide by its standard deviation,
        at the cost of one pass. `scale` implies `center`.
    weights : "coslat", array in the shape of a frame, or "FILE[:NAME]"
        Multiply each column by its weight, after any centring and scaling. "coslat" is the root
        of the cosine of the latitude.
    missing : {"fit"}
        Fit the factors and the means to the observed entries alone, where NaN or fill values are
        scattered over the data. With no k, the rank is chosen on entries that are held out.
    core : {"exact", "approx"}
        The paper's M or M_approx. Default: "exact", and "approx" for "tsr".
    power_iters : int
        The paper's q. Default: 0.
    schedule : {"fused", "paper"}
        Both products in one pass (the default), or one product a pass, as printed.
    oversample : int
        Columns beyond k. Default: 10, and up to 7 more to reach a multiple of 8.
    second_sketch : int
        For "tsr": the width of its second sketch. About 2 (k + oversample) + 1 works well.
    seed : int
    dtype : dtype
        The working precision. Default: single for float32, float16 and integers of up to 16
        bits, and otherwise double. By default "krylov" also goes on in double precision, and
        returns that, where single precision cannot resolve the values.
    memory : str or int
        The budget, such as "1GB". Default: half of what is available.
    workers : int
        Threads. Default: one for each core.
    client : distributed.Client or str
        Run on this cluster. `memory` is then for each worker process.
    cache : bool
        Read the data once, and keep a copy in memory and scratch. Default: for "krylov" without
        `passes` or `tol=0`, if the data are compressed, a video or at a URL, and there is room.
    scratch : path
        Where to put what exceeds the budget. On a cluster, every worker must see it.
    checkpoint : path
        A folder from which the same call goes on after a kill.
    output : path
        Also save the result, as `SvdResult.save` does with `parts`. An existing one needs
        `overwrite`.
    progress : bool
        Show a bar for each pass, if standard error is a terminal.

    Returns
    -------
    SvdResult
        With U (m, k), s (k,) and Vt (k, n).

    Examples
    --------
    >>> import numpy as np, streamsor
    >>> U, s, Vt = streamsor.svd(np.diag([5.0, 4, 3, 2, 1]), 2)
    >>> s.round(6)
    array([5., 4.])
    """
    given = Arguments(
        k=k,
        method=method,
        passes=passes,
        tol=tol,
        explained=explained,
        error=error,
        max_rank=max_rank,
        center=center,
        scale=scale,
        core=core,
        power_iters=power_iters,
        schedule=schedule,
        oversample=oversample,
        second_sketch=second_sketch,
        seed=seed,
        missing=missing,
    )
    settings = checked_settings(
        memory=memory,
        workers=workers,
        client=client,
        scratch=scratch,
        checkpoint=checkpoint,
        progress=progress,
    )
    if cache not in (None, True, False):
        raise InputError(f"cache must be True, False or None, not {cache!r}")
    wishes = Wishes(
        converge=passes is None or tol is not None,
        counts_passes=passes is not None,
        cache=None if cache is None else bool(cache),
        skips_rows=True,
        parts=checked_parts("svd", parts),
        fits_gaps=missing is not None,
        finds_rank=missing is not None and k is None,
    )
    check_has_mean(wishes.parts, centred=bool(center or scale))
    if is_iterator(data):
        if dataset is not None or frame_axis not in (None, 0) or storage_options:
            raise InputError(
                "an iterator yields rows; drop dataset, frame_axis and storage_options"
            )
        working_dtype(np.dtype(float), dtype)  # before any of its rows is taken
        checked = checked_output(
            output, overwrite=overwrite, inputs=files_named(weights), settings=settings
        )
        return run_once(data, given, wishes, settings, dtype=dtype, weights=weights, output=checked)
    operator = open(data, dataset, frame_axis, storage_options=storage_options)
    request = resolve(operator, given)
    working = working_dtype(operator.dtype, dtype)
    inputs = input_files(operator) + files_named(weights)
    weights = checked_weights(weights, view_of(operator), working, may_double=dtype is None)
    checked = checked_output(output, overwrite=overwrite, inputs=inputs, settings=settings)
    check_ahead("svd", checked, parts, operator_framing(operator), working, settings.memory)
    runner = run_around_gaps if wishes.fits_gaps else run
    return runner(operator, request, wishes, settings, dtype=dtype, weights=weights, output=checked)
