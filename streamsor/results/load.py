"""Reads a saved result back."""

import json
import os
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from streamsor.api import arguments as _checks
from streamsor.api.arguments import Path, Size, StorageOptions
from streamsor.common.errors import InputError
from streamsor.common.types import Array, Box
from streamsor.formats.detect import list_arrays
from streamsor.results.base import ARRAY_FIELDS, JSON_FIELDS
from streamsor.results.lazy import LazyArray, settle
from streamsor.results.rpca import RpcaResult
from streamsor.results.svd import SvdResult
from streamsor.results.writer import FORMAT_VERSION
from streamsor.sources.catalog import Catalog
from streamsor.sources.source import Source
from streamsor.storage.buffers import Buffers
from streamsor.storage.faults import naming
from streamsor.storage.location import Location

_KINDS: dict[str, Any] = {"svd": SvdResult, "rpca": RpcaResult}


def load(
    path: Path, *, memory: Size | None = None, storage_options: StorageOptions = None
) -> SvdResult | RpcaResult:
    """Read a result that `svd` or `rpca` saved.

    Arrays too large for `memory` (default: half of what is available) stay in the file, and
    can be sliced.
    """
    budget = _checks.settings(memory).local_resources().memory
    location = Location.of(path, storage_options)
    catalog = list_arrays(location)
    with naming(str(location)):
        attrs = catalog.attributes()
        version, kind = attrs.get("format_version"), _KINDS.get(str(attrs.get("kind")))
        if isinstance(version, int) and version > FORMAT_VERSION:
            raise InputError(
                f"{location} has format version {version}, newer than this streamsor reads "
                f"({FORMAT_VERSION}). Upgrade streamsor."
            )
        if kind is None or not isinstance(version, int):
            raise InputError(
                f"{location} is not a result of `streamsor svd` or `streamsor rpca`; pass the "
                "output of one of them"
            )
        names = {field.name for field in fields(kind) if field.name[0] != "_"}
        values: dict[str, Any] = {name: attrs.get(name) for name in names - set(ARRAY_FIELDS)}
        values |= {name: json.loads(attrs[name]) for name in JSON_FIELDS}
        values["input_shape"] = tuple(attrs["input_shape"])
        (rows, columns), rank = attrs["shape"], attrs["rank"]
        values["s"] = np.asarray(_array(catalog, "s", (rank,)))
        for name, shape in (("U", (rows, rank)), ("Vt", (rank, columns))):
            values[name] = settle(_array(catalog, name, shape), budget)
        for name, option in (("mean", "center"), ("scale", "scale")):
            if values["options"].get(option):
                values[name] = np.asarray(_array(catalog, name, (columns,)))
        if "offset" in names and "offset" in catalog.entries:
            values["offset"] = np.asarray(_array(catalog, "offset", (columns,)))
        for name in {"sparse", "mask"} & catalog.entries.keys():
            values[f"_{name}"] = _array(catalog, name, None)
    source = values["source"]
    inputs = (*location.files, *([source] if source and os.path.exists(source) else []))
    return kind(**values, _memory=budget, _inputs=inputs)


def _array(catalog: Catalog, name: str, shape: tuple[int, ...] | None) -> Any:
    if shape and 0 in shape:  # the factors of rank 0
        return np.empty(shape, catalog.entries[name].description.split()[-1])
    entry = catalog.entries.get(name)
    source = entry.build() if entry and entry.build else None
    if source is None or source.traits.unwritten or shape not in (None, source.shape):
        raise _incomplete(catalog.name, name)
    # A result is only ever replaced whole, so its root is enough to watch.
    root = Location.of(catalog.name)
    root = root.child("zarr.json") if os.path.isdir(root.path) else root
    axis = int(name == "Vt")
    return LazyArray(source.shape, source.dtype, _Stored(source, root, root.stamp()), axis=axis)


def _incomplete(result: str, name: str) -> InputError:
    return InputError(
        f"the result {result} is incomplete: '{name}' is missing or damaged. "
        "Copy it again in full, or compute it again."
    )


@dataclass(frozen=True)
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
