"""Compressed datasets in HDF5. The workers deflate the chunks, and h5py only files them.

h5py would compress under its one lock, and with zlib, which is several times slower.
"""

import itertools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import deflate
import numpy as np

from streamsor.common.lazy_array import Sliceable
from streamsor.common.types import Array, Box, Shape, shifted, split, whole
from streamsor.engine.disk.writing import require_space, writing
from streamsor.results.outputs.output import REMEDY
from streamsor.results.outputs.sink import cut_to

LEVEL = 2  # on the long runs of a mask, libdeflate is faster at this level than at the first
_CHUNK_BYTES = 2**19  # this fits h5py's cache, so reading frame by frame inflates each chunk once
_INDEX_BYTES = 2**16  # more than the index of the chunks can grow by in one turn
_TURN = threading.Lock()  # one task at a time may lengthen the file


def chunk_shape(box: Shape, values: Sliceable) -> Shape:
    return cut_to(box, _CHUNK_BYTES // values.dtype.itemsize)


def whole_chunks(box: Shape, values: Sliceable) -> Shape:
    """The box, shortened so that boxes of this shape share no chunk."""
    lengths = zip(box, chunk_shape(box, values), values.shape, strict=True)
    return tuple(part if part == full else part - part % chunk for part, chunk, full in lengths)


@dataclass(frozen=True, kw_only=True)
class DeflatedSink:
    """All its tasks must be in one process, since HDF5 has no lock between processes."""

    path: str
    name: str  # of the output, for messages
    dataset: str
    chunks: Shape
    dtype: str

    def __call__(self, boxes: Sequence[Box], read: Callable[[Box], Array]) -> None:
        import h5py

        for box in boxes:
            deflated = dict(self._deflated(box, read(box)))
            with writing(self.name, REMEDY), _TURN:
                self._make_room(_INDEX_BYTES + sum(map(len, deflated.values())))
                with h5py.File(self.path, "r+", locking=False) as file:
                    stored = file[self.dataset]
                    for corner, data in deflated.items():
                        stored.id.write_direct_chunk(corner, data)

    def _deflated(self, box: Box, values: Array) -> Iterator[tuple[Shape, bytes]]:
        """Each chunk of the box, by its first index."""
        pairs = zip(box, self.chunks, strict=True)
        first = [part.start for part in box]
        for cell in itertools.product(*(split(each.start, each.stop, n) for each, n in pairs)):
            inside = values[tuple(map(shifted, cell, first))]
            chunk = np.zeros(self.chunks, self.dtype)  # one at the edge is stored whole too
            chunk[whole(inside.shape)] = inside
            data = deflate.zlib_compress(chunk.reshape(-1).view(np.uint8).data, LEVEL)
            yield tuple(part.start for part in cell), bytes(data)

    def _make_room(self, nbytes: int) -> None:
        """Meet a full disk or a limit on files before HDF5 does, which would not recover.

        HDF5 gives back what it has not used when it closes the file.
        """
        require_space(os.path.dirname(self.path), nbytes, f"the rest of {self.name}", REMEDY)
        os.truncate(self.path, os.path.getsize(self.path) + nbytes)
