"""What the results of `svd` and `rpca` have in common."""

import json
import os
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, Self

import numpy as np

from streamsor.api import arguments as _checks
from streamsor.api.arguments import Path, Size, StorageOptions
from streamsor.common.errors import InputError
from streamsor.common.text import format_shape
from streamsor.common.types import Array
from streamsor.engine.passes.reader import Reader
from streamsor.engine.runtime.job import Job, Settings, start
from streamsor.engine.runtime.scratch import Scratch
from streamsor.matrix.operator import Operator
from streamsor.matrix.stack import Stack
from streamsor.results import writer
from streamsor.results.target import Target, check_apart
from streamsor.results.writer import Dataset
from streamsor.sources.source import Source
from streamsor.storage.location import Location

ARRAY_FIELDS = ("U", "s", "Vt", "mean", "scale", "offset")
JSON_FIELDS = ("options", "notes")


@dataclass(kw_only=True, eq=False, repr=False)
class Result:
    kind: ClassVar[str]

    U: Any
    s: Array
    Vt: Any
    source: str | None
    dataset: str | None
    input_shape: tuple[int, ...]
    frame_axis: int
    passes: int
    bytes_read: int
    options: dict[str, Any]
    notes: list[str]
    _memory: int = 0  # the budget, which decides what stays on disk
    _inputs: tuple[str, ...] = ()
    _scratch: Scratch | None = field(default=None)

    @property
    def rank(self) -> int:
        return len(self.s)

    @property
    def shape(self) -> tuple[int, int]:
        """The matrix's rows and columns."""
        return self._stack.matrix_shape

    @property
    def frame_shape(self) -> tuple[int, ...]:
        return self._stack.frame_shape

    @property
    def _stack(self) -> Stack:
        return Stack(self.input_shape, self.frame_axis)

    def close(self) -> None:
        """Remove any parts that lie in scratch now, and not when the result is collected."""
        if self._scratch is not None:
            self._scratch.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: object) -> None:
        self.close()

    def plot(self, path: Path, *, frame: int | None = None, overwrite: bool = False) -> None:
        """Draw the result into a PNG, PDF or SVG file. `frame` picks a frame of a split."""
        from streamsor.results.plot import plot

        plot(self, path, frame, overwrite)

    def _scalars(self) -> dict[str, Any]:
        names = [f.name for f in fields(self) if f.name[0] != "_" and f.name not in ARRAY_FIELDS]
        return {name: getattr(self, name) for name in ("shape", "frame_shape", "rank", *names)}

    def _arrays(self) -> dict[str, Any]:
        found = {name: getattr(self, name, None) for name in ARRAY_FIELDS}
        return {name: values for name, values in found.items() if values is not None}

    def _write(self, job: Job, target: Target, arrays: dict[str, Any]) -> None:
        attrs = self._scalars()
        attrs.update({name: json.dumps(attrs[name]) for name in JSON_FIELDS})
        writer.write(job, target, self.kind, {k: Dataset(v) for k, v in arrays.items()}, attrs)

    def _save(self, path: Path, overwrite: bool, arrays: dict[str, Any]) -> None:
        target = Target(path, overwrite, self._inputs)
        with start(self._settings()) as job:
            self._write(job, target, arrays)

    def _settings(self, memory: Size | None = None, **how: Any) -> Settings:
        return _checks.settings(self._memory if memory is None else memory, **how)

    def _missing(self) -> Array | None:
        missing = np.isnan(self.Vt[0]) if self.rank else np.zeros(0, bool)
        return missing if missing.any() else None

    def _open_like(
        self,
        data: Any,
        dataset: str | None,
        frame_axis: int | None,
        storage_options: StorageOptions,
    ) -> Operator:
        """Open data whose frames must match this result's."""
        if isinstance(data, str | os.PathLike) and str(Location.of(data)) == self.source:
            dataset = self.dataset if dataset is None else dataset
        operator = _checks.open_quietly(data, dataset, frame_axis, storage_options)
        source = operator._view.source
        alike = len(source.shape) == len(self.input_shape) and frame_axis is None
        # Where both axes would fit, one that other data names as time outranks this result's.
        named = source.traits.frame_axis is not None and operator.frame_shape == self.frame_shape
        fitted = _recorded_name(source) == self.source and source.shape == self.input_shape
        alike &= fitted or not named
        if alike and Stack(source.shape, self.frame_axis).frame_shape == self.frame_shape:
            operator = data if data is operator else Operator(source, self.frame_axis)
        shapes = operator.frame_shape, self.frame_shape
        if operator.shape[1] != self.shape[1] or (
            min(map(len, shapes)) > 1 and shapes[0] != shapes[1]
        ):
            remedy = "Check the array and its frame axis."
            if source.shape == self.frame_shape:
                remedy = "Pass a single frame as frame[None]."
            raise InputError(
                f"{source.name} has rows of {format_shape(shapes[0])}, but the result was fitted "
                f"to rows of {format_shape(shapes[1])}. {remedy}"
            )
        if operator is not data:
            _checks.warn_of_doubts(operator)
        return operator


def _recorded_name(source: Source) -> str | None:
    return None if source.traits.format in ("array", "Dask") else source.name


def origin(reader: Reader) -> dict[str, Any]:
    """The fields of a result that say where it came from."""
    source = reader.view.source
    return {
        "source": _recorded_name(source),
        "dataset": source.traits.dataset,
        "input_shape": source.shape,
        "frame_axis": reader.operator.frame_axis,
        "passes": reader.passes,
        "bytes_read": reader.bytes_read,
        "notes": reader.notes,
        "_memory": reader.job.resources.memory,
        "_inputs": source.traits.files,
        "_scratch": reader.job.scratch,
    }


def prepare(
    output: Path | None, overwrite: bool, inputs: tuple[str, ...], settings: Settings
) -> Target | None:
    """Check every place that a call will write to, before it reads anything."""
    target = None if output is None else Target(output, overwrite, inputs)
    for role, folder in (("scratch folder", settings.scratch), ("checkpoint", settings.checkpoint)):
        if folder is None:
            continue
        check_apart(folder, role, inputs)
        if target and (os.path.realpath(folder) + os.sep).startswith(target.path + os.sep):
            raise InputError(f"the {role} {folder} lies inside the output; choose another place")
    return target
