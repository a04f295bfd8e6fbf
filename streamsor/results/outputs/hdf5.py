"""HDF5 as an output. h5py lays the file out, and the values go straight to their offsets.

That keeps the writing outside h5py's lock, so that all the workers can take part.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from streamsor.common.types import Array, Box, Shape, shifted
from streamsor.engine.disk.filed import Filed
from streamsor.engine.disk.writing import writing
from streamsor.results.outputs.output import REMEDY
from streamsor.results.outputs.sink import Draft, Sink

if TYPE_CHECKING:
    import h5py

_METADATA_BYTES = 2**16


def create_hdf5(draft: Draft) -> dict[str, Sink]:
    import h5py

    nbytes = _METADATA_BYTES + sum(each.values.nbytes for each in draft.datasets.values())
    draft.output.check_space(nbytes)
    # HDF5 does not recover from a limit on the size of files, so any such limit is met here first.
    with open(draft.path, "xb") as trial:
        trial.truncate(nbytes)
    sinks: dict[str, Sink] = {}
    with h5py.File(draft.path, "w", locking=False) as file:
        file.attrs.update(draft.attrs)
        for name, dataset in draft.datasets.items():
            values = dataset.values
            properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            stored = file.create_dataset(
                name,
                shape=values.shape,
                dtype=values.dtype,
                chunks=dataset.chunks,
                dcpl=properties,
                fill_time="never",
            )
            if dataset.frame_axis is not None:
                stored.dims[dataset.frame_axis].label = "frame"
            sinks[name] = _Sink(
                path=draft.path,
                name=draft.output.name,
                chunks=dataset.chunks or values.shape,
                dtype=values.dtype.str,
                offsets=_offsets(stored),
            )
    return sinks


def _offsets(stored: "h5py.Dataset") -> dict[Shape, int]:
    """Where each chunk starts in the file, by its first index. Contiguous data are one chunk."""
    if not stored.chunks:
        return {(0,) * stored.ndim: stored.id.get_offset()}
    offsets: dict[Shape, int] = {}
    stored.id.chunk_iter(lambda chunk: offsets.update({chunk.chunk_offset: chunk.byte_offset}))
    return offsets


@dataclass(frozen=True, kw_only=True)
class _Sink:
    path: str
    name: str  # of the output, for messages
    chunks: Shape
    dtype: str
    offsets: dict[Shape, int]

    def __call__(self, boxes: Sequence[Box], read: Callable[[Box], Array]) -> None:
        with writing(self.name, REMEDY), open(self.path, "r+b") as file:
            for box in boxes:
                pairs = zip(box, self.chunks, strict=True)
                corner = tuple(part.start - part.start % size for part, size in pairs)
                offset = self.offsets[corner]
                chunk = Filed(path=self.path, shape=self.chunks, dtype=self.dtype, offset=offset)
                chunk.write(file, tuple(map(shifted, box, corner)), read(box))
