"""Reads an HDF5 dataset through h5py's own slicing, which is slow but reads everything."""

import math
import threading
from collections.abc import Sequence

import h5py

from streamsor.common.errors import InputError, require
from streamsor.common.types import Array, Box, DType, box_shape
from streamsor.formats.hdf5.file import (
    LOCKINGS,
    collector_paused,
    flags_differ,
    is_writable,
    open_file,
)
from streamsor.formats.hdf5.links import follow
from streamsor.sources.source import ReadCost, Source, Traits
from streamsor.storage.buffers import Buffers
from streamsor.storage.location import Location, stamp_of


class Sliced(Source):
    """The fallback for unknown filters, virtual datasets, and whatever fails a check.

    It keeps the dataset's name, and opens the file again at the first read.
    """

    def __init__(
        self, dataset: h5py.Dataset, dtype: DType, location: Location, filters: Sequence[int]
    ):
        parts = follow(dataset, location)
        grain = dataset.chunks or parts.grain or (1, *dataset.shape[1:])
        traits = Traits(
            layout="virtual" if dataset.is_virtual else "contiguous",
            files=(*location.files, *parts.files),
            overhead=3 * math.prod(grain) * dtype.itemsize,  # for HDF5 to decode a chunk in
            latent=location.remote,
        )
        super().__init__(str(location), dataset.shape, dtype, grain, traits)
        self.location = location
        self.path = dataset.name
        self.stored = dtype
        self.filters = [*filters, *parts.filters]
        if self.filters:  # h5py undoes them on one core
            traits.read_cost = ReadCost.DEAR
        # If a virtual dataset's file is open for writing, HDF5 opens its sources for writing too.
        # That changes their modification times, which then say nothing about the data.
        self.touches_sources = dataset.is_virtual and is_writable(dataset.file)
        self._load_filters()
        self._lock = threading.Lock()
        self._dataset: h5py.Dataset | None = None

    def _load_filters(self) -> None:
        """Import hdf5plugin, which registers its filters with HDF5, if a filter is lacking."""
        for code in self.filters:
            if not h5py.h5z.filter_avail(code):
                require("hdf5plugin", "filters", f"The compression of {self.name}")
            if not h5py.h5z.filter_avail(code):
                raise InputError(
                    f"{self.name} uses HDF5 filter {code}, which hdf5plugin does not provide. "
                    "Point HDF5_PLUGIN_PATH at it, or write the file with another filter."
                )

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_lock": None, "_dataset": None}

    def __setstate__(self, state: dict[str, object]) -> None:
        self.__dict__.update(state, _lock=threading.Lock())

    def read(self, box: Box, buffers: Buffers) -> Array:
        with self._lock, collector_paused(self.location):
            if self._dataset is None:
                self._load_filters()
                if self.traits.layout == "virtual":
                    # This raises if a worker cannot see a source, which HDF5 would read as fill.
                    self.stamp()
            # HDF5 opens a virtual dataset's sources with the locking of the file that names them.
            # If this process has a source open with another locking, the next one is tried.
            for locking in LOCKINGS:
                if self._dataset is None:
                    self._dataset = open_file(self.location, locking)[self.path]
                out = buffers.get("band", box_shape(box), self._dataset.dtype)
                if self.traits.unwritten:
                    # Without a fill value, HDF5 leaves the buffer as it is for an unwritten chunk.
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
