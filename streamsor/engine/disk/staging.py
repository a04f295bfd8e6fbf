"""Copies a source into plain files, which any process that sees the scratch folder can read."""

import math
import os
from collections.abc import Callable

import numpy as np

from streamsor.common.types import along, split
from streamsor.engine.disk.filed import Filed
from streamsor.engine.disk.writing import writing
from streamsor.sources.raw import RawSource
from streamsor.sources.sliced import ArraySource
from streamsor.sources.source import Source
from streamsor.sources.sparse.lines import INDEX
from streamsor.sources.sparse.source import SparseSource
from streamsor.sources.sparse.stored import StoredSparse
from streamsor.storage.buffers import Buffers
from streamsor.storage.location import Location
from streamsor.storage.spans import bytes_of

_BAND_BYTES = 2**24
_BAND_ENTRIES = 2**19


def staged(source: Source, folder_for: Callable[[int], str]) -> Source:
    """`folder_for` makes a folder with space for so many bytes."""
    if isinstance(source, SparseSource):
        copy = _sparse(source, folder_for(source.nbytes))
    else:
        copy = _dense(source, folder_for)
    copy.traits.format = "scratch"
    return copy


def _dense(source: Source, folder_for: Callable[[int], str]) -> Source:
    nbytes = math.prod(source.shape) * source.dtype.itemsize
    path = os.path.join(folder_for(nbytes), "values")
    copy = Filed(path=path, shape=source.shape, dtype=source.dtype.str)
    length, grain, buffers = source.shape[0], source.grain[0], Buffers()
    band = grain * max(1, _BAND_BYTES * length // (nbytes * grain))
    with writing(path), open(path, "wb") as file:
        for part in split(0, length, band):
            box = along(source.shape, 0, part)
            copy.write(file, box, source.read(box, buffers))
    return RawSource(Location(path), 0, source.shape, source.dtype)


def _sparse(source: SparseSource, folder: str) -> Source:
    data, indices = (os.path.join(folder, name) for name in ("data", "indices"))
    lengths, buffers = [np.zeros(1, INDEX)], Buffers()
    with writing(folder), open(data, "wb") as values, open(indices, "wb") as places:
        for band in source.bands(slice(0, source.shape[source.axis]), _BAND_ENTRIES):
            lines = source.lines(band, buffers)
            lengths.append(lines.lengths)
            if len(lines.data):
                values.write(bytes_of(lines.data))
                places.write(bytes_of(lines.indices))
    ends = np.concatenate(lengths).cumsum()
    return StoredSparse(
        source.name,
        source.shape,
        axis=source.axis,
        data=RawSource(Location(data), 0, [ends[-1]], source.dtype),
        indices=RawSource(Location(indices), 0, [ends[-1]], INDEX),
        indptr=ArraySource(ends, source.name),
    )
