"""The user's handle on a matrix: a source, its frame axis, and the count of what has been read.

`Operator` is public, so it shows little. The functions below it are how the rest of the package
reaches what it hides.
"""

from collections.abc import Sequence
from copy import copy

from streamsor.common.errors import InputError
from streamsor.common.text import count, format_shape, printable
from streamsor.common.types import DType, Shape
from streamsor.matrix.axis_doubts import axis_notes
from streamsor.matrix.framing import Framing
from streamsor.matrix.stack import Stack
from streamsor.matrix.steps.step import Step
from streamsor.matrix.steps.stepped import Stepped
from streamsor.sources.source import Source
from streamsor.storage.faults import naming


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
        self._show(source, axis % ndim)
        self._stamp = _stamp_now(source)
        self.notes = list(source.traits.notes)
        if source.traits.unwritten:
            self.notes.append(unwritten_note(source.traits.unwritten))
        if frame_axis is None and ndim > 2:
            self.notes += axis_notes(source, axis)

    def _show(self, source: Source, frame_axis: int) -> None:
        """Stand for this source, of which nothing has been read yet."""
        self._source = source
        self._stack = Stack(shape=source.shape, frame_axis=frame_axis)
        self.shape: tuple[int, int] = self._stack.matrix_shape
        self.dtype: DType = source.dtype
        self.frame_shape: Shape = self._stack.frame_shape
        self.frame_axis = frame_axis
        self.dataset: str | None = source.traits.dataset
        self.passes = 0
        self.bytes_read = 0

    def __repr__(self) -> str:
        name = printable(self._source.name)
        return f"<streamsor.Operator {name}: {format_shape(self.shape)} {self.dtype.name}>"


def source_of(operator: Operator) -> Source:
    return operator._source


def stack_of(operator: Operator) -> Stack:
    return operator._stack


def operator_framing(operator: Operator) -> Framing:
    return Framing.of(operator._stack.shape, operator._stack.frame_axis)


def with_steps(operator: Operator, steps: Sequence[Step]) -> Operator:
    """A new operator whose frames are those of `operator` after `steps`. No values are read."""
    # The copy keeps the stamp, because the file's offsets date from when it was first opened.
    stepped = copy(operator)
    stepped._show(Stepped(operator._source, operator.frame_axis, steps), frame_axis=0)
    stepped.notes = list(operator.notes)
    return stepped


def identity(operator: Operator) -> dict[str, object]:
    """What a checkpoint must agree on about the data. The keys are part of its format."""
    source = operator._source
    return {
        "stamp": operator._stamp,
        "source": source.name,
        "dataset": source.traits.dataset,
        "shape": source.shape,
        "stored dtype": source.dtype.str,
        "chunks": source.grain,
        "frame_axis": operator.frame_axis,
        # A checkpoint that lacks a key counts as holding None, so the usual case is None here.
        "revision": source.traits.revision or None,
        "steps": source.traits.steps or None,
    }


def has_stamp(operator: Operator) -> bool:
    """Whether `check_unchanged` can tell a change. If not, only reading the values can."""
    return operator._stamp is not None


def check_unchanged(operator: Operator) -> None:
    """Refuse a file that has changed, since its offsets and shapes were taken on opening."""
    if _stamp_now(operator._source) != operator._stamp:
        raise changed_error(operator)


def changed_error(operator: Operator) -> InputError:
    return InputError(
        f"{operator._source.name} changed while it was being read. Wait for its writer to "
        "finish and open it again, or work on a copy."
    )


def unwritten_note(chunks: int) -> str:
    return f"{count(chunks, 'unwritten chunk')} read as the fill value"


def _stamp_now(source: Source) -> str | None:
    with naming(source.name):
        return source.stamp()
