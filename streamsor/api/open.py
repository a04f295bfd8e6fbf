"""`streamsor.open`, through which every other call opens its data too, and `streamsor.concat`."""

import os
from collections.abc import Iterable
from typing import Any

from streamsor.common.errors import InputError, InputWarning, warn
from streamsor.common.text import count
from streamsor.common.types import StorageOptions
from streamsor.formats.detect import open_source
from streamsor.formats.several.file_set import FileSet
from streamsor.formats.several.finding import several_files
from streamsor.matrix.frame_axes import FrameAxis, listed_axes
from streamsor.matrix.joining.files import open_files
from streamsor.matrix.joining.join import join
from streamsor.matrix.operator import Operator, check_unchanged, joined_operator, source_of, view_of
from streamsor.storage.location import Location


def open(
    data: Any,
    dataset: str | None = None,
    frame_axis: FrameAxis | None = None,
    *,
    per_file: bool = False,
    storage_options: StorageOptions = None,
) -> Operator:
    """Open a matrix, or a stack of frames as a matrix, without reading its values.

    Parameters
    ----------
    data : path, URL, list of them, or array-like
        A file in any supported format, or anything with `shape`, `dtype` and slicing. The files of
        a glob or a folder are joined along the frames, by their times or else in natural order.
        Those of a list are joined as listed.
    dataset : str, optional
        The array's name in the file. Needed where the format's convention does not settle it.
    frame_axis : int, str, or tuple of them, optional
        The axis whose entries become rows, by number or by name. With several, the last runs
        fastest. Default: the format's time axis, or else 0.
    per_file : bool
        Take each file's whole array as one frame.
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
    >>> A.select(frames=slice(0, 50)).binned(4).shape
    (50, 48)
    """
    operator = open_quietly(data, dataset, frame_axis, storage_options, per_file=per_file)
    if operator is not data:  # an operator has already warned when it was opened
        warn_of_doubts(operator)
    return operator


def concat(parts: Iterable[Any]) -> Operator:
    """Join matrices or stacks along their frames, in this order, without reading their values.

    Each part is anything that `open` takes. Open it yourself to give it options or steps. The
    passes count on the parts too.

    Examples
    --------
    >>> import numpy as np, streamsor
    >>> streamsor.concat([np.ones((10, 4, 4)), np.ones((5, 4, 4))]).shape
    (15, 16)
    """
    is_one = isinstance(parts, str | os.PathLike) or hasattr(parts, "shape")
    if is_one or not isinstance(parts, Iterable) or not (given := list(parts)):
        raise InputError("concat takes a list of one or more paths, arrays or operators")
    operators = []
    for part in given:
        operators.append(operator := open(part))
        check_unchanged(operator)  # the join takes a stamp of its own, which would hide a change
        source_of(operator).release()
    sources = list(map(source_of, operators))
    names = [
        f"part {index} ({source.name})" if source.traits.callers_object else source.name
        for index, source in enumerate(sources)
    ]
    name = sources[0].name + (f" and {count(len(given) - 1, 'other part')}" if given[1:] else "")
    view, doubts = join(name, list(map(view_of, operators)), names, by_time=False)
    joined = joined_operator(view, doubts, parents=operators)
    warn_of_doubts(joined)
    joined.notes += dict.fromkeys(note for operator in operators for note in operator.notes)
    return joined


def open_quietly(
    data: Any,
    dataset: str | None = None,
    frame_axis: FrameAxis | None = None,
    storage_options: StorageOptions = None,
    *,
    per_file: bool = False,
) -> Operator:
    """`open`, for a caller that reports the operator's notes in its own way."""
    if isinstance(data, Operator):
        if dataset is not None or frame_axis is not None or storage_options is not None or per_file:
            raise InputError(
                "this operator is already open; give dataset, frame_axis and storage_options "
                "to open()"
            )
        return data
    if frame_axis is not None:
        listed_axes(frame_axis)
    if dataset is not None and not isinstance(dataset, str):
        raise InputError(f"dataset must be an array's name, as text, not {dataset!r}")
    if per_file and frame_axis is not None:
        raise InputError(
            "with --per-file (per_file=) the files are the frames; drop the frame axis"
        )
    if files := several_files(data, storage_options):
        return open_files(files, dataset, frame_axis, per_file=per_file)
    source = open_source(data, dataset, storage_options)
    if not per_file or source.traits.format == "image folder":
        return Operator(source, frame_axis)
    if not isinstance(data, str | os.PathLike):
        raise InputError("per_file is for files; pass a list of arrays to have each be one frame")
    alone = FileSet(name=source.name, locations=[Location.of(data, storage_options)])
    return open_files(alone, dataset, None, per_file=True)


def with_given_steps(
    operator: Operator,
    *,
    frames: Any = None,
    normalize: float | None = None,
    columns: Any = None,
    grey: bool = False,
    bin: int = 1,
    log1p: bool = False,
    top_variable: int | None = None,
) -> Operator:
    """The steps that flags ask for, in the one order in which the commands apply them.

    A cell's total is that of all its genes, so normalising comes before the mask.
    """
    operator = operator.select(frames=frames)
    operator = operator if normalize is None else operator.normalized(normalize)
    operator = operator.select(columns=columns)
    operator = (operator.grey() if grey else operator).binned(bin)
    operator = operator.log1p() if log1p else operator
    return operator if top_variable is None else operator.top_variable(top_variable)


def warn_of_doubts(operator: Operator) -> None:
    for note in operator.notes:
        warn(f"{source_of(operator).name}: {note}", InputWarning)
