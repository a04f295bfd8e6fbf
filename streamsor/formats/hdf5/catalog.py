"""Lists the arrays of an HDF5 file, and finds the one that its dialect makes the default.

A dialect is a format that is built on HDF5, such as NWB or NetCDF-4.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import h5py
import numpy as np

from streamsor.common.text import printable
from streamsor.formats.hdf5.conventions.datasets import member
from streamsor.formats.hdf5.conventions.dialect import dialect_of, is_bare_dimension, nwb_series
from streamsor.formats.hdf5.conventions.sparse import (
    is_sparse,
    is_sparse_root,
    sparse_group_entry,
    sparse_member,
)
from streamsor.formats.hdf5.dataset import dataset_source, numeric_dtype
from streamsor.formats.hdf5.file import UNREADABLE, collector_paused
from streamsor.formats.hdf5.nodes import (
    BrokenLinkError,
    Name,
    Node,
    attribute,
    attributes,
    has_attribute,
    label,
)
from streamsor.formats.hdf5.values import decoded
from streamsor.formats.labels.tables import FileTables
from streamsor.formats.matlab_classes import hdf5_entry
from streamsor.formats.sparse import tenx
from streamsor.formats.sparse.anndata import mark_logged
from streamsor.sources.attributes import CF_ROLES, cf_roles, text
from streamsor.sources.catalog import ABSENT, Catalog, Entry
from streamsor.sources.source import Source
from streamsor.storage.location import Location

_UNOPENED = "unreadable"  # the description of an entry that h5py cannot open
_MATLAB_INTERNALS = ("#refs#", "#subsystem#")  # groups that hold no variables of the user's

# What a name leads to: an object, or the reason that it cannot be opened.
Found = Node | Exception


def catalog(location: Location, only: str | None, *, is_matlab: bool) -> Catalog:
    """List the file, or just the dataset `only`. The file stays open while the catalog lives."""
    paused = collector_paused(location)  # as a decorator, it pauses anew for each call
    result = paused(_list)(location, only, is_matlab=is_matlab)
    result.attributes = paused(result.attributes)
    for entry in result.entries.values():
        entry.build = entry.build and paused(entry.build)
    return result


def _list(location: Location, only: str | None, *, is_matlab: bool) -> Catalog:
    root = Node.root(location)
    wanted = (only or "").strip("/")
    result = Catalog(
        name=str(location), format="MATLAB v7.3" if is_matlab else dialect_of(root, wanted)
    )
    result.attributes = partial(_plain_attributes, root.item)
    # A dataset that is asked for by name is opened directly, which spares a walk of the file.
    direct = _look(root, wanted) if wanted else None
    if isinstance(direct, Exception) or (direct and _is_array(direct.item)):
        nodes: dict[str, Found] = {wanted: direct}
    else:
        nodes = {"": root} if is_sparse_root(root) else {}
        nodes.update(_walk(root, prefix="", seen=set()))
    result.entries = {path: _entry(node, result, path) for path, node in nodes.items()}
    if result.format == "AnnData":
        mark_logged(result, lambda path: root.get(path) is not None)
        result.tables = FileTables(result.name, partial(member, root), partial(_attribute_at, root))
    if result.format == "10x HDF5":
        result.default = tenx.MATRIX  # an older file has a group for each genome in its place
        if wanted != tenx.MATRIX and isinstance(matrix := nodes.get(tenx.MATRIX), Node):
            tenx.add_types(result, partial(sparse_member, matrix))
    if only is None:
        _apply_dialect(result, root, nodes)
        if result.default is None:
            _warn_of_unopened(result)
    return result


def _apply_dialect(result: Catalog, root: Node, nodes: dict[str, Found]) -> None:
    """Set the default entry, or rule out entries that only describe others."""
    datasets = {
        path: node
        for path, node in nodes.items()
        if isinstance(node, Node) and isinstance(node.item, h5py.Dataset)
    }
    if result.format == "AnnData":
        result.default = "X"
        result.entries.setdefault(
            "X", Entry(description=ABSENT, problem="is absent; choose another array with --dataset")
        )
    elif result.format == "NeXus":
        result.default = _nexus_signal(root, result)
    elif result.format == "NWB":
        series = [path for path, node in datasets.items() if nwb_series(node) is not None]
        series = [path for path in series if result.entries[path].candidate]
        acquired = [path for path in series if path.startswith("acquisition/")] or series
        result.default = acquired[0] if len(acquired) == 1 else None
    elif result.format == "NetCDF-4" or text(attribute(root.item, "creator")).startswith(
        "streamsor "
    ):
        roles = cf_roles(attributes(node.item, CF_ROLES) for node in datasets.values())
        for path in datasets:
            result.entries[path].take_role(path.rpartition("/")[2], roles)


def _warn_of_unopened(result: Catalog) -> None:
    """Make any chosen source warn if an object cannot be opened, since that may be the data."""
    unopened = [path for path, entry in result.entries.items() if entry.description == _UNOPENED]
    if not unopened:
        return
    note = f"'{printable(unopened[0])}' cannot be opened, so another array was chosen"

    def build_with_note(build: Callable[[], Source]) -> Source:
        source = build()
        source.traits.notes += (note,)
        return source

    for entry in result.entries.values():
        if entry.build:
            entry.build = partial(build_with_note, entry.build)


def _attribute_at(root: Node, path: str, name: str) -> Any:
    return attribute(node.item, name) if (node := root.get(path)) else None


def _plain_attributes(file: h5py.File) -> dict[str, Any]:
    values = {name: attribute(file, name) for name in file.attrs}
    return {name: np.asarray(value).tolist() for name, value in values.items() if value is not None}


def _look(group: Node, path: Name) -> Found | None:
    """Like `group.find`, but an error is returned, and not raised."""
    try:
        return group.find(path)
    except UNREADABLE as error:
        # A traceback's stack would keep the file open until the next garbage collection.
        error.__traceback__ = error.__context__ = error.__cause__ = None
        return error


def _is_array(item: h5py.HLObject) -> bool:
    return isinstance(item, h5py.Dataset) or (isinstance(item, h5py.Group) and is_sparse(item))


def _walk(group: Node, prefix: str, seen: set[object]) -> Iterator[tuple[str, Found]]:
    """Yield each dataset and sparse group once, and each name that cannot be opened, by path."""
    seen.add(group.item.id)
    for name in group.names():
        if name in _MATLAB_INTERNALS:
            continue
        path = prefix + label(name)
        node = _look(group, name)
        try:
            if isinstance(node, Exception):
                yield path, node
            elif node is None or isinstance(node.item, h5py.Datatype) or node.item.id in seen:
                continue
            elif not _is_array(node.item):
                yield from _walk(node, path + "/", seen)
            else:
                seen.add(node.item.id)
                yield path, node
        except UNREADABLE as error:
            yield path, error.with_traceback(None)


def _entry(node: Found, result: Catalog, path: str) -> Entry:
    if isinstance(node, BrokenLinkError):
        return Entry(description="broken link", problem=str(node))
    if isinstance(node, Exception):
        problem = f"cannot be opened by h5py ({printable(node)}); choose another array"
        return Entry(description=_UNOPENED, problem=problem, candidate=False)
    dataset, dialect = node.item, result.format
    if isinstance(dataset, h5py.Group):
        return sparse_group_entry(node, result.name, path)
    try:
        dtype = numeric_dtype(dataset)
        shape = dataset.shape
    except UNREADABLE:
        return Entry(
            description="unknown type", problem="has a type that NumPy lacks", candidate=False
        )
    if dialect.startswith("MATLAB"):
        kind = text(attribute(dataset, "MATLAB_class"))
        empty = text(attribute(dataset, "MATLAB_empty")) not in ("", "0")
        build = partial(dataset_source, dataset, node.location)
        return hdf5_entry(kind, (0, 0) if empty else shape or (), dtype, build)
    entry = Entry.array(shape, dtype, partial(decoded, node, dialect))
    if entry.vector and has_attribute(dataset, "CLASS"):
        entry.coordinate = text(attribute(dataset, "CLASS")) == "DIMENSION_SCALE"
        if is_bare_dimension(dataset):
            entry.vector, entry.problem = False, "is a dimension with no values; choose a variable"
    return entry


def _nexus_signal(root: Node, result: Catalog) -> str | None:
    """The path of the dataset that a NeXus file marks as its data, which is added if unlisted.

    The way leads through an NXentry group and an NXdata group in it. Each is the one that its
    parent names as `default`, or else the only one of its class.
    """
    group = root
    path = ""
    for nexus_class in ("NXentry", "NXdata"):
        members = _members(group)
        name = text(attribute(group.item, "default"))
        if name not in members:
            names = _marked(members, "NX_class", nexus_class)
            if len(names) != 1:
                return None
            name = names[0]
        if not (isinstance(chosen := members[name], Node) and isinstance(chosen.item, h5py.Group)):
            return None
        group = chosen
        path += f"{name}/"
    members = _members(group)
    marked = _marked(members, "signal", "1")  # the older convention
    named = text(attribute(group.item, "signal"))
    signal = named or next(iter(marked or members), "")
    if not (marked or named or len(members) == 1) or (node := members.get(signal)) is None:
        return None
    # Dectris detectors split a series over numbered datasets, so no one of them is the data.
    numbered = [name for name in members if re.fullmatch(r"data_\d{6}", name)]
    if signal in numbered and len(numbered) > 1:
        return None
    if path + signal not in result.entries:  # the walk listed this dataset under another name
        result.entries[path + signal] = _entry(node, result, path + signal)
    return path + signal


def _members(group: Node) -> dict[str, Found | None]:
    with suppress(*UNREADABLE):
        return {label(name): _look(group, name) for name in group.names()}
    return {}


def _marked(members: dict[str, Found | None], key: str, value: str) -> list[str]:
    """The names of the members whose attribute `key` is `value`."""
    return [
        name
        for name, node in members.items()
        if isinstance(node, Node) and text(attribute(node.item, key)) == value
    ]
