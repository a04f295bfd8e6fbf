"""`streamsor.open`."""

from typing import Any

from streamsor.api import arguments as _checks
from streamsor.api.arguments import StorageOptions
from streamsor.matrix.operator import Operator


def open(
    data: Any,
    dataset: str | None = None,
    frame_axis: int | None = None,
    *,
    storage_options: StorageOptions = None,
) -> Operator:
    """Open a matrix, or a stack of frames as a matrix, without reading its values.

    Parameters
    ----------
    data : path, URL or array-like
        A file or folder in any supported format, or anything with `shape`, `dtype` and slicing.
    dataset : str, optional
        The array's name in the file. Needed where the format's convention does not settle it.
    frame_axis : int, optional
        The axis whose entries become rows. Default: the format's time axis, or else 0.
    storage_options : dict, optional
        For a URL: what fsspec hands to its file system, such as keys, an endpoint or headers.

    Warns
    -----
    InputWarning
        If there is a doubt about the input, such as a guessed axis or unwritten chunks.

    Examples
    --------
    >>> import numpy as np, streamsor
    >>> A = streamsor.open(np.zeros((100, 24, 32), np.uint8))
    >>> A.shape, A.frame_shape, A.passes
    ((100, 768), (24, 32), 0)
    """
    return _checks.as_operator(data, dataset, frame_axis, storage_options)
