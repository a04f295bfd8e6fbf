"""What the methods of both results share: data to go with the result, its budget, and saving."""

import os
from collections.abc import Sequence
from typing import Any

from streamsor.api.arguments import checked_output, checked_settings
from streamsor.api.open import open_quietly, warn_of_doubts
from streamsor.common.errors import InputError
from streamsor.common.text import format_shape
from streamsor.common.types import Path, Size, StorageOptions
from streamsor.engine.runtime.settings import Settings
from streamsor.engine.runtime.start import start
from streamsor.matrix.operator import Operator, source_of
from streamsor.matrix.stack import Stack
from streamsor.results import saving
from streamsor.results.origin import recorded_name
from streamsor.results.outputs.output import Output
from streamsor.results.record import Record, backing_of
from streamsor.storage.location import Location


def open_like(
    record: Record,
    data: Any,
    *,
    dataset: str | None,
    frame_axis: int | None,
    storage_options: StorageOptions,
) -> Operator:
    """Open data whose frames must match the record's, with the record's choices as defaults."""
    same_file = isinstance(data, str | os.PathLike) and str(Location.of(data)) == record.source
    if same_file and dataset is None:
        dataset = record.dataset
    operator = open_quietly(data, dataset, frame_axis, storage_options)
    if operator is not data and frame_axis is None and _takes_frame_axis(record, operator):
        operator = Operator(source_of(operator), record.frame_axis)
    _check_frames(record, operator)
    if operator is not data:
        warn_of_doubts(operator)
    return operator


def _takes_frame_axis(record: Record, operator: Operator) -> bool:
    """Whether data that were opened with no frame axis should use the record's."""
    source = source_of(operator)
    if len(source.shape) != len(record.input_shape):
        return False
    if Stack(shape=source.shape, frame_axis=record.frame_axis).frame_shape != record.frame_shape:
        return False
    # The record's axis fits. If other data name a time axis that fits too, theirs is believed.
    named = source.traits.frame_axis is not None and operator.frame_shape == record.frame_shape
    same_data = recorded_name(source) == record.source and source.shape == record.input_shape
    return same_data or not named


def _check_frames(record: Record, operator: Operator) -> None:
    """Frames must have the same shape, except that a flat row stands for any of its size."""
    given, fitted = operator.frame_shape, record.frame_shape
    flat = min(len(given), len(fitted)) == 1
    if operator.shape[1] == record.shape[1] and (flat or given == fitted):
        return
    source = source_of(operator)
    remedy = "Check the array and its frame axis."
    if source.shape == fitted:
        remedy = "Pass a single frame as frame[None]."
    raise InputError(
        f"{source.name} has rows of {format_shape(given)}, but the result was fitted "
        f"to rows of {format_shape(fitted)}. {remedy}"
    )


def settings_for(
    record: Record,
    *,
    memory: Size | None = None,
    workers: int | None = None,
    scratch: Path | None = None,
    progress: bool = False,
) -> Settings:
    """The default budget is the one that the record was made or loaded with."""
    memory = backing_of(record).memory if memory is None else memory
    return checked_settings(memory=memory, workers=workers, scratch=scratch, progress=progress)


def output_for(
    record: Record,
    operator: Operator | None,
    path: Path | None,
    *,
    overwrite: bool,
    settings: Settings,
) -> Output | None:
    """`checked_output`, with both the record's files and the operator's counted as inputs."""
    inputs = backing_of(record).inputs + (source_of(operator).traits.files if operator else ())
    return checked_output(path, overwrite=overwrite, inputs=inputs, settings=settings)


def save(
    record: Record, path: Path, *, overwrite: bool, parts: Sequence[str] | None = None
) -> None:
    output = Output(path, overwrite=overwrite, inputs=backing_of(record).inputs)
    with start(settings_for(record)) as job:
        saving.save(job, output, record, parts)
