"""Describes an HDF5 dataset as a variable that may label another."""

import math
from collections.abc import Hashable
from functools import partial
from typing import Any

import h5py

from streamsor.common.labels import LARGEST_COORDINATE
from streamsor.common.types import whole
from streamsor.formats.hdf5.conventions.dialect import is_bare_dimension
from streamsor.formats.hdf5.dataset import dataset_source
from streamsor.formats.hdf5.nodes import Node, attributes
from streamsor.formats.labels.variable import LABEL_ATTRIBUTES, MOST_PIECES, Variable
from streamsor.storage.buffers import Buffers
from streamsor.storage.location import Location


def variable_of(
    dataset: Any, location: Location, *, dims: tuple[Hashable, ...] = (), netcdf: bool = False
) -> Variable | None:
    """The variable, or None if this is no dataset or was never written."""
    if not isinstance(dataset, h5py.Dataset) or dataset.shape is None or is_bare_dimension(dataset):
        return None
    if not (dataset.is_virtual or dataset.id.get_storage_size()):
        return None
    if math.prod(dataset.chunks or ()) * dataset.dtype.itemsize > LARGEST_COORDINATE:
        return None
    return Variable(
        shape=dataset.shape,
        dtype=dataset.dtype,
        read=partial(_read, dataset, location),
        attrs=attributes(dataset, LABEL_ATTRIBUTES),
        dims=dims,
        netcdf=netcdf,
        read_part=dataset.__getitem__ if _is_plain(dataset, location) else None,
        grain=(dataset.chunks or (1,))[0],
    )


def member(group: Node | None, name: str) -> Variable | None:
    """The dataset `name` of a group, as a variable."""
    found = group.get(name) if group and name else None
    return variable_of(found.item, found.location) if found else None


def _is_plain(dataset: h5py.Dataset, location: Location) -> bool:
    """Whether h5py can be left to read any part of it."""
    scattered = location.remote and dataset.chunks and dataset.id.get_num_chunks() > MOST_PIECES
    return not (scattered or dataset.is_virtual or dataset.external)


def _read(dataset: h5py.Dataset, location: Location) -> Any:
    """The stored values. The reader of arrays takes over where h5py alone would not do.

    It knows further filters, fetches scattered chunks from a URL without what lies between them,
    and refuses a virtual dataset whose sources are absent.
    """
    pieces = dataset.id.get_num_chunks() if location.remote and dataset.chunks else 1
    if pieces > MOST_PIECES:
        raise ValueError(f"{dataset.name} lies in too many pieces to be fetched")
    scattered = pieces > 1 and dataset.dtype.kind in "iuf"
    if not (scattered or dataset.is_virtual or dataset.external):
        try:
            return dataset[()]
        except OSError:
            if dataset.dtype.kind not in "iuf":
                raise
    source = dataset_source(dataset, location)
    try:
        return source.read(whole(source.shape), Buffers())
    finally:
        source.release()
