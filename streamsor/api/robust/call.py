"""`streamsor.rpca`."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import DTypeLike

from streamsor.algorithms.robust.rpca import Options, RankRule
from streamsor.algorithms.svd.factors import Schedule
from streamsor.api.arguments import checked_output, checked_settings, working_dtype
from streamsor.api.delivery import check_ahead, checked_parts
from streamsor.api.open import open
from streamsor.api.robust.checks import check_real
from streamsor.api.robust.result import RpcaResult
from streamsor.api.robust.run import Request, run
from streamsor.common.checks import choice, number, optional_whole, whole_number
from streamsor.common.errors import InputError
from streamsor.common.types import Path, Size, StorageOptions
from streamsor.matrix.frame_axes import FrameAxis
from streamsor.matrix.operator import input_files, operator_framing

TOLERANCES = {"float32": 1e-5, "float64": 1e-7}  # the default for each working precision
_LEAST_SINGLE_TOL = 1e-6  # a tolerance below this makes float64 the default


def rpca(
    data: Any,
    max_rank: int | None = None,
    *,
    tol: float | None = None,
    schedule: Schedule = "fused",
    rank_rule: RankRule = "auto",
    lam: float | None = None,
    mu: float | None = None,
    rho: float = 1.5,
    max_iter: int = 200,
    threshold: float | None = None,
    missing: Literal["fit"] | None = None,
    seed: int = 0,
    dataset: str | None = None,
    frame_axis: FrameAxis | None = None,
    storage_options: StorageOptions = None,
    dtype: DTypeLike | None = None,
    memory: Size | None = None,
    workers: int | None = None,
    client: Any = None,
    scratch: Path | None = None,
    checkpoint: Path | None = None,
    output: Path | None = None,
    parts: Sequence[str] | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> RpcaResult:
    """Split X into a low-rank background L and a sparse foreground S, reading X once.

    It minimises |L|_* + lam |S|_1 subject to L + S = X.

    Parameters
    ----------
    data : path, URL, Operator or array-like
        See `streamsor.open`.
    max_rank : int
        A cap on the rank of L.
    tol : float
        Stop when |X - L - S|_F < tol |X|_F. Default: 1e-7 in float64 and 1e-5 in float32.
        Huge entries do not count towards |X|_F in full, so they cannot end the run early.
        Below 1e-6, the working precision defaults to float64.
    schedule : {"fused", "paper"}
        One sweep an iteration, or ALM-SOR-SVD as published, which makes five.
    rank_rule : {"auto", "paper", "none"}
        "auto" leaves out the components that are weak beside the noise. "paper" fixes it at
        (|X|_* / |X|_F)^2. "none" follows the convex optimum through its long tail.
    lam, mu, rho : float
        The weight of S (default 1 / sqrt(max(m, n))), the first penalty (1.25 / |X|_2), and
        the penalty's growth in each iteration.
    max_iter : int
    threshold : float
        The mask is |S| > threshold, in the data's units. Default: found from S.
    missing : {"fit"}
        Fit around scattered missing values. L then fills them, and S is NaN there.
    parts : sequence of {"low_rank", "sparse", "mask"}
        What `output` holds beside the factors of L. Default: all three. "factors" is none.
        A .tif, .mp4, .mkv, .csv or .npy output holds a single part, by default the mask.

    The other arguments are those of `streamsor.svd`.

    Returns
    -------
    RpcaResult

    Examples
    --------
    >>> import numpy as np, streamsor
    >>> X = np.outer(np.arange(1.0, 41), np.ones(30))
    >>> X[3, 7] += 50
    >>> split = streamsor.rpca(X)
    >>> split.rank, np.argwhere(split.mask).tolist()
    (1, [[3, 7]])
    """
    choice("schedule", schedule, ("fused", "paper"))
    choice("rank_rule", rank_rule, ("auto", "paper", "none"))
    choice("missing", missing, ("fit",))
    if missing and rank_rule == "paper":
        raise InputError("rank_rule='paper' needs all the entries; drop it, or give max_rank")
    names = checked_parts("rpca", parts)
    tol = number("tol", tol, high=1)
    threshold = number("threshold", threshold, from_low=True)
    settings = checked_settings(
        memory=memory,
        workers=workers,
        client=client,
        scratch=scratch,
        checkpoint=checkpoint,
        progress=progress,
    )
    operator = open(data, dataset, frame_axis, storage_options=storage_options)
    if dtype is None and tol and tol < _LEAST_SINGLE_TOL:
        dtype = np.float64
    working = working_dtype(operator.dtype, dtype)
    check_real(working)
    options = Options(
        schedule=schedule or "fused",
        rank_rule=rank_rule or "auto",
        max_rank=optional_whole("max_rank", max_rank),
        lam=number("lam", lam) or 0.0,  # the default waits until the missing columns are known
        mu=number("mu", mu),
        rho=number("rho", rho, low=1, from_low=True) or 1.5,
        tol=tol or TOLERANCES[working.name],
        max_iter=whole_number("max_iter", max_iter),
        seed=whole_number("seed", seed, least=0),
    )
    inputs = input_files(operator)
    checked = checked_output(output, overwrite=overwrite, inputs=inputs, settings=settings)
    check_ahead("rpca", checked, names, operator_framing(operator), working, settings.memory)
    request = Request(
        options=options,
        dtype=working,
        threshold=threshold,
        parts=names,
        fits_gaps=missing is not None,
    )
    return run(operator, request, settings, checked)
