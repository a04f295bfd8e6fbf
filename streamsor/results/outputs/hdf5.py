"""HDF5 as an output. h5py lays the file out, and the values go straight to their offsets.

That keeps the writing outside h5py's lock, so that all the workers can take part.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from streamsor.common.lazy_array import Sliceable
from streamsor.common.types import Array, Box, DType, Shape, shifted
from streamsor.common.words import Words
from streamsor.engine.disk.filed import Filed
from streamsor.engine.disk.writing import writing
from streamsor.results.outputs.deflated import LEVEL, DeflatedSink, chunk_shape
from streamsor.results.outputs.output import REMEDY
from streamsor.results.outputs.sink import Dataset, Draft, Sink, storable_texts

if TYPE_CHECKING:
    import h5py

_METADATA_BYTES = 2**16
_DATASET_BYTES = 2**11  # its header and attributes
_TEXT_BYTES = 48  # what HDF5 keeps beside each string
# The NetCDF library knows a dimension that has no coordinate by these words.
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable.{:10d}"


def create_hdf5(draft: Draft) -> dict[str, Sink]:
    sinks: dict[str, Sink] = {}
    with new_file(draft) as file:
        file.attrs.update(draft.attrs)
        for name, dataset in draft.datasets.items():
            sinks |= lay_out(file, draft, name, dataset.values.dtype)
            file[name].attrs.update(dataset.attrs)
        for name in draft.datasets:
            _name_axes(file, draft, name)
    return sinks


def _name_axes(file: "h5py.File", draft: Draft, name: str) -> None:
    dataset = draft.datasets[name]
    if dataset.dims is None and dataset.frame_axis is not None:
        file[name].dims[dataset.frame_axis].label = "frame"
    for axis, dim in enumerate(dataset.dims or ()):
        if dim and dim != name:
            file[name].dims[axis].label = dim
            # Only a scale can say that an axis of a coordinate is also one of the data.
            if sum(dim in (each.dims or ()) for each in draft.datasets.values()) > 1:
                make_dimension(file, dim, dataset.values.shape[axis])
                file[name].dims[axis].attach_scale(file[dim])


def make_dimension(file: "h5py.File", path: str, length: int) -> None:
    """Turn the coordinate at `path` into a scale, or put a scale with no values there."""
    if path not in file:
        scale = file.create_dataset(path, (length,), ">f4", track_order=True)
        scale.make_scale(_BARE_DIMENSION.format(length))
    elif not file[path].is_scale:
        file[path].make_scale(path.rpartition("/")[2])


def new_file(draft: Draft, *, track_order: bool = False) -> "h5py.File":
    """The draft as an empty file, once it is known that all but its compressed arrays will fit."""
    import h5py

    nbytes = _METADATA_BYTES + len(str(draft.attrs)) + sum(map(_size, draft.datasets.values()))
    draft.output.check_space(nbytes)
    # HDF5 does not recover from a limit on the size of files, so any such limit is met here first.
    with open(draft.path, "xb") as trial:
        trial.truncate(nbytes)
    return h5py.File(draft.path, "w", locking=False, track_order=track_order)


def _size(dataset: Dataset) -> int:
    values = dataset.values
    if dataset.compressed:
        return _DATASET_BYTES
    return (
        _DATASET_BYTES
        + _value_bytes(values)
        + _TEXT_BYTES * values.size * (values.dtype.kind == "U")
    )


def _value_bytes(values: Sliceable | Words) -> int:
    """The longest of millions of names says little about their total."""
    if isinstance(values, Words):
        return sum(batch.nbytes for batch in values.packed)
    return values.nbytes


def lay_out(
    file: "h5py.File",
    draft: Draft,
    name: str,
    dtype: "DType | h5py.Datatype",
    *,
    track_order: bool = False,
) -> dict[str, Sink]:
    """Create one dataset, and return its sink. Text and single values are written at once."""
    import h5py

    dataset = draft.datasets[name]
    values = dataset.values
    create = partial(file.create_dataset, name, shape=values.shape, track_order=track_order)
    if values.dtype.kind == "U":
        stored = create(dtype=h5py.string_dtype())
        for place, texts in storable_texts(values):
            stored[place] = texts
        return {}
    if not (values.ndim and values.size):
        create(dtype=dtype)[...] = np.asarray(values)
        return {}
    if dataset.compressed:
        chunks = chunk_shape(draft.box_shapes[name], values)
        stored = create(dtype=dtype, chunks=chunks, compression="gzip", compression_opts=LEVEL)
        deflated = DeflatedSink(
            path=draft.path,
            name=draft.output.name,
            dataset=name,
            chunks=chunks,
            dtype=stored.dtype.str,
        )
        return {name: deflated}
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    stored = create(dtype=dtype, chunks=dataset.chunks, dcpl=properties, fill_time="never")
    sink = _Sink(
        path=draft.path,
        name=draft.output.name,
        chunks=dataset.chunks or values.shape,
        dtype=stored.dtype.str,
        offsets=_offsets(stored),
    )
    return {name: sink}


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
