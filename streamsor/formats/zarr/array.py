"""One Zarr array as a source.

zarr-python reads the metadata. Chunks are decoded straight into the block's buffer, which
saves the copies and the event loop of its own pipeline. Unknown codecs go through it.
"""

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamsor.common.errors import InputError
from streamsor.common.text import format_shape, printable
from streamsor.common.types import Array, Box, DType, Shape
from streamsor.formats.zarr.bridge import open_array
from streamsor.formats.zarr.shards import ABSENT, Shards
from streamsor.formats.zarr.store import Store
from streamsor.sources import spot_check
from streamsor.sources.chunked import ChunkedSource, Index, Stored
from streamsor.sources.limits import check_limits, chunk_grid, count_unwritten
from streamsor.sources.source import Source, Traits
from streamsor.storage import codecs, ranges
from streamsor.storage.buffers import Buffers
from streamsor.storage.remote.retry import ServerError
from streamsor.storage.remote.web import Span

_MAX_SHARD_CHUNKS = 2**24


@dataclass(frozen=True)
class _Pipeline:
    order: Shape
    stored: DType
    steps: tuple[codecs.Step, ...]


def array_source(array: Any, store: Store, path: str) -> Source:
    name = str(store.location.child(path))
    check_limits(name, array.shape, array.dtype, array.chunks)
    metadata = array.metadata.to_dict()
    sharding = None
    if metadata["zarr_format"] == 2:
        specs = [*(metadata["filters"] or ()), *filter(None, [metadata["compressor"]])]
        names = [spec["id"] for spec in specs]
        order = tuple(range(array.ndim))[:: -1 if metadata["order"] == "F" else 1]
        pipeline = _pipeline(order, np.dtype(metadata["dtype"]), zip(names, specs, strict=True))
    else:
        specs = list(metadata["codecs"])
        if len(specs) == 1 and specs[0]["name"] == "sharding_indexed":
            config = specs[0]["configuration"]
            if sharding := _shards(array, store, config, name):
                specs = list(config["codecs"])
        names = [spec["name"] for spec in specs if spec["name"] != "bytes"]
        pipeline = _v3_pipeline(specs, array.ndim, array.dtype)

    source: Source | None = None
    if pipeline and not metadata.get("storage_transformers"):
        source = _Chunks(array, store, path, pipeline, sharding)
    if source is None or not _agrees(source, array, store, sharding):
        overruled, source = source is not None, _Sliced(array, store, path, sharding)
        source.traits.revision = int(overruled)
    source.traits.files, source.traits.latent = store.location.files, store.location.remote
    shards = [f"in shards of {format_shape(array.shards)}"] if array.shards else []
    source.traits.layout = ", ".join(
        [f"chunks of {format_shape(array.chunks)}", *shards, *map(printable, names)]
    )
    if (keys := store.keys(path)) is not None:
        written = sum(bool(re.fullmatch(r"(c[./])?\d+([./]\d+)*", key)) for key in keys)
        files = array.shards or array.chunks
        unwritten = count_unwritten(name, array.shape, array.dtype, files, written)
        if not sharding:  # a shard's holes show only when it is read
            source.traits.unwritten = unwritten
    return source


def _agrees(source: Source, array: Any, store: Store, shards: Shards | None) -> bool:
    source.traits.latent = store.location.remote
    tables = shards.tables if shards else {}
    with store.remembering():
        agreed = spot_check.agrees(source, array.__getitem__)
    if shards:  # the first pass needs the same indexes
        shards.tables = tables
    return agreed


def _shards(array: Any, store: Store, config: dict[str, Any], name: str) -> Shards | None:
    grid = chunk_grid(array.shards, array.chunks)
    if math.prod(grid) > _MAX_SHARD_CHUNKS:
        raise InputError(
            f"the shards of {name} declare more than the limit of {_MAX_SHARD_CHUNKS} chunks. "
            "Write it again with larger chunks."
        )
    index = _v3_pipeline(config["index_codecs"], array.ndim + 1, np.dtype("u8"))
    if index is None or any(step != "crc32c" for step, _ in index.steps):
        return None
    at_end = config["index_location"] == "end"
    return Shards(
        store, grid=grid, order=index.order, stored=index.stored, steps=index.steps, at_end=at_end
    )


def _key_pattern(array: Any, path: str) -> str:
    """The key of chunk (0, 0, ...) shows the prefix and the separator."""
    first = array.metadata.encode_chunk_key((0,) * array.ndim)
    return (path + "/" if path else "").replace("%", "%%") + first.replace("0", "%d")


def _pipeline(order: Shape, stored: DType, specs: Any) -> _Pipeline | None:
    steps = []
    for name, config in specs:
        name = name.removeprefix("numcodecs.")
        if name in codecs.CHECKSUMS and config.get("location") == "start":
            return None
        if name == "lzma" and config.get("format", 1) == 3:  # raw, with no header to go by
            return None
        steps.append((name, max(1, config.get("elementsize", 4))))
    return _Pipeline(order, stored, tuple(steps)) if codecs.supported(steps) else None


