"""Chooses the format for one part, and makes its file appear whole."""

from collections.abc import Callable
from functools import partial

from streamsor.common.errors import InputError
from streamsor.common.text import format_size, printable
from streamsor.common.types import DType, Shape
from streamsor.engine.runtime.job import Job
from streamsor.matrix.framing import Framing
from streamsor.results.exports import npy, table, tiff, video
from streamsor.results.exports.pieces import Maker
from streamsor.results.labelled import Labelled
from streamsor.results.outputs.output import Output

SUFFIXES = {
    ".tif": "tiff",
    ".tiff": "tiff",
    ".mp4": "mp4",
    ".mkv": "mkv",
    ".csv": "csv",
    ".npy": "npy",
}
_NEGLIGIBLE = 2**20  # bytes that no budget is refused for
# Each of these refuses what its format cannot hold, and returns the least memory that it needs.
_CHECKS: dict[str, Callable[[str, Framing, DType], int]] = {
    "tiff": tiff.check,
    "mp4": partial(video.check, "mp4"),
    "mkv": partial(video.check, "mkv"),
    "csv": table.check,
}
# Each of these fills the file at a path, and returns sentences for the user.
_WRITERS: dict[str, Callable[[Maker, Output, str, Labelled], list[str]]] = {
    "tiff": tiff.write,
    "mp4": video.write,
    "mkv": video.write,
    "csv": table.write,
    "npy": npy.write,
}


def check(
    format: str,
    name: str,
    framing_shape: Shape,
    frame_axes: tuple[int, ...],
    dtype: DType,
    *,
    memory: int | None = None,
) -> None:
    """Refuse a part that the format cannot hold, before any work is done.

    `name` is the part's, and the other arguments describe its array. A .npy file holds any.
    With the `memory` budget, frames that are too large for it are refused too.
    """
    if format not in _CHECKS:
        return
    needed = _CHECKS[format](name, Framing(shape=framing_shape, frame_axes=frame_axes), dtype)
    if memory is not None and max(memory, _NEGLIGIBLE) < needed:
        raise InputError(
            f"a memory budget of {format_size(memory)} is too small to write '{printable(name)}' "
            f"as {format.upper()}: it needs at least {format_size(needed)}. Raise --memory "
            "(memory= in Python), or choose an output that ends in .npy."
        )


def export(
    job: Job,
    output: Output,
    part: Labelled,
    *,
    in_order: bool = False,
    verify: Callable[[], None] | None = None,
) -> list[str]:
    """Write the part, and return what the user should know about the file.

    With `in_order`, the frames can only be made one after another. `verify` is called last, and
    can still keep the output from appearing by raising an error.
    """
    values, memory = part.values, job.resources.memory
    check(output.format, part.name, values.shape, part.frame_axes, values.dtype, memory=memory)
    job.runner.drop_buffers()
    maker = Maker(job=job, label=part.name, in_order=in_order)
    with output.staging() as path:
        sentences = _WRITERS[output.format](maker, output, path, part)
        if verify:
            verify()
    return sentences
