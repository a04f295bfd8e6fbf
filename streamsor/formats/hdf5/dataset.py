"""Picks the reader for one HDF5 dataset: the fastest that gives the same values as h5py.

h5py holds one lock for all files, even while it decompresses, so threads gain nothing through it.
Where possible it is asked only where the bytes are, and they are read and decoded outside it. Such
a direct reader is compared with h5py on a few chunks before it is used.
"""

import math
import sys
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import h5py
import numpy as np

from streamsor.common.text import format_shape, printable
from streamsor.common.types import Array, Box, DType, box_shape, whole
from streamsor.formats.hdf5.chunks import Chunks, PlainChunks
from streamsor.formats.hdf5.file import flush_pending, is_found_by_name
from streamsor.formats.hdf5.index import ChunkIndex, read_index
from streamsor.formats.hdf5.links import files_of
from streamsor.formats.hdf5.sliced import Sliced
from streamsor.sources import raw, spot_check
from streamsor.sources.limits import check_limits, chunk_grid, count_unwritten
from streamsor.sources.sliced import ArraySource
from streamsor.sources.source import Source
from streamsor.storage import codecs
from streamsor.storage.buffers import Buffers
from streamsor.storage.location import Location

# The filters that can be decoded outside h5py: HDF5's number for each, and its name in `codecs`.
_CODECS = {1: "zlib", 2: "shuffle", 3: "fletcher32", 307: "bz2", 32001: "blosc", 32015: "zstd"}
_FIRST_PLUG_IN = 256  # lower numbers are kept for the filters that are part of HDF5
_BLOSC = 32001
_BLOSC_SNAPPY = 3  # Blosc's seventh option names its compressor, and this value means Snappy
# HDF5's own loop reads unfiltered chunks that are smaller than this faster than a loop in Python.
_SMALL_CHUNK_BYTES = 2**14
_LONGEST_LABEL = 24  # characters of a filter's own description that are shown


class _Filter(NamedTuple):
    code: int
    options: Sequence[int]
    label: bytes


class _Choice(NamedTuple):
    """The outcome of trying to read a dataset directly."""

    source: Source | None = None  # None leaves the dataset to h5py
    # A check showed that HDF5's offsets or cells mislead a direct reader. An earlier release made
    # no such check and may have read other values, so this sets the source's `revision`.
    misled: bool = False


def numeric_dtype(dataset: h5py.Dataset) -> DType:
    """The dataset's dtype, but a record of a real and an imaginary float counts as complex."""
    dtype = dataset.dtype
    if dtype.names in (("real", "imag"), ("re", "im")) and dtype[0] == dtype[1]:
        part = dtype[0]
        if part.kind == "f" and part.itemsize >= 4 and dtype.itemsize == 2 * part.itemsize:
            return np.dtype(f"{part.byteorder}c{dtype.itemsize}")
    return dtype


def dataset_source(dataset: h5py.Dataset, location: Location) -> Source:
    """The dataset's stored numbers, with no attribute applied to them."""
    if not location.remote:
        if not is_found_by_name(dataset):  # it cannot be opened again, so the open one is read
            return ArraySource(dataset, str(location), files_of(dataset))
        location = Location.of(dataset.file.filename)  # an external link leads to another file
        flush_pending(dataset)
    name = str(location)
    dtype = numeric_dtype(dataset)
    check_limits(name, dataset.shape, dtype, dataset.chunks)
    properties = dataset.id.get_create_plist()
    filters = _filters(properties)
    # A type with padding or unusual precision is not stored as NumPy's, so HDF5 must convert it.
    is_numpy_type = dataset.id.get_type().equal(h5py.h5t.py_create(dataset.dtype, logical=True))
    choice = _Choice()
    unwritten = None
    if dataset.chunks:
        written = dataset.id.get_num_chunks()
        unwritten = count_unwritten(name, dataset.shape, dtype, dataset.chunks, written)
        if is_numpy_type:
            choice = _try_chunks(dataset, location, filters, written)
    elif properties.get_layout() == h5py.h5d.CONTIGUOUS and not dataset.external:
        # The whole dataset counts as one chunk. `get_offset` cannot tell whether it was written,
        # because in a file with a user block it gives an offset either way.
        written = int(dataset.id.get_storage_size() > 0)
        unwritten = count_unwritten(name, dataset.shape, dtype, dataset.shape, written)
        if is_numpy_type and written:
            choice = _try_contiguous(dataset, location)
    source = choice.source or Sliced(dataset, dtype, location, [each.code for each in filters])
    source.traits.unwritten = unwritten
    source.traits.revision = int(choice.misled)
    if dataset.chunks:
        source.traits.layout = _describe_chunks(dataset, filters)
    return source


