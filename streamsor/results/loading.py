"""Reads a saved result back as a record."""

import glob
import json
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np

from streamsor.common.errors import InputError
from streamsor.common.label_text import labels_from_text
from streamsor.common.labels import Labels
from streamsor.common.lazy_array import LazyArray, Sliceable, settle
from streamsor.common.types import Array, Box, Shape, shifted
from streamsor.formats.detect import list_arrays
from streamsor.matrix.framing import Framing
from streamsor.results import annotated
from streamsor.results.outputs.output import OWN_GROUP
from streamsor.results.outputs.writer import FORMAT_VERSION
from streamsor.results.record import Backing, Record, scalar_fields
from streamsor.results.robust import RpcaRecord
from streamsor.results.saving import OWN_LABELS, REQUIRED
from streamsor.results.variables.collection import COLUMN_FIELDS, JSON_FIELDS
from streamsor.sources.attributes import text
from streamsor.sources.catalog import Catalog
from streamsor.sources.source import Source
from streamsor.storage.buffers import Buffers
from streamsor.storage.faults import naming
from streamsor.storage.location import Location

R = TypeVar("R", bound=Record)
_BY_OPTION = {"mean": "center", "scale": "scale"}


def read_record(location: Location, kinds: Sequence[type[R]], budget: int) -> R:
    """The record in a file, as whichever of `kinds` it says that it is."""
    catalog = list_arrays(location)
    with naming(str(location)):
        attrs = {name: _plain(value) for name, value in catalog.attributes().items()}
        kind = _kind(location, attrs, kinds)
        values = _scalars(kind, attrs)
        framing = Framing.of(values["input_shape"], values["frame_axis"])
        wanted = set(attrs.get(REQUIRED, "").split())
        layout = _Annotated if catalog.format == "AnnData" else _Arrays
        arrays = layout(catalog=catalog, framing=framing, rank=attrs["rank"], required=wanted)
        values["s"] = np.asarray(arrays.singular_values())
        values["U"] = settle(arrays.left(), budget)
        values["Vt"] = settle(arrays.right(), budget)
        # The attributes say which of the others must be there, so one that was lost is noticed.
        wanted |= {name for name, option in _BY_OPTION.items() if values["options"].get(option)}
        if issubclass(kind, RpcaRecord) and "offset" in catalog.entries:
            wanted.add("offset")  # the first release did not list it
        values |= {name: arrays.columns(name) for name in COLUMN_FIELDS if name in wanted}
        labels = arrays.labels() if "labels" in wanted else None
        names: list[str] = [name for name in ("sparse", "mask") if name in catalog.entries]
        parts = {name: arrays.part(name) for name in names}
    source = values["source"]
    sources = [] if not source else [source] if os.path.exists(source) else glob.glob(source)
    inputs = (*location.files, *sources)
    backing = Backing(memory=budget, inputs=inputs, parts=parts, labels=labels)
    return kind(**values, _backing=backing)


def _plain(value: Any) -> Any:
    """NetCDF's text is read as bytes."""
    return text(value) if isinstance(value, bytes) else value


def _scalars(kind: type[Record], attrs: dict[str, Any]) -> dict[str, Any]:
    attrs = {"steps": "[]", "missing_rows": 0, **attrs}
    values: dict[str, Any] = {name: attrs.get(name) for name in scalar_fields(kind)}
    values |= {name: json.loads(attrs[name]) for name in JSON_FIELDS}
    values["input_shape"] = tuple(attrs["input_shape"])
    if isinstance(values["frame_axis"], list):
        values["frame_axis"] = tuple(values["frame_axis"])
    if values["converged"] is not None:
        values["converged"] = bool(values["converged"])  # NetCDF holds it as a number
    return values


def _kind(location: Location, attrs: dict[str, Any], kinds: Sequence[type[R]]) -> type[R]:
    version = attrs.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(
            f"{location} has format version {version}, newer than this streamsor reads "
            f"({FORMAT_VERSION}). Upgrade streamsor."
        )
    for kind in kinds:
        if kind.kind == str(attrs.get("kind")) and isinstance(version, int):
            return kind
    raise InputError(
        f"{location} is not a result of `streamsor svd`, `pca`, `rpca` or `background`; pass the "
        "output of one of them, as it was written"
    )


@dataclass(frozen=True, kw_only=True)
class _Arrays:
    """Finds a result's arrays, in whichever way `saving.py` laid them out."""

    catalog: Catalog
    framing: Framing
    rank: int
    required: set[str]

    @property
    def _is_netcdf(self) -> bool:
        return self.catalog.format == "NetCDF-4"

    def singular_values(self) -> Sliceable:
        return _factor(self.catalog, "singular_values" if self._is_netcdf else "s", (self.rank,))

    def left(self) -> Sliceable:
        name = f"{OWN_GROUP}/U" if self._is_netcdf else "U"
        return _factor(self.catalog, name, (self.framing.matrix_shape[0], self.rank))

    def right(self) -> Sliceable:
        shape = (self.rank, self.framing.matrix_shape[1])
        if not self._is_netcdf:
            return _factor(self.catalog, "Vt", shape)
        frames = _factor(self.catalog, "components", (self.rank, *self.framing.frame_shape))
        return LazyArray(shape, frames.dtype, partial(_flattened, frames), axis=1)

    def columns(self, name: str) -> Array:
        shape = self.framing.frame_shape if self._is_netcdf else self.framing.matrix_shape[1:]
        return np.asarray(_array(self.catalog, name, shape)).reshape(-1)

    def part(self, name: str) -> LazyArray:
        stored = _array(self.catalog, name, shape=None)
        if name == "mask" and self._is_netcdf:
            return LazyArray(stored.shape, np.dtype(bool), partial(_truths, stored))
        return stored

    def labels(self) -> Labels:
        places = {"HDF5": "labels", "AnnData": f"{annotated.OWN}/labels"}
        name = places.get(self.catalog.format, OWN_LABELS)
        stored = _array(self.catalog, name, shape=None)
        try:
            return labels_from_text(str(np.asarray(stored).data, "utf-8"), self.framing.shape)
        except ValueError as error:
            raise _incomplete(self.catalog.name, name) from error


