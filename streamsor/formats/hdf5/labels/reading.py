"""Makes the labeller of an HDF5 dataset, which opens the file again when it is called."""

from functools import partial

from streamsor.formats.hdf5.axes import NAMING_ATTRIBUTES
from streamsor.formats.hdf5.file import UNREADABLE, collector_paused
from streamsor.formats.hdf5.labels.dialects import anndata_draft, emd_draft, is_emd, nwb_draft
from streamsor.formats.hdf5.labels.named import named_draft, netcdf_draft
from streamsor.formats.hdf5.nodes import Name, Node, attribute, label, nwb_series
from streamsor.formats.labels.draft import Draft, Labeller, positive
from streamsor.formats.labels.variable import LABEL_ATTRIBUTES
from streamsor.storage.location import Location

_RATE_ATTRIBUTES = ("fps", "frame_rate", "framerate")
# A dataset has labels only if it has one of these attributes, or its group one of the next.
_OWN_SIGNS = {*LABEL_ATTRIBUTES, *NAMING_ATTRIBUTES, *_RATE_ATTRIBUTES}
_OWN_SIGNS |= {"DIMENSION_LIST", "_Netcdf4Coordinates", "_Netcdf4Dimid", "axistags"}
_GROUP_SIGNS = ("axes", "emd_group_type", "neurodata_type")


def labeller(node: Node, dialect: str) -> Labeller | None:
    if not may_have_labels(node, dialect):
        return None
    root, names = _route(node)
    return Labeller(node.item.shape, partial(_reopened, root.location, names, dialect))


def may_have_labels(node: Node, dialect: str) -> bool:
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


def _reopened(location: Location, names: tuple[Name, ...], dialect: str) -> Draft:
    with collector_paused(location):
        node = root = Node.root(location)
        try:
            for name in names:
                if (found := node.find(name)) is None:
                    raise KeyError(name)
                node = found
            return draft_of(node, dialect)
        finally:
            for file, _ in root.files.values():
                file.close()


def draft_of(node: Node, dialect: str) -> Draft:
    if dialect == "NetCDF-4":
        draft = netcdf_draft(node)
    elif dialect == "NWB" and (series := nwb_series(node)) is not None:
        return nwb_draft(node, series)
    elif dialect == "AnnData":
        root, names = _route(node)
        return anndata_draft(node, root, "/".join(map(label, names)))
    else:
        draft = emd_draft(node) if is_emd(node) else named_draft(node)
    rates = (positive(attribute(node.item, name)) for name in _RATE_ATTRIBUTES)
    draft.frame_rate = next(filter(None, rates), None)
    return draft
