"""Opens data to go with a result: by the result's choices, and after the result's steps."""

import os
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from streamsor.api.open import open_quietly, warn_of_doubts
from streamsor.common.errors import InputError, InputWarning, warn
from streamsor.common.labels import Labels
from streamsor.common.text import format_shape, printable
from streamsor.common.types import StorageOptions
from streamsor.formats.detect import source_at
from streamsor.formats.labels.anndata import annotated_axes
from streamsor.formats.objects.annotated import is_annotated
from streamsor.formats.several.file_set import FileSet
from streamsor.formats.several.finding import several_files
from streamsor.matrix.frame_axes import FrameAxis
from streamsor.matrix.grids import grid_difference, units_difference
from streamsor.matrix.needs import Ranking
from streamsor.matrix.operator import (
    Operator,
    derived,
    operator_framing,
    source_of,
    view_of,
    warned,
    with_steps,
)
from streamsor.matrix.steps.recorded import ENTRYWISE, SELECTIONS, step_from
from streamsor.results.origin import recorded_name
from streamsor.results.record import Record, backing_of, framing_of
from streamsor.storage.location import Location


def open_like(
    record: Record,
    data: Any,
    *,
    dataset: str | None,
    frame_axis: FrameAxis | None,
    storage_options: StorageOptions,
) -> Operator:
    """Open data whose frames must match the record's, once the record's steps have been applied."""
    opened = open_for(
        record, data, dataset=dataset, frame_axis=frame_axis, storage_options=storage_options
    )
    operator = _after_steps(record, opened)
    _check_frames(record, operator)
    fitted = record.dataset or "X"
    if dataset is None and operator.dataset == "X" != fitted and any(annotated_axes(fitted, 2)[1]):
        warn(
            f"the fit was made from '{printable(fitted)}', but 'X' of {source_of(operator).name} "
            "is used. If that holds other values, name the array with --dataset (dataset=)",
            InputWarning,
        )
    if opened is data:
        return warned(operator, since=opened)
    warn_of_doubts(operator)
    return operator


def open_for(
    record: Record,
    data: Any,
    *,
    dataset: str | None,
    frame_axis: FrameAxis | None,
    storage_options: StorageOptions,
    per_file: bool = False,
) -> Operator:
    """Open data with the record's choices as the defaults. No step is applied yet."""
    is_path = isinstance(data, str | os.PathLike)
    several = several_files(data, storage_options)
    name = several.name if several else str(Location.of(data)) if is_path else None
    how = several, frame_axis, storage_options, per_file
    if dataset is None and name and name == record.source and not several:
        dataset = record.dataset
    if dataset is not None or not record.dataset or not (name or is_annotated(data)):
        return _opened(record, data, dataset, *how)
    # The fit's array comes first, since another layer of one shape would give plausible nonsense.
    same = None
    with suppress(InputError):
        if _fits(record, same := _opened(record, data, record.dataset, *how), flat=True):
            return same
    try:
        return _opened(record, data, None, *how)
    except InputError:
        if same is None:
            raise
        return same  # its shape is what the caller will refuse


def _opened(
    record: Record,
    data: Any,
    dataset: str | None,
    several: FileSet | None,
    frame_axis: FrameAxis | None,
    storage_options: StorageOptions,
    per_file: bool,
) -> Operator:
    if isinstance(data, Operator) or frame_axis is not None or per_file:
        return open_quietly(data, dataset, frame_axis, storage_options, per_file=per_file)
    axis = record.steps[0]["frame_axis"] if record.steps else record.frame_axis
    if several:
        ways: list[dict[str, Any]] = [{"frame_axis": axis}, {}, {"per_file": True}]
        if several.name != record.source and _names_time(several, dataset):
            ways[:2] = ways[1::-1]  # the files' own time axis is believed first
        return _first_that_fits(record, data, dataset, storage_options, ways)
    operator = open_quietly(data, dataset, None, storage_options)
    source = source_of(operator)
    with suppress(InputError):  # the data may not have that axis
        if _fits(record, other := Operator(source, axis), flat=False):
            # If other data name a time axis that fits too, theirs is believed.
            named = source.traits.frame_axis is not None and _fits(record, operator, flat=False)
            return operator if named and not _is_same(record, other) else other
    return operator


def _names_time(files: FileSet, dataset: str | None) -> bool:
    with suppress(InputError):  # opening them all says what is wrong
        return source_at(files.locations[0], dataset).traits.frame_axis is not None
    return True


def _first_that_fits(
    record: Record,
    data: Any,
    dataset: str | None,
    storage_options: StorageOptions,
    ways: list[dict[str, Any]],
) -> Operator:
    """Several files are opened anew for each way of finding their frames."""
    outcomes: list[Operator | InputError] = []
    for way in ways:
        try:
            operator = open_quietly(data, dataset, storage_options=storage_options, **way)
        except InputError as error:
            outcomes.append(error)
            continue
        if _fits(record, operator, flat=False):
            return operator
        outcomes.append(operator)
    if isinstance(outcomes[0], InputError):
        raise outcomes[0]
    return outcomes[0]