def _v3_pipeline(specs: Sequence[Any], ndim: int, dtype: DType) -> _Pipeline | None:
    order = tuple(range(ndim))
    named = [(spec["name"], spec.get("configuration") or {}) for spec in specs]
    while named and named[0][0] == "transpose":
        order = tuple(order[axis] for axis in named.pop(0)[1]["order"])
    if not named or named[0][0] != "bytes":
        return None
    stored = dtype.newbyteorder(">" if named[0][1].get("endian") == "big" else "<")
    return _pipeline(order, stored, named[1:])


class _Chunks(ChunkedSource):
    def __init__(
        self, array: Any, store: Store, path: str, pipeline: _Pipeline, sharding: Shards | None
    ):
        fill = 0 if array.fill_value is None else array.fill_value
        name = str(store.location.child(path))
        super().__init__(name, array.shape, pipeline.stored, array.chunks, fill)
        self.store, self.path, self.sharding = store, path, sharding
        self.order, self.steps = pipeline.order, pipeline.steps
        self.key = _key_pattern(array, path)
        self.reserve(self.steps)
        self.traits.overhead += (store.parallel - 1) * self.chunk_bytes

    def _places(self, indices: Sequence[Index]) -> Iterator[ranges.Place | None]:
        if (sharding := self.sharding) is None:
            yield from ((self.key % index, None) for index in indices)
            return
        cells = [tuple(zip(*map(divmod, index, sharding.grid), strict=True)) for index in indices]
        keys = {shard: self.key % shard for shard, _ in cells}
        tables: dict[str, Array | None] = {}
        if self.store.parallel > 1 and len(keys) > 1:
            # A wrong index is met again below, where the error can name its chunk.
            with ThreadPoolExecutor(self.store.parallel) as pool, suppress(codecs.WrongSizeError):
                found = pool.map(sharding.table, keys.values())
                tables.update(zip(keys.values(), found, strict=True))
        for shard, inner in cells:
            if (key := keys[shard]) not in tables:
                tables[key] = sharding.table(key)
            if (table := tables[key]) is None or table[inner][0] == ABSENT:
                yield None
            else:
                self.check_stored_size(size := int(table[inner][1]))
                yield key, (int(table[inner][0]), size)

    def fetch(self, indices: Sequence[Index], buffers: Buffers) -> Iterator[Stored]:
        most = codecs.largest_encoding(self.chunk_bytes)

        def get(key: str, span: Span) -> Array | None:
            data = self.store.get(key, span, None if span else most, buffers)
            if span and data is None:
                raise ServerError(
                    f"a shard of {self.name} was removed while it was being read. Wait for its "
                    "writer to finish and open it again, or work on a copy."
                )
            return data

        places = self._places(indices)
        if self.store.parallel == 1:
            found: Iterator[Array | None] = (place and get(*place) for place in places)
        else:
            found = ranges.fetch(get, places, self.chunk_bytes)
        return (None if data is None else (data, self.steps) for data in found)

    def advise(self, box: Box) -> None:
        if self.sharding is None:
            for index, _, _ in self.cover(box):
                self.store.advise(self.key % index)

    def stamp(self) -> str | None:
        return self.store.stamp(self.path)

    def release(self) -> None:
        self.store.release()
        if self.sharding:
            self.sharding.tables = {}


class _Sliced(Source):
    """The fallback: zarr-python's own slicing."""

    def __init__(self, array: Any, store: Store, path: str, sharding: Shards | None):
        name = str(store.location.child(path))
        super().__init__(
            name, array.shape, array.dtype, array.shards or array.chunks, Traits(copies=3.0)
        )
        self.store, self.path, self.sharding = store, path, sharding
        self.key, self.chunks = _key_pattern(array, path), array.chunks
        self.metadata = array.metadata

    def read(self, box: Box, buffers: Buffers) -> Array:
        if self.sharding:
            buffers.unwritten += self._holes(box, self.sharding)
        array = open_array(self.store, self.path, self.metadata)
        values = array[box]
        if not self.sharding:
            buffers.unwritten += len(array.store.absent)
        return values

    def _holes(self, box: Box, sharding: Shards) -> int:
        """The unwritten chunks in `box`. Reading each index here also has it checked."""
        spans = [
            range(part.start // step, -(-part.stop // step))
            for part, step in zip(box, self.chunks, strict=True)
        ]
        axes = [
            [
                (shard, slice(max(span.start - shard * n, 0), min(span.stop - shard * n, n)))
                for shard in range(span.start // n, -(-span.stop // n))
            ]
            for span, n in zip(spans, sharding.grid, strict=True)
        ]
        written = 0
        for cell in itertools.product(*axes):
            shard, inside = zip(*cell, strict=True)
            if (table := sharding.table(self.key % shard)) is not None:
                written += int((table[inside][..., 0] != ABSENT).sum())
        return math.prod(map(len, spans)) - written

    def stamp(self) -> str | None:
        return self.store.stamp(self.path)

    def release(self) -> None:
        self.store.release()
        if self.sharding:
            self.sharding.tables = {}
