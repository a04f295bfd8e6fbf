"""Reads a saved result back as a record."""

import json
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from streamsor.common.errors import InputError
from streamsor.common.lazy_array import LazyArray, settle
from streamsor.common.types import Array, Box, Shape
from streamsor.formats.detect import list_arrays
from streamsor.results.outputs.writer import FORMAT_VERSION
from streamsor.results.record import Backing, Record, scalar_fields
from streamsor.results.robust import RpcaRecord
from streamsor.results.saving import JSON_FIELDS
from streamsor.sources.catalog import Catalog
from streamsor.sources.source import Source
from streamsor.storage.buffers import Buffers
from streamsor.storage.faults import naming
from streamsor.storage.location import Location

R = TypeVar("R", bound=Record)


def read_record(location: Location, kinds: Sequence[type[R]], budget: int) -> R:
    """The record in a file, as whichever of `kinds` it says that it is."""
    catalog = list_arrays(location)
    with naming(str(location)):
        attrs = catalog.attributes()
        kind = _kind(location, attrs, kinds)
        values: dict[str, Any] = {name: attrs.get(name) for name in scalar_fields(kind)}
        values |= {name: json.loads(attrs[name]) for name in JSON_FIELDS if name != "steps"}
        values["steps"] = json.loads(attrs.get("steps", "[]"))
        values["missing_rows"] = attrs.get("missing_rows", 0)
        values["input_shape"] = tuple(attrs["input_shape"])
        (rows, columns), rank = attrs["shape"], attrs["rank"]
        values["s"] = np.asarray(_factor(catalog, "s", (rank,)))
        values["U"] = settle(_factor(catalog, "U", (rows, rank)), budget)
        values["Vt"] = settle(_factor(catalog, "Vt", (rank, columns)), budget)
        # The options say which of these must be there, so one that was lost is noticed.
        for name, option in (("mean", "center"), ("scale", "scale")):
            if values["options"].get(option):
                values[name] = np.asarray(_array(catalog, name, (columns,)))
        if issubclass(kind, RpcaRecord) and "offset" in catalog.entries:
            values["offset"] = np.asarray(_array(catalog, "offset", (columns,)))
        names: list[str] = [name for name in ("sparse", "mask") if name in catalog.entries]
        parts = {name: _array(catalog, name, shape=None) for name in names}
    source = values["source"]
    inputs = (*location.files, *([source] if source and os.path.exists(source) else []))
    return kind(**values, _backing=Backing(memory=budget, inputs=inputs, parts=parts))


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
        f"{location} is not a result of `streamsor svd` or `streamsor rpca`; pass the "
        "output of one of them"
    )


def _factor(catalog: Catalog, name: str, shape: Shape) -> Array | LazyArray:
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