class _Annotated(_Arrays):
    """Finds the arrays where `annotated.py` put them."""

    def singular_values(self) -> Sliceable:
        return _factor(self.catalog, f"{annotated.OWN}/s", (self.rank,))

    def left(self) -> Sliceable:
        rows, s = self.framing.matrix_shape[0], np.asarray(self.singular_values())
        scores = _factor(self.catalog, annotated.SCORES, (rows, self.rank))
        first = annotated.divisible(s, scores.dtype)
        last = None
        if first < self.rank:
            name = f"{annotated.OWN}/{annotated.LAST_OF_U}"
            last = _array(self.catalog, name, (rows, self.rank - first))
        return LazyArray(scores.shape, scores.dtype, partial(_divided, scores, s[:first], last))

    def right(self) -> Sliceable:
        shape = (self.rank, self.framing.matrix_shape[1])
        loadings = _factor(self.catalog, annotated.LOADINGS, shape[::-1])
        left_out = np.zeros(shape[1], bool)
        if annotated.LEFT_OUT in self.required:
            left_out = self.columns(annotated.LEFT_OUT).astype(bool)
        return LazyArray(shape, loadings.dtype, partial(_components, loadings, left_out), axis=1)

    def columns(self, name: str) -> Array:
        return super().columns(f"{annotated.OWN}/{name}")


def _divided(scores: Sliceable, s: Array, last: Sliceable | None, box: Box) -> Array:
    """Any part of U. The values `s` are those of its first columns, and the `last` are stored."""
    rows, columns = box
    values = (scores[rows, : len(s)] / s).astype(scores.dtype, copy=False)
    return (values if last is None else np.hstack([values, last[rows]]))[:, columns]


def _components(loadings: Sliceable, left_out: Array, box: Box) -> Array:
    values = np.array(loadings[box[::-1]].T, order="C")
    values[:, left_out[box[1]]] = np.nan
    return values


def _flattened(frames: Sliceable, box: Box) -> Array:
    """Any part of the matrix that has these frames as its rows."""
    rows, columns = box
    # Only a range on a frame's slowest axis is a range of columns, so the rest is cut afterwards.
    slowest = next((axis for axis in range(1, frames.ndim) if frames.shape[axis] > 1), 1)
    each = math.prod(frames.shape[slowest + 1 :])
    indices = slice(columns.start // each, -(-columns.stop // each))
    values = frames[(rows, *[slice(None)] * (slowest - 1), indices)]
    return values.reshape(len(values), -1)[:, shifted(columns, indices.start * each)]


def _truths(stored: LazyArray, box: Box) -> Array:
    return np.not_equal(stored[box], 0)


def _factor(catalog: Catalog, name: str, shape: Shape) -> Sliceable:
    if 0 in shape:  # no source can be empty, so a factor of rank 0 takes its type from the listing
        return np.empty(shape, catalog.entries[name].description.split()[-1])
    return _array(catalog, name, shape)


def _array(catalog: Catalog, name: str, shape: Shape | None) -> LazyArray:
    entry = catalog.entries.get(name)
    source = entry.build() if entry and entry.build else None
    if source is None or source.traits.unwritten or shape not in (None, source.shape):
        raise _incomplete(catalog.name, name)
    # A result is only ever replaced whole, so its root is enough to watch.
    root = Location.of(catalog.name)
    root = root.child("zarr.json") if os.path.isdir(root.path) else root
    stored = _Stored(source=source, root=root, stamp=root.stamp())
    return LazyArray(source.shape, source.dtype, stored, axis=1 if name == "Vt" else 0)


def _incomplete(result: str, name: str) -> InputError:
    return InputError(
        f"the result {result} is incomplete: '{name}' is missing or damaged. "
        "Copy it again in full, or compute it again."
    )


@dataclass(frozen=True, kw_only=True)
class _Stored:
    source: Source
    root: Location
    stamp: str | None

    def __call__(self, box: Box) -> Array:
        with naming(self.source.name):
            if self.root.stamp() != self.stamp:
                raise InputError(
                    f"{self.source.name} has changed since it was loaded; load it again"
                )
            values = self.source.read(box, buffers := Buffers())
        if buffers.unwritten:  # a server cannot list its chunks, so only reading shows a gap
            raise _incomplete(str(self.root), self.source.name.rpartition("/")[2])
        return values.astype(self.source.dtype, copy=False)
