"""Joins views along their frames."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce
from itertools import chain, zip_longest

import numpy as np

from streamsor.common.errors import InputError
from streamsor.common.labels import Labels
from streamsor.matrix.frames.turned import OneFrame
from streamsor.matrix.framing import Framing
from streamsor.matrix.joining import rows
from streamsor.matrix.joining.fitting import Pattern
from streamsor.matrix.joining.part import Part
from streamsor.matrix.needs import Need, RowSums
from streamsor.matrix.sparse.joined import joined_sources
from streamsor.matrix.steps.log1p import Log1p
from streamsor.matrix.steps.recorded import ENTRYWISE, SELECTIONS, step_from
from streamsor.matrix.steps.step import Step
from streamsor.matrix.view import View
from streamsor.sources.source import Source, source_labels


def join(
    name: str, views: Sequence[View], names: Sequence[str], *, by_time: bool
) -> tuple[View, list[str]]:
    """The joined view, and any doubts about it. `names` are those of the views, for messages.

    With `by_time`, views that have times are put in their order.
    """
    pattern, parts = _checked(views, names)
    shared = rows.shared_coordinates(parts)
    if by_time and (time := rows.time_name(shared)):
        order = rows.time_order(shared[time])
        parts = [parts[index] for index in order]
        shared = {key: [each[index] for index in order] for key, each in shared.items()}
    notes = [*pattern.notes, *rows.doubts(parts, shared), _type_note(parts), _mask_note(views)]
    notes += [_steps_note(views), _logged_note(parts)]
    framing = pattern.view.framing
    axis, shape = framing.frame_axes[0], list(framing.shape)
    shape[axis] = sum(view.framing.rows_shape[0] for view in views)
    labels = rows.joined_rows(parts, shared).beside(pattern.labels)
    labels = labels.arranged(framing.places)
    masks = [view.masked for view in views if view.masked is not None]
    view = View(
        source=joined_sources(name, [part.view.frames for part in parts]),
        axis=0,
        framing=replace(framing, shape=tuple(shape)),
        labels=partial(replace, labels),
        masked=reduce(np.logical_or, masks) if masks else None,
        steps=_shared_steps(views),
        other_inputs=tuple(path for view in views for path in view.other_inputs),
        containers=tuple(each for view in views for each in view.containers),
        needs=_joined_needs(views, names),
    )
    return view, list(filter(None, notes))


def as_one_frame(source: Source) -> View:
    framed = OneFrame(source)
    labels = partial(_one_frame_labels, source)
    return View(
        source=framed,
        axis=0,
        framing=Framing.of(framed.shape, 0),
        labels=labels,
        containers=(source.traits.container,),
    )


def _one_frame_labels(source: Source) -> Labels:
    """A coordinate of a single value, such as the time of a field, becomes the frame's."""
    labels = source_labels(source)
    single = {
        name: replace(each, axes=(0,), values=each.values.reshape(1))
        for name, each in labels.coords.items()
        if each.values.size == 1 and (each.holds_dates or not each.axes)
    }
    time = next((name for name, each in single.items() if rows.is_time(name, each)), "")
    dims = tuple("" if name in single else name for name in labels.dims)
    framed = replace(labels, dims=dims).arranged([time, *range(len(dims))])
    return replace(framed, coords={**framed.coords, **single}, frame_rate=None)


def _checked(views: Sequence[View], names: Sequence[str]) -> tuple[Pattern, list[Part]]:
    """This reads each view's labels, and lets go of all that the first has too."""
    pattern, parts = None, []
    for view, name in zip(views, names, strict=True):
        labels, framing = view.labels(), view.framing
        others = labels.arranged([*framing.frame_axes[1:], *framing.other_axes])
        if pattern:
            pattern.admit(name, view, others)
        else:
            pattern = Pattern(name, view, others)
        along = labels.arranged(framing.frame_axes[:1])
        parts.append(Part(name=name, view=view, rows=rows.compact(along)))
    assert pattern is not None
    return pattern, parts


def _shared_steps(views: Sequence[View]) -> tuple[dict[str, object], ...]:
    """The steps that new data would need too. Which frames each part kept is no longer known."""
    if any(_changes(view) != _changes(views[0]) for view in views):
        return ()
    dropped = ("frames", "columns") if _mask_note(views) else ("frames",)
    return tuple(step for step in views[0].steps if step["step"] not in dropped)


def _changes(view: View) -> list[tuple[Step, object]]:
    """The steps that change values, each with the shape of the frames before it."""
    changes = [(step_from(s), s["frame_shape"]) for s in view.steps if s["step"] not in SELECTIONS]
    # A mask changes no logarithm in a column that counts.
    return [(Log1p() if isinstance(step, Log1p) else step, shape) for step, shape in changes]


def _steps_note(views: Sequence[View]) -> str | None:
    """New data that lack any other step are told by their shape, and refused."""
    had = any(step["step"] in ENTRYWISE for view in views for step in view.steps)
    if not had or _shared_steps(views):
        return None
    return (
        "the parts have had different steps, so a result records none of those, and `transform` "
        "will not apply them to new data. Join the parts first, and give the steps to the whole"
    )


def _logged_note(parts: Sequence[Part]) -> str | None:
    sources = {
        part.view.source.traits.logged or any(s["step"] == "log1p" for s in part.view.steps): part
        for part in reversed(parts)
    }
    if len(sources) < 2 or not sources[True].view.source.traits.logged:
        return None
    return (
        f"{sources[True].name} says that it holds logarithms (uns/log1p), but "
        f"{sources[False].name} does not. Check that they hold values of one kind"
    )


def _joined_needs(views: Sequence[View], names: Sequence[str]) -> tuple[Need, ...]:
    """One pass sums the rows of all the parts that need it."""
    each = []
    for view, name in zip(views, names, strict=True):
        if view.ranks_columns:
            raise InputError(
                f"{name} would choose its own most variable columns. Join the parts first, and "
                "apply top_variable to the whole."
            )
        each.append([need.parts for need in view.needs if isinstance(need, RowSums)])
    turns = zip_longest(*each, fillvalue=())
    return tuple(RowSums(parts=tuple(chain.from_iterable(turn))) for turn in turns)


def _mask_note(views: Sequence[View]) -> str | None:
    masks = {None if view.masked is None else view.masked.tobytes() for view in views}
    return "a column that any part's mask leaves out is left out of all" if len(masks) > 1 else None


def _type_note(parts: Sequence[Part]) -> str | None:
    """Floats of any width mean the same, but counts of 8 and of 16 bits seldom do."""
    first = parts[0].view.source.dtype
    odd = [
        part
        for part in parts
        if (own := part.view.source.dtype) != first and not own.kind == first.kind == "f"
    ]
    if not odd:
        return None
    more = f" (and {len(odd) - 1} more)" if len(odd) > 1 else ""
    return (
        f"{odd[0].name}{more} holds {odd[0].view.source.dtype.name}, but {parts[0].name} holds "
        f"{first.name}. The values are used as they are, with no change of scale"
    )
