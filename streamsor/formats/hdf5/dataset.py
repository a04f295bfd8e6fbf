"""One HDF5 dataset as a source.

h5py has one lock for all files, decompression included. So it is asked only where the bytes
are, and they are read and decoded outside it. Whatever is not known here goes through h5py.
"""

import math
import sys
import threading
from collections.abc import Sequence
from functools import partial
from typing import Any

import h5py
import numpy as np

from streamsor.common.errors import InputError, require
from streamsor.common.text import format_shape, printable
from streamsor.common.types import Array, Box, DType, box_shape, whole
from streamsor.formats.hdf5.chunks import chunk_source
from streamsor.formats.hdf5.file import (
    LOCKINGS,
    flags_differ,
    flush_pending,
    is_found_by_name,
    is_writable,
    open_file,
)
from streamsor.formats.hdf5.index import read_index
from streamsor.formats.hdf5.links import files_of, follow
from streamsor.formats.hdf5.remote import collector_paused
from streamsor.sources import raw, spot_check
from streamsor.sources.limits import check_limits, chunk_grid, count_unwritten
from streamsor.sources.sliced import ArraySource
from streamsor.sources.source import Source
from streamsor.storage import codecs
from streamsor.storage.buffers import Buffers
from streamsor.storage.location import Location, stamp_of

_FILTERS = {1: "zlib", 2: "shuffle", 3: "fletcher32", 307: "bz2", 32001: "blosc", 32015: "zstd"}
_FIRST_PLUG_IN, _BLOSC, _BLOSC_SNAPPY = 256, 32001, 3
# Below this, h5py's loop over plain chunks beats a loop in Python.
_SMALL_CHUNK = 2**14


def numeric_dtype(dataset: h5py.Dataset) -> DType:
    """The dataset's dtype, with a (real, imag) pair of floats seen as the complex it is."""
    dtype = dataset.dtype
    if dtype.names in (("real", "imag"), ("re", "im")) and dtype[0] == dtype[1]:
        part = dtype[0]
        if part.kind == "f" and part.itemsize >= 4 and dtype.itemsize == 2 * part.itemsize:
            return np.dtype(f"{part.byteorder}c{dtype.itemsize}")
    return dtype


def dataset_source(dataset: h5py.Dataset, location: Location) -> Source:
    """The fastest reader that is sure to agree with h5py."""
    if not location.remote:
        if not is_found_by_name(dataset):
            return ArraySource(dataset, str(location), files_of(dataset))
        location = Location.of(dataset.file.filename)  # an external link leads to another file
        flush_pending(dataset)
    name, dtype = str(location), numeric_dtype(dataset)
    check_limits(name, dataset.shape, dtype, dataset.chunks)
    properties = dataset.id.get_create_plist()
    filters = [properties.get_filter(i) for i in range(properties.get_nfilters())]
    # A type with padding or unusual precision needs the library's conversion.
    plain = dataset.id.get_type().equal(h5py.h5t.py_create(dataset.dtype, logical=True))
    source: Source | None = None
    unwritten, misread = None, False
    if dataset.chunks:
        written = dataset.id.get_num_chunks()
        unwritten = count_unwritten(name, dataset.shape, dtype, dataset.chunks, written)
        if plain:
            source, misread = _chunk_reader(dataset, location, filters, written)
    elif properties.get_layout() == h5py.h5d.CONTIGUOUS and not dataset.external:
        # With a user block, get_offset answers even for data that was never written.
        written = int(dataset.id.get_storage_size() > 0)
        unwritten = count_unwritten(name, dataset.shape, dtype, dataset.shape, written)
        if plain and written:
            source = raw.RawSource(location, dataset.id.get_offset(), dataset.shape, dtype)
            if not spot_check.agrees(source, partial(_sliced, dataset)):
                source, misread = None, True
    source = source or _Sliced(dataset, location, filters)
    source.traits.unwritten, source.traits.revision = unwritten, int(misread)
    if dataset.chunks:
        names = [
            _FILTERS.get(code) or printable(label.decode(errors="replace")[:24])
            for code, *_, label in filters
        ]
        source.traits.layout = ", ".join([f"chunks of {format_shape(dataset.chunks)}", *names])
        source.traits.layout = source.traits.layout.replace("zlib", "gzip")
    return source


