"""Open arrays of h5py and Zarr, and AnnData's sparse matrices that are made of three of them."""

from contextlib import suppress
from typing import Any

from streamsor.common.errors import InputError
from streamsor.common.text import printable
from streamsor.common.types import Shape
from streamsor.formats.labels.draft import Labeller
from streamsor.formats.objects.files import files_behind
from streamsor.sources.container import Container
from streamsor.sources.sliced import ArraySource, is_a, is_exactly
from streamsor.sources.source import Source
from streamsor.sources.sparse.stored import StoredSparse
from streamsor.storage.location import Location


def stored_source(data: Any) -> Source | None:
    """The format's own fast source for an h5py or Zarr array, if its values are on local disk.

    An HDF5 file must be open only for reading, or h5py may hold values that the file lacks. The
    driver "sec2" is that of an ordinary file.
    """
    if is_exactly(data, "h5py", "Dataset") and data.file.driver == "sec2" and data.file.mode == "r":
        from streamsor.formats.hdf5.dataset import dataset_source

        source = dataset_source(data, location := Location.of(data.file.filename))
        source.traits.format = "HDF5"
        source.traits.dataset = data.name.strip("/")
    elif is_exactly(data, "zarr", "Array") and is_exactly(data.store, "zarr.storage", "LocalStore"):
        from streamsor.formats.zarr.array import array_source
        from streamsor.formats.zarr.store import Store

        source = array_source(data, Store(location := Location.of(data.store.root)), data.path)
        source.traits.format = "Zarr"
        source.traits.dataset = data.path or None
    else:
        return None
    _set_container(source, location)
    return source


def backed_sparse_source(matrix: Any) -> Source:
    """The source for one of AnnData's `CSRDataset` and `CSCDataset`."""
    group = matrix.group
    if is_a(group, "h5py", "Group") and not group:
        raise InputError("the file of this sparse matrix has been closed; pass the file's path")
    path = group.name.strip("/")
    name = str(group.file.filename if is_a(group, "h5py", "Group") else group.store)
    subject = f"'{printable(path)}' in {name}" if path else name
    parts = []
    for key in ("data", "indices", "indptr"):
        if key not in group:
            raise InputError(f"the sparse matrix {subject} has no '{key}'; write it again")
        array = group[key]
        fast = stored_source(array) if array.size and array.ndim == 1 else None
        parts.append(fast or ArraySource(array, name, files_behind(array)))
    data, indices, indptr = parts
    axis = int(matrix.format == "csc")
    container = data.traits.container
    source = StoredSparse(
        container.name if container else name,
        matrix.shape,
        axis=axis,
        data=data,
        indices=indices,
        indptr=indptr,
        subject=subject,
    )
    if container and container.location:
        source.traits.format, source.traits.dataset = data.traits.format, path or None
        _set_container(source, container.location)
        with suppress(Exception):  # a run does not need labels
            source.traits.labeller = _sparse_labeller(group, container.location, source.shape)
    return source


def _sparse_labeller(group: Any, location: Location, shape: Shape) -> Labeller | None:
    if is_a(group, "h5py", "Group"):
        from streamsor.formats.hdf5.conventions import labels as hdf5
        from streamsor.formats.hdf5.nodes import Node

        node = Node(item=group.file, location=location, files={}).find(group.name)
        return hdf5.sparse_labeller(node, shape, False) if node else None
    from streamsor.formats.zarr import labels as zarr
    from streamsor.formats.zarr.store import Store
    from streamsor.formats.zarr.tree import Tree

    return zarr.sparse_labeller(Tree(Store(location)), group.path, shape, False)


def _set_container(source: Source, location: Location) -> None:
    if dataset := source.traits.dataset:
        source.traits.container = Container(name=str(location), dataset=dataset, location=location)
