"""The user's handle on a matrix: a view of a source, and the count of what has been read.

`Operator` is public, so it shows little. The functions below it are how the rest of the package
reaches what it hides.
"""

import math
from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from typing import Any

from streamsor.common.checks import number, whole_number
from streamsor.common.errors import InputError, InputWarning, warn
from streamsor.common.text import count, format_shape, printable
from streamsor.common.types import Array, DType, Shape
from streamsor.matrix.axis_doubts import axis_notes
from streamsor.matrix.column_values import files_named, kept_columns
from streamsor.matrix.frame_axes import FrameAxis, frame_axes
from streamsor.matrix.frames.picked import frame_numbers
from streamsor.matrix.framing import Framing
from streamsor.matrix.needs import Ranking
from streamsor.matrix.sparse.dense import Dense
from streamsor.matrix.stack import Stack
from streamsor.matrix.steps.binned import Binned
from streamsor.matrix.steps.entrywise import EntrywiseStep, packed
from streamsor.matrix.steps.grey import Grey
from streamsor.matrix.steps.log1p import Log1p
from streamsor.matrix.steps.normalized import Normalized
from streamsor.matrix.steps.step import Step
from streamsor.matrix.view import View, digest
from streamsor.sources.source import Source
from streamsor.sources.sparse.source import SparseSource
from streamsor.storage.faults import naming

_LOGGED = (
    "the file says that these values are logarithms already (uns/log1p), and the steps are "
    "applied to them again. Drop the steps, or choose the counts with --dataset (dataset=)"
)


class Operator:
    """A lazy matrix that is read in counted passes. `streamsor.open` makes one.

    Each method returns a new operator and reads nothing. Its passes count on this one too.

    Attributes
    ----------
    shape : (int, int)
        Rows and columns. A stack has one row a frame.
    dtype : numpy.dtype
        The type of the values as they are read.
    frame_shape : tuple of int
        The shape of one row in the array.
    frame_axis : int, or tuple of int
        The array's axis that numbers the rows, or its axes.
    dataset : str or None
        The array's name inside its file.
    passes, bytes_read : int
        Complete reads so far, and the decoded bytes that they delivered.
    notes : list of str
        What a user should know about the input.
    """

    def __init__(self, source: Source, frame_axis: FrameAxis | None = None):
        axes = frame_axes(source, frame_axis)
        self._show(View.of(source, axes), parents=())
        self._stamp = _stamp_now(source)
        self.notes = source_notes(source)
        if frame_axis is None and len(source.shape) > 2:
            self.notes += axis_notes(source, axes[0])

    def _show(self, view: View, *, parents: Sequence["Operator"]) -> None:
        """Stand for this view, of which nothing has been read yet."""
        self._view = view
        self._parents = parents
        self.shape: tuple[int, int] = view.framing.matrix_shape
        self.dtype: DType = view.source.dtype
        self.frame_shape: Shape = view.framing.frame_shape
        self.frame_axis: Any = view.framing.frame_axis
        self.dataset: str | None = view.source.traits.dataset
        self.passes = 0
        self.bytes_read = 0

    def __repr__(self) -> str:
        name = printable(self._view.source.name)
        return f"<streamsor.Operator {name}: {format_shape(self.shape)} {self.dtype.name}>"

    def select(self, frames: Any = None, columns: Any = None) -> "Operator":
        """Keep only some of the frames, or of the columns.

        Parameters
        ----------
        frames : slice, rising numbers, or one boolean a frame
            The others are not read.
        columns : array in the shape of a frame, "FILE[:NAME]", or "NAME"
            True or non-zero where a column is kept. The others come back as NaN, like land. A name
            that is no file's is one in the input itself, such as "var/highly_variable".
        """
        view = self._view
        if frames is not None:
            view = view.picked(frame_numbers(frames, self.shape[0]))
        if columns is not None:
            view = view.only_columns(kept_columns(columns, view))
            view = replace(view, other_inputs=view.other_inputs + files_named(columns))
        return derived(self, view)

    def binned(self, size: int) -> "Operator":
        """Average squares of `size` pixels a side. Pixels that fill no whole square are dropped."""
        size = whole_number("the size of a bin", size)
        return with_steps(self, [Binned(size)] if size > 1 else [])

    def grey(self) -> "Operator":
        """Turn RGB or RGBA frames into their luma. Frames of two axes are grey already."""
        return with_steps(self, [] if len(self.frame_shape) == 2 else [Grey()])

    def normalized(self, total: float) -> "Operator":
        """Multiply each row so that its values add up to `total`. A row of zeros stays as it is.

        Columns that a mask has left out are not counted. Stored as CSC, the sums take a pass.
        """
        total = number("the total of a row", math.nan if total is None else total) or 0
        step = Normalized(total=total, without=packed(self._view.masked))
        return warned(with_steps(self, [step]), since=self)

    def log1p(self) -> "Operator":
        """Take log(1 + x) of each value. A value at or below -1 is refused when it is read."""
        return warned(with_steps(self, [Log1p(without=packed(self._view.masked))]), since=self)

    def top_variable(self, count: int) -> "Operator":
        """Keep the `count` columns that vary most for their mean, as `select` would keep them.

        They are ranked as by scanpy's `highly_variable_genes(flavor="seurat")`, which takes the
        values for logarithms. That takes a pass in each call.
        """
        new = derived(self, self._view.most_variable(whole_number("top_variable", count)))
        if self.dtype.kind in "iu":
            new.notes.append(
                "top_variable takes the values for logarithms, but they are whole numbers. If "
                "they are counts, apply log1p first (--log1p)"
            )
        return warned(new, since=self)


