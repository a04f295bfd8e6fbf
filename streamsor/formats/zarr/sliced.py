"""Reads a Zarr array through zarr-python's own slicing, which is slower but knows every codec."""

import itertools
import math

import zarr

from streamsor.common.types import Array, Box
from streamsor.formats.zarr.bridge import open_array
from streamsor.formats.zarr.encoding import key_pattern
from streamsor.formats.zarr.shards import ABSENT, Shards
from streamsor.formats.zarr.store import Store
from streamsor.sources.source import ReadCost, Source, Traits
from streamsor.storage.buffers import Buffers


class Sliced(Source):
    """The fallback for unknown codecs, and for an array that fails the check of direct reading."""

    def __init__(self, array: zarr.Array, store: Store, path: str, shards: Shards | None):
        location = store.location
        traits = Traits(files=location.files, copies=3.0, latent=location.remote)
        traits.read_cost = ReadCost.DEAR  # zarr-python copies each chunk several times
        grain = array.shards or array.chunks
        super().__init__(str(location.child(path)), array.shape, array.dtype, grain, traits)
        self.store = store
        self.path = path
        self.shards = shards
        self.key = key_pattern(array, path)
        self.chunks = array.chunks
        self.metadata = array.metadata

    def read(self, box: Box, buffers: Buffers) -> Array:
        if self.shards:
            buffers.unwritten += self._count_unwritten(box, self.shards)
        # Each read has its own bridge, which collects the keys that this read found absent.
        array = open_array(self.store, self.path, self.metadata)
        values = array[box]
        if not self.shards:
            buffers.unwritten += len(array.store.absent)
        return values

    def _count_unwritten(self, box: Box, shards: Shards) -> int:
        """The unwritten chunks in `box`. This also checks each index before zarr-python uses it."""
        chunk_ranges = [
            range(part.start // step, -(-part.stop // step))
            for part, step in zip(box, self.chunks, strict=True)
        ]
        written = 0
        for cell in itertools.product(*map(_by_shard, chunk_ranges, shards.grid)):
            shard, inside = zip(*cell, strict=True)
            if (table := shards.table(self.key % shard)) is not None:
                written += int((table[inside][..., 0] != ABSENT).sum())
        return math.prod(map(len, chunk_ranges)) - written

    def stamp(self) -> str | None:
        return self.store.stamp(self.path)

    def release(self) -> None:
        self.store.release()
        if self.shards:
            self.shards.tables = {}


def _by_shard(chunks: range, per_shard: int) -> list[tuple[int, slice]]:
    """Each shard that `chunks` meet along one axis, and which of its own chunks those are."""
    parts = []
    for shard in range(chunks.start // per_shard, -(-chunks.stop // per_shard)):
        first = shard * per_shard
        inside = slice(max(chunks.start - first, 0), min(chunks.stop - first, per_shard))
        parts.append((shard, inside))
    return parts
