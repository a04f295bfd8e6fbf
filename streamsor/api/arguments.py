"""Validation of the arguments that several public calls share."""

import os
from collections.abc import Mapping
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np

from streamsor.common.checks import optional_whole
from streamsor.common.errors import InputError, InputWarning, warn
from streamsor.common.text import parse_size
from streamsor.common.types import DType
from streamsor.engine.runtime.job import Settings
from streamsor.formats.detect import open_source
from streamsor.matrix.operator import Operator

Path: TypeAlias = str | os.PathLike[str]
Size: TypeAlias = int | float | str
StorageOptions: TypeAlias = Mapping[str, Any] | None


def as_operator(
    data: Any, dataset: str | None, frame_axis: int | None, storage_options: StorageOptions = None
) -> Operator:
    """Open `data` and warn of any doubt about it. An operator has warned when it was opened."""
    operator = open_quietly(data, dataset, frame_axis, storage_options)
    if operator is not data:
        warn_of_doubts(operator)
    return operator


def open_quietly(
    data: Any, dataset: str | None, frame_axis: int | None, storage_options: StorageOptions = None
) -> Operator:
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
        warn(f"{operator._view.source.name}: {note}", InputWarning)


def working_dtype(stored: DType, requested: Any = None) -> DType:
    """Single precision where that holds the stored values exactly, and otherwise double."""
    if requested is None:
        single = np.can_cast(stored, np.complex64)
        real = np.dtype(np.float32 if single else np.float64)
    else:
        try:
            real = np.dtype(requested).newbyteorder("=")
        except (TypeError, ValueError):
            real = np.dtype(object)
        if real.name not in ("float32", "float64", "complex64", "complex128"):
            raise InputError(
                f"dtype must be float32, float64, complex64 or complex128, not {requested!r}"
            )
    # For complex data a real dtype sets the precision; it never drops the imaginary part.
    return np.result_type(real, np.complex64) if stored.kind == "c" else real


def settings(
    memory: Size | None = None,
    workers: int | None = None,
    client: Any = None,
    scratch: Path | None = None,
    checkpoint: Path | None = None,
    progress: bool = False,
) -> Settings:
    if not (client is None or isinstance(client, str) or hasattr(client, "scheduler_info")):
        raise InputError("client must be a distributed.Client or a scheduler's address")
    if scratch is not None and checkpoint is not None:
        scratch = None  # a resumed run needs the scratch files too, so they go with the checkpoint
    return Settings(
        memory=None if memory is None else parse_size(memory),
        workers=optional_whole("workers", workers),
        client=client,
        scratch=None if scratch is None else os.path.expanduser(scratch),
        checkpoint=None if checkpoint is None else os.path.expanduser(checkpoint),
        progress=progress,
    )