def _chunk_reader(
    dataset: h5py.Dataset, location: Location, filters: Sequence[Any], written: int
) -> tuple[Source | None, bool]:
    """Our own reader, if it can be trusted, and whether taking the index on trust would misread."""
    dtype = numeric_dtype(dataset)
    steps = [(_codec(code, options), dtype.itemsize) for code, _, options, _ in filters]
    worthwhile = steps or math.prod(dataset.chunks) * dtype.itemsize >= _SMALL_CHUNK
    if not (worthwhile and codecs.supported(steps) and hasattr(dataset.id, "chunk_iter")):
        return None, False
    index = read_index(dataset, location, written)
    if index is None:
        return None, True
    source = chunk_source(dataset, dtype, location, steps, index)
    if source is None:
        return None, False
    read = partial(_sliced, dataset)
    # Loading the plug-ins would take longer than a small file's whole pass.
    if any(code >= _FIRST_PLUG_IN for code, *_ in filters) and "hdf5plugin" not in sys.modules:
        read = partial(_looked_up, dataset, steps)
    partly = written < math.prod(chunk_grid(dataset.shape, dataset.chunks))
    if not spot_check.agrees(source, read, index.cells * dataset.chunks if partly else None):
        return None, True
    return source, index.corrected


def _codec(code: int, options: Sequence[int]) -> str:
    if code == _BLOSC and tuple(options[6:7]) == (_BLOSC_SNAPPY,):  # numcodecs lacks it
        return ""
    return _FILTERS.get(code, "")


def _sliced(dataset: h5py.Dataset, box: Box) -> Array:
    return dataset[box].view(numeric_dtype(dataset))


def _looked_up(dataset: h5py.Dataset, steps: Sequence[codecs.Step], box: Box) -> Array:
    """The chunk that `box` covers, found and fetched by HDF5, and decoded here."""
    skipped, data = dataset.id.read_direct_chunk(tuple(part.start for part in box))
    chunk = np.empty(dataset.chunks, numeric_dtype(dataset))
    steps = [step for i, step in enumerate(steps) if not skipped >> i & 1]
    codecs.decode(np.frombuffer(data, np.uint8), steps, chunk.reshape(-1).view(np.uint8), Buffers())
    return chunk[whole(box_shape(box))]


class _Sliced(Source):
    """The fallback: h5py's own slicing, for plug-in filters, virtual data sets and the rest."""

    def __init__(self, dataset: h5py.Dataset, location: Location, filters: Sequence[Any]):
        dtype = numeric_dtype(dataset)
        parts = follow(dataset, location)
        grain = dataset.chunks or parts.grain or (1, *dataset.shape[1:])
        super().__init__(str(location), dataset.shape, dtype, grain)
        self.location, self.path, self.stored = location, dataset.name, dtype
        self.traits.files, self.traits.latent = (*location.files, *parts.files), location.remote
        self.filters = [code for code, *_ in filters] + parts.filters
        self.traits.layout = "virtual" if dataset.is_virtual else "contiguous"
        self.traits.overhead = 3 * math.prod(grain) * dtype.itemsize
        # HDF5 then opens the sources for writing too, which changes their modification times.
        self.touches_sources = dataset.is_virtual and is_writable(dataset.file)
        self._load_filters()
        self._lock = threading.Lock()
        self._dataset: h5py.Dataset | None = None

    def _load_filters(self) -> None:
        for code in self.filters:
            if not h5py.h5z.filter_avail(code):
                require("hdf5plugin", "filters", f"The compression of {self.name}")
            if not h5py.h5z.filter_avail(code):
                raise InputError(
                    f"{self.name} uses HDF5 filter {code}, which hdf5plugin does not provide. "
                    "Point HDF5_PLUGIN_PATH at it, or write the file with another filter."
                )

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_lock": None, "_dataset": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _lock=threading.Lock())

    def read(self, box: Box, buffers: Buffers) -> Array:
        with self._lock, collector_paused(self.location):
            if self._dataset is None:
                self._load_filters()
                if self.traits.layout == "virtual":  # a worker may not see what the client saw
                    self.stamp()
            # HDF5 opens a virtual data set's sources with the locking of the file that names them.
            for locking in LOCKINGS:
                if self._dataset is None:
                    self._dataset = open_file(self.location, locking)[self.path]
                out = buffers.get("band", box_shape(box), self._dataset.dtype)
                if (
                    self.traits.unwritten
                ):  # HDF5 leaves the buffer as it is where it has no fill value
                    out[...] = 0
                try:
                    self._dataset.read_direct(out, box)
                except OSError as error:
                    if not flags_differ(error):
                        raise
                    self._dataset = None
                else:
                    return out.view(self.stored)
        raise InputError(
            f"{self.name} and the files that it draws on are open in this program with different "
            "modes or locking, which HDF5 cannot combine. Close them, or open them all alike."
        )

    def release(self) -> None:
        self._dataset = None

    def stamp(self) -> str | None:
        return None if self.location.remote or self.touches_sources else stamp_of(self.traits.files)
