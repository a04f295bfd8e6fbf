"""`streamsor.background`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from streamsor.algorithms.background.fitting.fit import Options
from streamsor.algorithms.background.layout import Layout
from streamsor.api.arguments import checked_output, checked_settings, working_dtype
from streamsor.api.delivery import check_ahead, checked_parts
from streamsor.api.open import open
from streamsor.api.robust.background.run import Request, run
from streamsor.api.robust.checks import check_real
from streamsor.api.robust.result import RpcaResult
from streamsor.common.checks import number, optional_whole, whole_number
from streamsor.common.errors import InputError
from streamsor.common.text import format_shape
from streamsor.common.types import Path, Size, StorageOptions
from streamsor.matrix.frame_axes import FrameAxis
from streamsor.matrix.operator import input_files, operator_framing

_ROOM = 1e6  # the fit multiplies and divides the noise by less than this
_HIGHEST_RANK = 50  # half of the frames that a background is fitted to


def background(
    data: Any,
    rank: int | None = None,
    *,
    threshold: float | None = None,
    noise: float | None = None,
    clean: bool | None = None,
    linger: int = 1500,
    seed: int = 0,
    dataset: str | None = None,
    frame_axis: FrameAxis | None = None,
    storage_options: StorageOptions = None,
    dtype: DTypeLike | None = None,
    cache: bool | None = None,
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
    """Find the background of a film from a fixed camera, and the mask of what moves over it.

    It reads the film twice at most. The background is of low rank, and follows the light.

    Parameters
    ----------
    data : path, URL, Operator or array-like
        See `streamsor.open`.
    rank : int
        That of the background: 1, and one more for each light that changes by itself.
        Default: found.
    threshold : float
        A pixel is foreground if it differs from the background by more, in the data's units.
        Default: found, and raised for noisy pixels and frames.
    noise : float
        The standard deviation of the noise, in the same units. Default: found for each pixel.
    clean : bool
        Take speckle and cast shadows out of the mask, and fill its holes. Default: for pictures.
    linger : int
        What keeps still for more frames than this has become background. The film is then fitted
        in stretches.
    cache : bool
        Read the film once, and keep a copy. Default: if that is much faster than a second read.
    parts : sequence of {"low_rank", "sparse", "mask"}
        What `output` holds beside the factors. Default: all three. "factors" is none.
        A .tif, .mp4, .mkv, .csv or .npy output holds a single part, by default the mask.
        That may also be "panels": each frame, its background and its foreground side by side.

    The other arguments are those of `streamsor.svd`.

    Returns
    -------
    RpcaResult
        Its `sparse` is the film less the background, and reads the film when it is wanted.

    Examples
    --------
    >>> import streamsor
    >>> scene = streamsor.matrices.Scene(100, 120, 160)
    >>> split = streamsor.background(scene)
    >>> split.rank, split.passes, bool((split.mask == scene.truth()).mean() > 0.998)
    (2, 2, True)
    """
    names = checked_parts("rpca", parts)
    for name, value in (("clean", clean), ("cache", cache)):
        if not (value is None or isinstance(value, bool | np.bool_)):
            raise InputError(f"{name} must be True, False or None, not {value!r}")
    settings = checked_settings(
        memory=memory,
        workers=workers,
        client=client,
        scratch=scratch,
        checkpoint=checkpoint,
        progress=progress,
    )
    operator = open(data, dataset, frame_axis, storage_options=storage_options)
    working = working_dtype(operator.dtype, dtype)
    check_real(working)
    is_picture = Layout.of(operator.frame_shape).is_picture
    if clean and not is_picture:
        raise InputError(
            f"only the masks of pictures can be cleaned, and these frames have the shape "
            f"{format_shape(operator.frame_shape)}. Drop --clean (clean= in Python)."
        )
    options = Options(
        rank=optional_whole("rank", rank),
        noise=number("noise", noise),
        threshold=number("threshold", threshold, from_low=True),
        clean=is_picture if clean is None else bool(clean),
        linger=whole_number("linger", linger),
        seed=whole_number("seed", seed, least=0),
    )
    least, most = float(np.finfo(working).tiny) * _ROOM, float(np.finfo(working).max) / _ROOM
    if options.noise and not least < options.noise < most:
        raise InputError(f"a noise of {noise} is beyond {working}; give it in the data's units")
    if (options.rank or 0) > (highest := min(_HIGHEST_RANK, *operator.shape)):
        raise InputError(
            f"the rank of this background can be at most {highest}, not {rank}. Lower it, or use "
            "`rpca`."
        )
    inputs = input_files(operator)
    checked = checked_output(output, overwrite=overwrite, inputs=inputs, settings=settings)
    check_ahead("rpca", checked, names, operator_framing(operator), working, settings.memory)
    cache = None if cache is None else bool(cache)
    request = Request(options=options, dtype=working, cache=cache, parts=names)
    return run(RpcaResult, operator, request, settings, checked)