def view_of(operator: Operator) -> View:
    return operator._view


def source_of(operator: Operator) -> Source:
    return operator._view.source


def stack_of(operator: Operator) -> Stack:
    return operator._view.stack


def operator_framing(operator: Operator) -> Framing:
    return operator._view.framing


def step_passes(operator: Operator) -> int:
    """How many passes each call has to make for the steps, before its own."""
    return len(operator._view.needs)


def input_files(operator: Operator) -> tuple[str, ...]:
    """The local files that no output made from this operator may replace."""
    return source_of(operator).traits.files + operator._view.other_inputs


def derived(operator: Operator, view: View) -> Operator:
    # The copy keeps the stamp, because the file's offsets date from when it was first opened.
    new = copy(operator)
    new._show(view, parents=[operator])
    new.notes = list(operator.notes)
    return new


def joined_operator(view: View, notes: list[str], parents: Sequence[Operator] = ()) -> Operator:
    operator = Operator(view.source, 0)
    operator._show(view, parents=parents)
    operator.notes = notes
    return operator


def with_steps(operator: Operator, steps: Sequence[Step]) -> Operator:
    """A new operator whose frames are those of `operator` after `steps`. No values are read."""
    view = operator._view
    for step in steps:
        view = view.stepped(step)
    new = derived(operator, view)
    for_counts = any(isinstance(step, EntrywiseStep) for step in steps)
    if for_counts and view.source.traits.logged and _LOGGED not in new.notes:
        new.notes.append(_LOGGED)
    return new


def warned(operator: Operator, *, since: Operator) -> Operator:
    """`operator`, after a warning for each note that the one it came from lacks."""
    for note in operator.notes[len(since.notes) :]:
        warn(f"{source_of(operator).name}: {note}", InputWarning)
    return operator


def as_dense(operator: Operator) -> Operator:
    view = operator._view
    if not isinstance(view.source, SparseSource):
        return operator
    return derived(operator, replace(view, source=Dense(view.source)))


def beneath(operator: Operator, source: Source, masked: Array | None = None) -> Operator:
    """An operator on what one of the steps reads. Its passes count on `operator`."""
    new = derived(operator, replace(View.of(source, (0,)), masked=masked))
    new._stamp, new.notes = _stamp_now(source), []
    return new


def count_pass(operator: Operator, nbytes: int) -> None:
    """Count a pass on an operator, and on each that it came from. Parts share out the bytes."""
    counted: set[Operator] = set()

    def add(operator: Operator, nbytes: int) -> None:
        operator.passes += operator not in counted
        operator.bytes_read += nbytes
        counted.add(operator)
        rows = sum(parent.shape[0] for parent in operator._parents)
        for parent in operator._parents:
            added = _nbytes(parent) * operator.shape[0]
            add(parent, nbytes * added // (_nbytes(operator) * rows or 1))

    add(operator, nbytes)


def _nbytes(operator: Operator) -> int:
    source = source_of(operator)
    if isinstance(source, SparseSource):
        return source.nbytes
    return math.prod(operator.shape) * operator.dtype.itemsize


def identity(operator: Operator) -> dict[str, object]:
    """What a checkpoint must agree on about the data. The keys are part of its format."""
    view = operator._view
    source = view.source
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
        "columns": _mask_digest(view.masked),
        "top_variable": [
            [need.count, _mask_digest(need.masked), need.source.traits.steps]
            for need in view.needs
            if isinstance(need, Ranking)
        ]
        or None,
    }


def _mask_digest(masked: Array | None) -> str | None:
    return None if masked is None else digest(masked)


def has_stamp(operator: Operator) -> bool:
    """Whether `check_unchanged` can tell a change. If not, only reading the values can."""
    return operator._stamp is not None


def check_unchanged(operator: Operator) -> None:
    """Refuse a file that has changed, since its offsets and shapes were taken on opening."""
    if _stamp_now(source_of(operator)) != operator._stamp:
        raise changed_error(operator)


def changed_error(operator: Operator) -> InputError:
    return InputError(
        f"{source_of(operator).changed_part()} changed while it was being read. Wait for its "
        "writer to finish and open it again, or work on a copy."
    )


def source_notes(source: Source) -> list[str]:
    unwritten = source.traits.unwritten
    return [*source.traits.notes, *([unwritten_note(unwritten)] if unwritten else [])]


def unwritten_note(chunks: int) -> str:
    return f"{count(chunks, 'unwritten chunk')} read as the fill value"


def _stamp_now(source: Source) -> str | None:
    with naming(source.name):
        return source.stamp()