def _is_same(record: Record, operator: Operator) -> bool:
    same_name = recorded_name(source_of(operator)) == record.source
    return same_name and _rows_before(record) == operator.shape[0]


def _rows_before(record: Record) -> int:
    return next((step["of"] for step in record.steps if step["step"] == "frames"), record.shape[0])


def _after_steps(record: Record, operator: Operator) -> Operator:
    """A step is left out if the frames have had it, here or before they were stored.

    A step that keeps their shape can be told only from the operator's own list of steps.
    """
    view = view_of(operator)
    own = [step for step in view.steps if step["step"] in ENTRYWISE]
    if view.ranks_columns and any(step["step"] == "top_variable" for step in record.steps):
        needs = tuple(need for need in view.needs if not isinstance(need, Ranking))
        operator = derived(operator, replace(view, needs=needs))  # the fit's columns hold
    for step in record.steps:
        name = step["step"]
        if name in ENTRYWISE and (had := [each for each in own if each["step"] == name]):
            # Earlier steps may stand for what the fit's data had had before they were stored.
            earlier, own = own[: own.index(had[0])], own[own.index(had[0]) + 1 :]
            swapped = {each["step"] for each in earlier} & {each["step"] for each in record.steps}
            if swapped or (name == "normalized" and step_from(had[0]) != step_from(step)):
                raise _other_steps(record, operator)
        elif name not in SELECTIONS and list(operator.frame_shape) == step["frame_shape"]:
            if own and _has_entrywise(record):  # it would come too late
                raise _other_steps(record, operator)
            operator = with_steps(operator, [step_from(step)])
    if own and _has_entrywise(record):
        raise _other_steps(record, operator)
    return operator


def _has_entrywise(record: Record) -> bool:
    return any(step["step"] in ENTRYWISE for step in record.steps)


def _other_steps(record: Record, operator: Operator) -> InputError:
    def listed(steps: Iterable[dict[str, Any]]) -> str:
        return ", ".join(
            step["step"]
            + (f"({step['total']:g})" if "total" in step else "")
            + " after a mask" * bool("total" in step and step["without"])
            for step in steps
            if step["step"] not in SELECTIONS
        )

    return InputError(
        f"{source_of(operator).name} has been given the steps {listed(view_of(operator).steps)}, "
        f"but the fit had {printable(listed(record.steps))}. Pass it without steps: those of the "
        "fit are applied to it."
    )


def same_frames(record: Record, operator: Operator) -> Operator:
    """The frames that were factored, if `operator` has all those that they were selected from."""
    for step in record.steps:
        if step["step"] == "frames" and operator.shape[0] == step["of"]:
            frames = slice(*step["range"]) if "range" in step else np.array(step["numbers"])
            operator = operator.select(frames=frames)
    return operator


def _fits(record: Record, operator: Operator, *, flat: bool) -> bool:
    """With `flat`, a flat row stands for any frame of its size."""
    given, fitted = _after_steps(record, operator).frame_shape, record.frame_shape
    if flat and min(len(given), len(fitted)) == 1:
        return bool(np.prod(given) == np.prod(fitted))
    return given == fitted


def _check_frames(record: Record, operator: Operator) -> None:
    name = source_of(operator).name
    if _fits(record, operator, flat=True):
        if (labels := backing_of(record).labels) and operator.frame_shape == record.frame_shape:
            fitted = labels.arranged(framing_of(record).other_axes)
            _check_labels(name, view_of(operator).frame_labels(), fitted)
        return
    shapes = [record.frame_shape, *(tuple(step["frame_shape"]) for step in record.steps[:1])]
    remedy = "Check the array and its frame axis."
    if operator_framing(operator).shape in shapes:
        remedy = "Pass a single frame as frame[None]."
    before = f" ({format_shape(shapes[-1])} before its steps)" if shapes[-1] != shapes[0] else ""
    raise InputError(
        f"{name} has rows of {format_shape(operator.frame_shape)}, but the result was fitted "
        f"to rows of {format_shape(record.frame_shape)}{before}. {remedy}"
    )


def _check_labels(name: str, labels: Labels, fitted: Labels) -> None:
    """Another grid is not refused, since applying one region's modes to another can be meant."""
    if not (difference := grid_difference(labels, fitted) or units_difference(labels, fitted)):
        return
    words = f"{name} {difference.own}, but the data of the fit {difference.other}"
    if difference.reordered:
        raise InputError(f"{words}. Put it in the order of the fit first.")
    warn(f"{words}. Its columns are taken for the fit's, by position", InputWarning)
