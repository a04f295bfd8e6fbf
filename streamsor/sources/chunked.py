"""Assembles boxes from stored chunks, for HDF5 and Zarr alike."""

import itertools
import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from streamsor.common.errors import InputError, StreamsorError
from streamsor.common.types import Array, Box, DType, Shape, box_shape
from streamsor.sources.source import ReadCost, Source
from streamsor.storage import codecs
from streamsor.storage.buffers import Buffers
from streamsor.storage.spans import copy_into

Index = tuple[int, ...]  # a chunk's place in the grid of chunks
# A chunk's stored bytes and the codecs that made them; None if it was never written.
Stored = tuple[Array, Sequence[codecs.Stage]] | None


class ChunkedSource(Source):
    """An array that is stored in chunks of one shape. A subclass implements `fetch`."""

    def __init__(self, name: str, shape: Shape, stored: DType, chunks: Shape, fill: Any):
        super().__init__(name, shape, stored, chunks)
        self.stored = stored  # the dtype in the file's byte order
        self.chunks = chunks  # unlike the grain, this may be larger than the array
        self.fill = fill  # the value of a chunk that was never written
        self.order = tuple(range(len(shape)))  # the axes of a decoded chunk, slowest first
        self.chunk_bytes = math.prod(chunks) * stored.itemsize

    def reserve(self, stages: Sequence[codecs.Stage]) -> None:
        """Set the traits that follow from the codecs."""
        # There must be room for a chunk as stored, at each decoding stage, and as decoded.
        self.traits.overhead = self.chunk_bytes * (2 + len(stages))
        names = {name for name, _ in stages} - {*codecs.CHECKSUMS, "shuffle"}
        if names:
            quick = names <= codecs.QUICK
            self.traits.read_cost = ReadCost.QUICK_CODEC if quick else ReadCost.DEAR

    @abstractmethod
    def fetch(self, indices: Sequence[Index], buffers: Buffers) -> Iterator[Stored]:
        """The chunks at `indices`, each valid until the next is asked for."""

    def check_stored_size(self, size: int) -> None:
        """Refuse a chunk that is stored in more bytes than any encoding of it could take."""
        if size > codecs.largest_encoding(self.chunk_bytes):
            raise codecs.WrongSizeError(
                f"it is stored in {size} bytes, but declares {self.chunk_bytes}"
            )

    def cover(self, box: Box) -> list[tuple[Index, Box, Box]]:
        """Each chunk that meets `box`, as (index, part of the chunk, same part of the box)."""
        axes = []
        for part, step in zip(box, self.chunks, strict=True):
            cells = []
            for index in range(part.start // step, -(-part.stop // step)):
                origin = index * step
                start = max(part.start, origin)
                stop = min(part.stop, origin + step)
                inside = slice(start - origin, stop - origin)
                cells.append((index, inside, slice(start - part.start, stop - part.start)))
            axes.append(cells)
        return [tuple(zip(*cell, strict=True)) for cell in itertools.product(*axes)]

    def band(self, box: Box, buffers: Buffers) -> Array:
        """Memory for the values of `box`.

        Gaps between frames suit the products, but are left out if a chunk spans several frames,
        since that chunk could then not be decoded in place.
        """
        room = buffers.staggered if buffers.for_products and self.chunks[0] == 1 else buffers.get
        return room("band", box_shape(box), self.stored)

    def read(self, box: Box, buffers: Buffers) -> Array:
        out = self.band(box, buffers)
        cells = self.cover(box)
        chunks = self.fetch([index for index, _, _ in cells], buffers)
        for index, inside, where in cells:
            try:
                self._place(next(chunks), inside, out[where], buffers)
            except StreamsorError:  # this already names its cause, which need not be damage
                raise
            except (ValueError, RuntimeError, EOFError) as error:
                corner = tuple(i * step for i, step in zip(index, self.chunks, strict=True))
                raise InputError(
                    f"the chunk at {corner} of {self.name} is damaged: {error}. "
                    "Restore the file from a good copy."
                ) from error
        return out

    def _place(self, stored: Stored, inside: Box, target: Array, buffers: Buffers) -> None:
        """Decode a chunk, and put its part `inside` into `target`."""
        if stored is None:
            target[...] = self.fill
            buffers.unwritten += 1
            return
        in_place = (
            target.shape == self.chunks
            and target.flags.c_contiguous
            and list(self.order) == sorted(self.order)
        )
        shape = [self.chunks[axis] for axis in self.order]
        chunk = target if in_place else buffers.get("chunk", shape, self.stored)
        codecs.decode(*stored, chunk.reshape(-1).view(np.uint8), buffers)
        if not in_place:
            copy_into(target, chunk.transpose(np.argsort(self.order))[inside])
