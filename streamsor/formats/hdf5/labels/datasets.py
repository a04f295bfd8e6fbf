"""Describes an HDF5 dataset as a variable that may label another."""

import math
from collections.abc import Hashable
from functools import partial
from typing import Any

import h5py

from streamsor.common.labels import LARGEST_COORDINATE
from streamsor.common.types import whole
from streamsor.formats.hdf5.dataset import dataset_source
from streamsor.formats.hdf5.nodes import Node, attribute
from streamsor.formats.labels.variable import LABEL_ATTRIBUTES, Variable
from streamsor.sources.attributes import text
from streamsor.storage.buffers import Buffers
from streamsor.storage.location import Location

# NetCDF-4 stores a dimension that has no variable as a dataset with this in its NAME.
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"


def attributes(item: h5py.HLObject, names: tuple[str, ...] = LABEL_ATTRIBUTES) -> dict[str, Any]:
    return {name: attribute(item, name) for name in item.attrs if name in names}


def is_bare_dimension(dataset: h5py.Dataset) -> bool:
    return text(attribute(dataset, "NAME")).startswith(_BARE_DIMENSION)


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
        attrs=attributes(dataset),
        dims=dims,
        netcdf=netcdf,
    )


def member(group: Node | None, name: str) -> Variable | None:
    """The dataset `name` of a group, as a variable."""
    found = group.get(name) if group and name else None
    return variable_of(found.item, found.location) if found else None


def _read(dataset: h5py.Dataset, location: Location) -> Any:
    """The stored values. The reader of arrays takes over where h5py alone would not do.

    It knows further filters, and it refuses a virtual dataset whose sources are absent.
    """
    if not (dataset.is_virtual or dataset.external):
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
