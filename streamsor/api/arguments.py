"""The arguments that several public calls share: the precision, the resources and the output."""

import os
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import DTypeLike

from streamsor.api.delivery import SUFFIXES
from streamsor.common.checks import optional_whole
from streamsor.common.errors import InputError
from streamsor.common.text import parse_size
from streamsor.common.types import DType, Path, Size
from streamsor.engine.runtime.settings import Settings
from streamsor.results.outputs.output import Output, check_apart

if TYPE_CHECKING:
    from distributed import Client


def working_dtype(stored: DType, requested: DTypeLike | None = None) -> DType:
    """By default, single precision if that holds the stored values exactly, and else double."""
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


def checked_settings(
    *,
    memory: Size | None = None,
    workers: int | None = None,
    client: "Client | str | None" = None,
    scratch: Path | None = None,
    checkpoint: Path | None = None,
    progress: bool = False,
) -> Settings:
    if not (client is None or isinstance(client, str) or hasattr(client, "scheduler_info")):
        raise InputError("client must be a distributed.Client or a scheduler's address")
    if checkpoint is not None:
        scratch = None  # resuming needs the scratch files too, so they go with the checkpoint
    return Settings(
        memory=None if memory is None else parse_size(memory),
        workers=optional_whole("workers", workers),
        client=client,
        scratch=None if scratch is None else os.path.expanduser(scratch),
        checkpoint=None if checkpoint is None else os.path.expanduser(checkpoint),
        progress=progress,
    )


def checked_output(
    path: Path | None, *, overwrite: bool, inputs: tuple[str, ...], settings: Settings
) -> Output | None:
    """Check every place that a call will write to, before it reads anything."""
    output = (
        None if path is None else Output(path, overwrite=overwrite, inputs=inputs, formats=SUFFIXES)
    )
    for role, folder in (("scratch folder", settings.scratch), ("checkpoint", settings.checkpoint)):
        if folder is None:
            continue
        check_apart(folder, role, inputs)
        if output and (os.path.realpath(folder) + os.sep).startswith(output.path + os.sep):
            raise InputError(f"the {role} {folder} lies inside the output; choose another place")
    return output
