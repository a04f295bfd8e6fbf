"""All that an operator stands for, and how each lazy step makes a new view from an earlier one."""

import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from streamsor.common.errors import InputError
from streamsor.common.labels import Coordinate, Labels
from streamsor.common.types import Array
from streamsor.matrix.frames.merged import Merged
from streamsor.matrix.frames.picked import Numbers, Picked
from streamsor.matrix.frames.turned import frames_in_front
from streamsor.matrix.framing import Framing
from streamsor.matrix.needs import Need, Ranking
from streamsor.matrix.sparse.picked import picked_rows
from streamsor.matrix.stack import Stack
from streamsor.matrix.stepping import before_logarithm, with_step
from streamsor.matrix.steps.entrywise import EntrywiseStep
from streamsor.matrix.steps.log1p import Log1p
from streamsor.matrix.steps.step import Step
from streamsor.sources.container import Container
from streamsor.sources.source import Source, source_labels
from streamsor.sources.sparse.source import SparseSource
from streamsor.sources.sparse.wrapper import Transposed


@dataclass(frozen=True, kw_only=True)
class View:
    # The engine reads the first two. A source that is made from others has its frames first.
    source: Source
    axis: int
    framing: Framing  # the same array as the user thinks of it
    labels: Callable[[], Labels]  # this reads the labels of the framing's axes
    masked: Array | None = None  # marks the columns that the user has left out
    steps: tuple[dict[str, Any], ...] = ()  # as a result records them
    other_inputs: tuple[str, ...] = ()  # local files beside the source's, such as a mask's
    containers: tuple[Container | None, ...] = ()  # of each source that was opened for it
    needs: tuple[Need, ...] = ()  # `masked` is complete only once their passes have been made

    @classmethod
    def of(cls, source: Source, axes: tuple[int, ...]) -> "View":
        framing, labels = (
            Framing(shape=source.shape, frame_axes=axes),
            partial(source_labels, source),
        )
        made = partial(cls, framing=framing, labels=labels, containers=(source.traits.container,))
        if len(axes) == 1:
            return made(source=source, axis=axes[0])
        return made(source=Merged(frames_in_front(source, axes), len(axes)), axis=0)

    @property
    def stack(self) -> Stack:
        return Stack(shape=self.source.shape, frame_axis=self.axis)

    @property
    def frames(self) -> Source:
        """The source, with its frames along axis 0."""
        if isinstance(self.source, SparseSource) and self.axis:
            return Transposed(self.source)
        return frames_in_front(self.source, [self.axis])

    def frame_labels(self) -> Labels:
        return self.labels().arranged(self.framing.other_axes)

    def picked(self, numbers: Numbers) -> "View":
        """Only these frames. Several frame axes become one, which comes first."""
        framing, rows = self.framing, self.framing.matrix_shape[0]
        if len(numbers) == rows:
            return self
        axis = framing.frame_axes[0] if len(framing.frame_axes) == 1 else 0
        shape = (*framing.frame_shape[:axis], len(numbers), *framing.frame_shape[axis:])
        after = Framing.of(shape, axis)
        frames = self.frames
        source = (
            picked_rows(frames, numbers)
            if isinstance(frames, SparseSource)
            else Picked(frames, numbers)
        )
        if isinstance(numbers, range):
            which: dict[str, Any] = {"range": [numbers.start, numbers[-1] + 1, numbers.step]}
            source.traits.steps += (f"frames {which['range']}",)
        else:
            which = {"numbers": numbers.tolist()}
            source.traits.steps += (f"frames {digest(numbers)}",)
        return replace(
            self,
            source=source,
            axis=0,
            framing=after,
            labels=partial(_picked_labels, self, numbers, after),
            steps=self._recorded({"step": "frames", **which, "of": rows}),
        )

    def only_columns(self, kept: Array) -> "View":
        """`kept` marks the columns to keep. The others are still read, but count for nothing."""
        masked = ~kept if self.masked is None else ~kept | self.masked
        if masked.all():
            raise InputError(
                "the mask keeps no column. It must be true or non-zero in those to keep"
            )
        if not masked.any():
            return self
        steps = self._recorded({"step": "columns", "kept": int((~masked).sum())})
        return replace(self, masked=masked, steps=steps)

    def most_variable(self, count: int) -> "View":
        """Only so many columns, which a pass will choose."""
        ranking = Ranking(
            source=before_logarithm(self.frames, self.masked), masked=self.masked, count=count
        )
        steps = self._recorded({"step": "top_variable", "count": count})
        return replace(self, needs=(*self.needs, ranking), steps=steps)

    @property
    def ranks_columns(self) -> bool:
        return any(isinstance(need, Ranking) for need in self.needs)

    def stepped(self, step: Step) -> "View":
        if self.ranks_columns and not isinstance(step, Log1p):
            raise InputError(
                f"{step.recorded()['step']} mixes columns, so it cannot follow top_variable. "
                "Apply it first."
            )
        source, needs = with_step(self.frames, step)
        framing = self.framing.with_frames_of(source.shape[1:])
        masked = self.masked
        # A column that was left out spoils whatever is made from it.
        if masked is not None and not isinstance(step, EntrywiseStep):
            marks = np.where(masked, np.float32(np.nan), np.float32(1))
            masked = np.isnan(step.apply(marks.reshape(1, *self.framing.frame_shape))).ravel()
            if masked.all():
                raise InputError(f"the mask leaves no whole column after {step!r}; widen the mask")
        return replace(
            self,
            source=source,
            axis=0,
            framing=framing,
            labels=partial(_stepped_labels, self, step, framing),
            masked=masked,
            steps=self._recorded(step.recorded()),
            needs=self.needs + needs,
        )

    def _recorded(self, step: dict[str, Any]) -> tuple[dict[str, Any], ...]:
        """With what the step was applied to, by which new data can be told to need it or not."""
        axis = self.framing.frame_axis
        before = {
            "frame_axis": list(axis) if isinstance(axis, tuple) else axis,
            "frame_shape": list(self.framing.frame_shape),
        }
        return (*self.steps, step | before)


