"""Builds the source for one Zarr array, which decodes its chunks itself where it can.

zarr-python parses the metadata. Chunks are decoded straight into the band's buffer, which saves
that library's copies and its event loop. A few chunks are first compared with what it reads.
"""

import re
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import zarr

from streamsor.common.text import format_shape, printable
from streamsor.common.types import Array, Box
from streamsor.formats.zarr.encoding import Json, Pipeline, key_pattern, pipeline_of, v3_pipeline
from streamsor.formats.zarr.shards import ABSENT, Shards, shards_of
from streamsor.formats.zarr.sliced import Sliced
from streamsor.formats.zarr.store import Store
from streamsor.sources import spot_check
from streamsor.sources.chunked import ChunkedSource, Index, Stored
from streamsor.sources.limits import check_limits, count_unwritten
from streamsor.sources.source import Source
from streamsor.storage import codecs, ranges
from streamsor.storage.buffers import Buffers
from streamsor.storage.remote.retry import ServerError
from streamsor.storage.remote.web import Span

_CHUNK_KEY = re.compile(r"(c[./])?\d+([./]\d+)*")  # such as "c/0/1" or "0.1"


class _Encoding(NamedTuple):
    codec_names: list[str]  # as the user is shown them
    pipeline: Pipeline | None  # None if only zarr-python can decode the chunks
    shards: Shards | None = None  # None if there are none, or only zarr-python can index them


def array_source(array: zarr.Array, store: Store, path: str) -> Source:
    """The stored numbers of `array`, which lies at `path` in `store`."""
    name = str(store.location.child(path))
    check_limits(name, array.shape, array.dtype, array.chunks)
    metadata = array.metadata.to_dict()
    if metadata["zarr_format"] == 2:
        encoding = _v2_encoding(array, metadata)
    else:
        encoding = _v3_encoding(array, metadata, store, name)

    source: Source
    if encoding.pipeline and not metadata.get("storage_transformers"):
        source = _Chunks(array, store, path, encoding.pipeline, encoding.shards)
        if not _agrees(source, array, store, encoding.shards):
            source = Sliced(array, store, path, encoding.shards)
            source.traits.revision = 1  # an earlier release decoded it without this check
    else:
        source = Sliced(array, store, path, encoding.shards)

    layout = [f"chunks of {format_shape(array.chunks)}"]
    if array.shards:
        layout.append(f"in shards of {format_shape(array.shards)}")
    source.traits.layout = ", ".join([*layout, *map(printable, encoding.codec_names)])
    if (keys := store.keys(path)) is not None:
        written = sum(bool(_CHUNK_KEY.fullmatch(key)) for key in keys)
        per_key = array.shards or array.chunks
        # This also refuses a huge array that was hardly written at all, sharded or not.
        unwritten = count_unwritten(name, array.shape, array.dtype, per_key, written)
        if not encoding.shards:  # the unwritten chunks of a shard show only when it is read
            source.traits.unwritten = unwritten
    return source


def _v2_encoding(array: zarr.Array, metadata: Json) -> _Encoding:
    specs = list(metadata["filters"] or ())
    if metadata["compressor"]:
        specs.append(metadata["compressor"])
    names = [spec["id"] for spec in specs]
    axes = tuple(range(array.ndim))
    order = axes[::-1] if metadata["order"] == "F" else axes
    pipeline = pipeline_of(order, np.dtype(metadata["dtype"]), zip(names, specs, strict=True))
    return _Encoding(codec_names=names, pipeline=pipeline)


def _v3_encoding(array: zarr.Array, metadata: Json, store: Store, name: str) -> _Encoding:
    specs = list(metadata["codecs"])
    shards = None
    if len(specs) == 1 and specs[0]["name"] == "sharding_indexed":
        options = specs[0]["configuration"]
        if shards := shards_of(array, store, options, name):
            specs = list(options["codecs"])  # those of the chunks inside a shard
    return _Encoding(
        codec_names=[spec["name"] for spec in specs if spec["name"] != "bytes"],
        pipeline=v3_pipeline(specs, array.ndim, array.dtype),
        shards=shards,
    )


def _agrees(source: Source, array: zarr.Array, store: Store, shards: Shards | None) -> bool:
    """Whether `source` and zarr-python read the same values from a few chunks."""
    tables = shards.tables if shards else {}
    with store.remembering():
        agreed = spot_check.agrees(source, array.__getitem__)
    if shards:
        # The check ends by releasing the source, but the first pass needs the indexes it fetched.
        shards.tables = tables
    return agreed


class _Chunks(ChunkedSource):
    """Fetches chunks from the store, and decodes them without zarr-python."""

    def __init__(
        self, array: zarr.Array, store: Store, path: str, pipeline: Pipeline, shards: Shards | None
    ):
        fill = 0 if array.fill_value is None else array.fill_value
        name = str(store.location.child(path))
        super().__init__(name, array.shape, pipeline.stored, array.chunks, fill)
        self.store = store
        self.path = path
        self.shards = shards
        self.order = pipeline.order
        self.stages = pipeline.stages
        self.key = key_pattern(array, path)
        self.reserve(self.stages)
        self.traits.overhead += (store.parallel - 1) * self.chunk_bytes  # chunks fetched ahead
        self.traits.files = store.location.files
        self.traits.latent = store.location.remote

    def _places(self, indices: Sequence[Index]) -> Iterator[ranges.Place | None]:
        """Each chunk's key and its part of the bytes there, or None if no shard holds it."""
        if (shards := self.shards) is None:
            yield from ((self.key % index, None) for index in indices)
            return
        # For each chunk, the index of its shard and its own index inside that shard.
        cells = [tuple(zip(*map(divmod, index, shards.grid), strict=True)) for index in indices]
        keys = {shard: self.key % shard for shard, _ in cells}
        tables: dict[str, Array | None] = {}
        if self.store.parallel > 1 and len(keys) > 1:
            # An index that is wrong fails again below, where the error can name its chunk.
            with ThreadPoolExecutor(self.store.parallel) as pool, suppress(codecs.WrongSizeError):
                found = pool.map(shards.table, keys.values())
                tables.update(zip(keys.values(), found, strict=True))
        for shard, inner in cells:
            if (key := keys[shard]) not in tables:
                tables[key] = shards.table(key)
            if (table := tables[key]) is None or table[inner][0] == ABSENT:
                yield None
            else:
                offset, size = table[inner].tolist()
                self.check_stored_size(size)
                yield key, (offset, size)

    def fetch(self, indices: Sequence[Index], buffers: Buffers) -> Iterator[Stored]:
        most = codecs.largest_encoding(self.chunk_bytes)

        def get(key: str, span: Span) -> Array | None:
            data = self.store.get(key, buffers, span=span, most=None if span else most)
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
        return (None if data is None else (data, self.stages) for data in found)

    def advise(self, box: Box) -> None:
        if self.shards is None:
            for index, _, _ in self.cover(box):
                self.store.advise(self.key % index)

    def stamp(self) -> str | None:
        return self.store.stamp(self.path)

    def release(self) -> None:
        self.store.release()
        if self.shards:
            self.shards.tables = {}
