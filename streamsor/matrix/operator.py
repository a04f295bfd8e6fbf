"""The public handle on a matrix: its shape, and the count of what has been read."""

import math

from streamsor.common.errors import InputError
from streamsor.common.text import count, format_shape, printable
from streamsor.common.types import DType, Shape
from streamsor.engine.blocks.view import View
from streamsor.sources.source import Source
from streamsor.storage.faults import naming

_SMALLEST_PICTURE = 8
_ASPECTS = ((4, 3), (3, 2), (16, 9), (16, 10), (5, 4))


class Operator:
    """A lazy matrix that is read in counted passes. `streamsor.open` makes one.

    Attributes
    ----------
    shape : (int, int)
        Rows and columns. A stack has one row a frame.
    dtype : numpy.dtype
        The type of the values as they are read.
    frame_shape : tuple of int
        The shape of one row in the array.
    frame_axis : int
        The array's axis that numbers the rows.
    dataset : str or None
        The array's name inside its file.
    passes, bytes_read : int
        Complete reads so far, and the decoded bytes that they delivered.
    notes : list of str
        What a user should know about the input.
    """

    def __init__(self, source: Source, frame_axis: int | None = None):
        ndim = len(source.shape)
        axis = (source.traits.frame_axis or 0) if frame_axis is None else frame_axis
        if not -ndim <= axis < ndim:
            raise InputError(
                f"the frame axis is {axis}, but {source.name} has {ndim} axes "
                f"({format_shape(source.shape)}); give one from 0 to {ndim - 1}"
            )
        self._view = View.favoured(source, axis % ndim)
        self.shape: tuple[int, int] = self._view.stack.matrix_shape
        self.dtype: DType = source.dtype
        self.frame_shape: Shape = self._view.stack.frame_shape
        self.frame_axis: int = axis % ndim
        self.dataset: str | None = source.traits.dataset
        self.passes = 0
        self.bytes_read = 0
        self._stamp = self._current_stamp()
        self.notes = list(source.traits.notes)
        if source.traits.unwritten:
            self.notes.append(unwritten_note(source.traits.unwritten))
        if frame_axis is None and ndim > 2:
            self.notes += _axis_notes(source, axis)

    def _current_stamp(self) -> str | None:
        with naming(self._view.source.name):
            return self._view.source.stamp()

    def _check_unchanged(self) -> None:
        """Offsets and shapes were taken when the file was opened, and hold only for that file."""
        if self._current_stamp() != self._stamp:
            raise self._changed()

    def _changed(self) -> InputError:
        return InputError(
            f"{self._view.source.name} changed while it was being read. Wait for its writer to "
            "finish and open it again, or work on a copy."
        )

    def __repr__(self) -> str:
        name = printable(self._view.source.name)
        return f"<streamsor.Operator {name}: {format_shape(self.shape)} {self.dtype.name}>"


def source_of(operator: Operator) -> Source:
    return operator._view.source


def unwritten_note(chunks: int) -> str:
    return f"{count(chunks, 'unwritten chunk')} read as the fill value"


def _axis_notes(source: Source, axis: int) -> list[str]:
    shape = source.shape
    option = "--frame-axis (frame_axis= in Python)"
    if shape[axis] == 1 and math.prod(shape) > 1:
        longer = ", ".join(f"axis {i} has {n}" for i, n in enumerate(shape) if n > 1)
        return [
            f"there is only one time point (axis {axis}), so the matrix has one row. "
            f"Pick another frame axis with {option}: {longer}"
        ]
    if source.traits.frame_axis is None and _time_looks_last(source):
        return [
            f"the shape {format_shape(shape)} suggests that time is last, but frames are taken "
            f"along axis 0. If time is last, pass --frame-axis {len(shape) - 1} "
            f"(frame_axis={len(shape) - 1} in Python)"
        ]
    return []


def _time_looks_last(source: Source) -> bool:
    """The first two axes look like a picture's, and the last two do not."""
    shape = source.shape
    if source.traits.format.startswith("MATLAB"):  # where that is the custom
        return True
    if len(shape) > 3 and shape[-1] <= 4:  # colour
        return False
    first, last = shape[:2], shape[-2:]
    if min(first) < _SMALLEST_PICTURE:
        return False
    usual_end = 0.7 <= last[1] / last[0] <= 2
    if len(shape) > 3 and usual_end and min(last) > max(first):  # planes or channels in time
        return False
    if first[0] == first[1] != shape[-1]:
        return True
    if _has_common_aspect(last) and not _has_common_aspect(first):
        return False
    return 0.5 <= first[1] / first[0] <= 2 and not usual_end


def _has_common_aspect(sides: Shape) -> bool:
    """Whether a camera's frame or a global grid has these sides, either way up."""
    short, long = sorted(sides)
    # A grid may hold both poles, or one meridian twice.
    return any(long * b == short * a for a, b in _ASPECTS) or abs(long - 2 * short) <= 2