def _filters(properties: h5py.h5p.PropDCID) -> list[_Filter]:
    """A dataset's filters, in the order in which its writer applied them."""
    found = map(properties.get_filter, range(properties.get_nfilters()))
    return [_Filter(code=code, options=options, label=label) for code, _, options, label in found]


def _describe_chunks(dataset: h5py.Dataset, filters: Sequence[_Filter]) -> str:
    names = [
        _CODECS.get(each.code) or printable(each.label.decode(errors="replace")[:_LONGEST_LABEL])
        for each in filters
    ]
    layout = ", ".join([f"chunks of {format_shape(dataset.chunks)}", *names])
    return layout.replace("zlib", "gzip")  # the name that users know from h5py


def _try_contiguous(dataset: h5py.Dataset, location: Location) -> _Choice:
    source = raw.RawSource(location, dataset.id.get_offset(), dataset.shape, numeric_dtype(dataset))
    if not spot_check.agrees(source, partial(_read_by_slicing, dataset)):
        return _Choice(misled=True)
    return _Choice(source=source)


def _try_chunks(
    dataset: h5py.Dataset, location: Location, filters: Sequence[_Filter], written: int
) -> _Choice:
    dtype = numeric_dtype(dataset)
    stages = [(_codec(each), dtype.itemsize) for each in filters]
    worthwhile = stages or math.prod(dataset.chunks) * dtype.itemsize >= _SMALL_CHUNK_BYTES
    # A coordinate's chunks may lie all through the file, and h5py would fetch what is between them.
    worthwhile = worthwhile or (location.remote and dataset.ndim == 1)
    # h5py has `chunk_iter` only if it was built with a recent enough HDF5.
    if not (worthwhile and codecs.supported(stages) and hasattr(dataset.id, "chunk_iter")):
        return _Choice()
    index = read_index(dataset, location, written)
    if index is None:
        return _Choice(misled=True)
    if not (index.anchored and _sizes_are_as_expected(dataset, index, filtered=bool(stages))):
        return _Choice()
    if stages or location.remote:
        source = Chunks(dataset, dtype, location, stages, index)
    else:
        source = PlainChunks(dataset, dtype, location, index)

    reference = partial(_read_by_slicing, dataset)
    # h5py decodes a plug-in's filter only once hdf5plugin is imported, which would take longer
    # than a whole pass over a small file. Without it, only the chunks' places are checked.
    if any(each.code >= _FIRST_PLUG_IN for each in filters) and "hdf5plugin" not in sys.modules:
        reference = partial(_read_by_look_up, dataset, stages)
    has_holes = written < math.prod(chunk_grid(dataset.shape, dataset.chunks))
    corners = index.cells * dataset.chunks if has_holes else None
    if not spot_check.agrees(source, reference, corners):
        return _Choice(misled=True)
    return _Choice(source=source, misled=index.corrected)


def _codec(hdf5_filter: _Filter) -> str:
    """The filter's name in `codecs`, or "" if only h5py can decode it."""
    if hdf5_filter.code == _BLOSC and tuple(hdf5_filter.options[6:7]) == (_BLOSC_SNAPPY,):
        return ""  # the Blosc in numcodecs is built without Snappy
    return _CODECS.get(hdf5_filter.code, "")


def _sizes_are_as_expected(dataset: h5py.Dataset, index: ChunkIndex, *, filtered: bool) -> bool:
    """Whether the chunks' stored sizes suit the filters that the dataset declares."""
    _, sizes, skipped = index.places.T
    has_plain_size = sizes == math.prod(dataset.chunks) * dataset.dtype.itemsize
    if not filtered:
        return bool(has_plain_size.all())
    # A writer can tell HDF5 not to filter the chunks that overhang the dataset's edge. h5py cannot
    # report that option, and such a chunk's mask does not show it, so its size is the only sign.
    overhangs = ((index.cells + 1) * dataset.chunks > dataset.shape).any(axis=1)
    return not (overhangs & has_plain_size & (skipped == 0)).any()


def _read_by_slicing(dataset: h5py.Dataset, box: Box) -> Array:
    return dataset[box].view(numeric_dtype(dataset))


def _read_by_look_up(dataset: h5py.Dataset, stages: Sequence[codecs.Stage], box: Box) -> Array:
    """The chunk that `box` covers. HDF5 finds and fetches its bytes, and they are decoded here."""
    skipped, data = dataset.id.read_direct_chunk(tuple(part.start for part in box))
    chunk = np.empty(dataset.chunks, numeric_dtype(dataset))
    stages = [stage for bit, stage in enumerate(stages) if not skipped >> bit & 1]
    codecs.decode(
        np.frombuffer(data, np.uint8), stages, chunk.reshape(-1).view(np.uint8), Buffers()
    )
    return chunk[whole(box_shape(box))]
