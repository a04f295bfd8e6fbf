"""Makes the labeller of an HDF5 array, which opens the file again when it is called."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import h5py

from streamsor.common.types import Shape
from streamsor.formats.hdf5.axes import NAMING_ATTRIBUTES
from streamsor.formats.hdf5.conventions.datasets import member
from streamsor.formats.hdf5.conventions.dialect import dialect_of, nwb_series
from streamsor.formats.hdf5.conventions.named import named_draft, netcdf_draft
from streamsor.formats.hdf5.conventions.nearby import annotated_draft, emd_draft, is_emd, nwb_draft
from streamsor.formats.hdf5.file import UNREADABLE, collector_paused
from streamsor.formats.hdf5.nodes import Name, Node, attribute, attributes, label
from streamsor.formats.labels.anndata import ten_x_draft
from streamsor.formats.labels.draft import Draft, Labeller, positive
from streamsor.formats.labels.variable import (
    LABEL_ATTRIBUTES,
    PACKING,
    kept_attributes,
    of_stored_values,
)
from streamsor.storage.location import Location

_RATE_ATTRIBUTES = ("fps", "frame_rate", "framerate")
# A dataset has labels only if it has one of these attributes, or its group one of the next.
_OWN_SIGNS = {*LABEL_ATTRIBUTES, *NAMING_ATTRIBUTES, *_RATE_ATTRIBUTES}
_OWN_SIGNS |= {"DIMENSION_LIST", "_Netcdf4Coordinates", "_Netcdf4Dimid", "axistags"}
_GROUP_SIGNS = ("axes", "emd_group_type", "neurodata_type")


def labeller(node: Node, dialect: str) -> Labeller | None:
    if not _may_have_labels(node, dialect):
        return None
    root, names = _route(node)
    read = partial(_draft, dialect=dialect)
    return Labeller(node.item.shape, partial(_reopened, root.location, names, read))


def sparse_labeller(node: Node, shape: Shape, is_10x: bool) -> Labeller | None:
    """For the group of a sparse matrix."""
    root, names = _route(node)
    if not (is_10x or ("obs" in root.item and dialect_of(root, "") == "AnnData")):
        return None
    read = partial(_ten_x_draft if is_10x else _annotated_draft, shape=shape)
    return Labeller(shape, partial(_reopened, root.location, names, read))


def open_labeller(dataset: h5py.Dataset, *, reopen: bool) -> Labeller | None:
    """For a caller's dataset, which is read as stored. `reopen` says to keep only its path."""
    if not dataset.name:
        return None
    node = _node_of(dataset)
    if not _may_have_labels(node, "AnnData" if "obs" in dataset.file else ""):
        return None
    if reopen:
        names = _route(node)[1]
        return Labeller(dataset.shape, partial(_reopened, node.location, names, _stored_draft))
    return Labeller(dataset.shape, partial(_stored_draft, node))


def _node_of(dataset: h5py.Dataset) -> Node:
    node = Node(item=dataset.file, location=Location.of(dataset.file.filename), files={})
    path = dataset.name
    for name in path.split(b"/" if isinstance(path, bytes) else "/")[1:]:
        node = replace(node, item=node.item.get(name), parent=node, name=name)
    return replace(node, item=dataset)


def _may_have_labels(node: Node, dialect: str) -> bool:
    """A quick look, at the names of attributes alone."""
    try:
        if dialect in ("AnnData", "NWB") or not _OWN_SIGNS.isdisjoint(node.item.attrs):
            return True
        around = map(label, node.parent.item.attrs if node.parent else ())
        return any(name in _GROUP_SIGNS or name.endswith("_indices") for name in around)
    except UNREADABLE:
        return False


def _route(node: Node) -> tuple[Node, tuple[Name, ...]]:
    """The root that `node` was reached from, and the names of the links that led to it."""
    names: tuple[Name, ...] = ()
    while node.parent:
        node, names = node.parent, (node.name, *names)
    return node, names


def _reopened(location: Location, names: tuple[Name, ...], read: Callable[[Node], Draft]) -> Draft:
    with collector_paused(location):
        node = root = Node.root(location, again=True)
        try:
            for name in names:
                if (found := node.find(name)) is None:
                    raise KeyError(name)
                node = found
            return read(node)
        finally:
            for file, _ in root.files.values():
                file.close()


def _annotated_draft(node: Node, shape: Shape) -> Draft:
    root, names = _route(node)
    return annotated_draft(node, root, "/".join(map(label, names)), shape)


def _ten_x_draft(node: Node, shape: Shape) -> Draft:
    return ten_x_draft(shape, partial(member, node))


def _stored_draft(node: Node) -> Draft:
    draft = _draft(node, dialect_of(_route(node)[0], ""))
    attrs = attributes(node.item, (*LABEL_ATTRIBUTES, *PACKING))
    draft.attrs = kept_attributes(of_stored_values(attrs))
    return draft


def _draft(node: Node, dialect: str) -> Draft:
    if dialect == "NetCDF-4":
        draft = netcdf_draft(node)
    elif dialect == "NWB" and (series := nwb_series(node)) is not None:
        return nwb_draft(node, series)
    elif dialect == "AnnData":
        return _annotated_draft(node, node.item.shape)
    else:
        draft = emd_draft(node) if is_emd(node) else named_draft(node)
    rates = (positive(attribute(node.item, name)) for name in _RATE_ATTRIBUTES)
    draft.frame_rate = next(filter(None, rates), None)
    return draft
