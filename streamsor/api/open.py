"""`streamsor.open`, through which every other call opens its data too."""

from numbers import Integral
from typing import Any

from streamsor.common.errors import InputError, InputWarning, warn
from streamsor.common.types import StorageOptions
from streamsor.formats.detect import open_source
from streamsor.matrix.operator import Operator, source_of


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
    operator = open_quietly(data, dataset, frame_axis, storage_options)
    if operator is not data:  # an operator has already warned when it was opened
        warn_of_doubts(operator)
    return operator


def open_quietly(
    data: Any,
    dataset: str | None = None,
    frame_axis: int | None = None,
    storage_options: StorageOptions = None,
) -> Operator:
    """`open`, for a caller that reports the operator's notes in its own way."""
    if isinstance(data, Operator):
        if dataset is not None or frame_axis is not None or storage_options is not None:
            raise InputError(
                "this operator is already open; give dataset, frame_axis and storage_options "
                "to open()"
            )
        return data
    if frame_axis is not None and not isinstance(frame_axis, Integral):
        raise InputError(f"frame_axis must be a whole number, not {frame_axis!r}")
    if dataset is not None and not isinstance(dataset, str):
        raise InputError(f"dataset must be an array's name, as text, not {dataset!r}")
    source = open_source(data, dataset, storage_options)
    return Operator(source, None if frame_axis is None else int(frame_axis))


def warn_of_doubts(operator: Operator) -> None:
    for note in operator.notes:
        warn(f"{source_of(operator).name}: {note}", InputWarning)