def digest(values: Array) -> str:
    """A few characters by which a checkpoint tells arrays apart."""
    return hashlib.sha256(np.ascontiguousarray(values).tobytes()).hexdigest()[:16]


def flat_labels(view: View, numbers: Numbers | None = None) -> Labels:
    """The labels of these frames or of all, as an array that has one frame axis, at the front."""
    framing, labels = view.framing, view.labels()
    if len(framing.frame_axes) == 1:
        flat = labels.arranged([*framing.frame_axes, *framing.other_axes])
        return flat if numbers is None else flat.taken(0, numbers)
    rows = np.arange(math.prod(framing.rows_shape)) if numbers is None else np.asarray(numbers)
    places = dict(zip(framing.frame_axes, np.unravel_index(rows, framing.rows_shape), strict=True))
    flat = labels.arranged(["", *framing.other_axes])
    along = {
        name: replace(each, axes=(0,), values=each.values[tuple(places[i] for i in each.axes)])
        for name, each in labels.coords.items()
        if each.axes and places.keys() >= set(each.axes)
    }
    return replace(flat, coords={**flat.coords, **along}, frame_rate=None)


def _picked_labels(view: View, numbers: Numbers, after: Framing) -> Labels:
    labels = flat_labels(view, numbers)
    if not labels.along(0) and "frame" not in (*labels.coords, *labels.dims[1:]):
        kept = Coordinate(axes=(0,), values=np.asarray(numbers))  # the frames keep their numbers
        dims = (labels.dims[0] or "frame", *labels.dims[1:])
        labels = replace(labels, dims=dims, coords={**labels.coords, "frame": kept})
    rate = labels.frame_rate
    rate = rate / numbers.step if rate and isinstance(numbers, range) else None
    return replace(labels.arranged(after.places), frame_rate=rate)


def _stepped_labels(view: View, step: Step, after: Framing) -> Labels:
    labels, before = view.labels(), view.framing
    rows = labels.arranged(before.frame_axes)
    frame = step.labels(labels.arranged(before.other_axes), before.frame_shape)
    return rows.beside(frame).arranged(after.places)
