"""Finds the other files that hold a dataset's values, and checks that they are there.

A virtual dataset takes its values from other datasets, which HDF5 calls its sources, and a dataset
with external storage keeps them in raw files. Where a source is absent, HDF5 reads the fill value
and reports no error.
"""

import math
import os
from dataclasses import dataclass, field

import h5py

from streamsor.common.errors import InputError, MissingFileError
from streamsor.common.text import printable
from streamsor.common.types import Shape
from streamsor.formats.hdf5.file import flush_pending
from streamsor.formats.hdf5.nodes import MAX_DEPTH, BrokenLinkError, Node, locate
from streamsor.sources.limits import check_limits
from streamsor.storage.location import Location

_ENDLESS = 2**31  # more members than any series of sources has


@dataclass
class Parts:
    """The files and datasets that a dataset takes its values from, summed up."""

    files: list[str] = field(default_factory=list)  # local paths
    filters: list[int] = field(default_factory=list)  # HDF5's numbers for the sources' filters
    grain: Shape | None = None  # the largest chunk of any source with the same number of axes


def files_of(dataset: h5py.Dataset) -> tuple[str, ...]:
    """The local file of an open dataset, and every other file that it reads from."""
    location = Location.of(dataset.file.filename)
    return (location.path, *follow(dataset, location).files)


def follow(dataset: h5py.Dataset, location: Location) -> Parts:
    """Check that everything `dataset` reads from is there, and list it."""
    parts = Parts()
    _follow(dataset, location, parts, depth=0)
    parts.files = list(dict.fromkeys(parts.files))
    return parts


def _follow(dataset: h5py.Dataset, location: Location, parts: Parts, depth: int) -> None:
    """Add to `parts`. `depth` counts the virtual datasets that led to this one."""
    subject = f"'{printable(dataset.name)}' in {location}"
    if depth > MAX_DEPTH:
        raise InputError(f"{subject} is a virtual data set that refers to itself; write it again")
    if dataset.external:
        _add_external_storage(dataset, subject, location, parts)
    if not dataset.is_virtual:
        return
    properties = dataset.id.get_create_plist()
    targets = dict.fromkeys(
        (properties.get_virtual_filename(i), properties.get_virtual_dsetname(i))
        for i in range(properties.get_virtual_count())
    )
    if not targets:
        raise InputError(f"{subject} is a virtual data set with no sources; write it again")
    for filename, path in targets:
        # "%b" stands for 0, 1, 2, ... in a series of sources, which ends at the first missing one.
        is_series = "%b" in filename + path
        for number in range(_ENDLESS if is_series else 1):
            try:
                source = _open_source(
                    dataset, subject, location, _expand(filename, number), _expand(path, number)
                )
                _add_source(source, subject, dataset.ndim, parts)
                _follow(source.item, source.location, parts, depth + 1)
                del source  # a series may be long, so only one of its files is open at a time
            except MissingFileError:
                if number == 0:
                    raise
                break


def _expand(pattern: str, number: int) -> str:
    return pattern.replace("%b", str(number)).replace("%%", "%")


def _absent(subject: str, what: str) -> MissingFileError:
    return MissingFileError(
        f"{subject} takes its data from {what}, which is missing. "
        "Put it beside the file that refers to it."
    )


def _elsewhere(subject: str, filename: str) -> InputError:
    return InputError(
        f"{subject} takes its data from other files, such as {printable(filename)}, and HDF5 "
        "cannot fetch those from a URL; download them all first"
    )


def _open_source(
    dataset: h5py.Dataset, subject: str, location: Location, filename: str, path: str
) -> Node:
    """One source of the virtual `dataset`. `subject` names that dataset in errors."""
    if filename == ".":  # HDF5's name for the virtual dataset's own file
        root = Node(item=dataset.file, location=location, files={})
    elif location.remote:
        raise _elsewhere(subject, filename)
    elif found := locate(filename, location, "HDF5_VDS_PREFIX"):
        root = Node.root(found)
    else:
        raise _absent(subject, f"the file {printable(filename)}")
    try:
        node = root.find(path)
    except BrokenLinkError as link:
        raise _absent(subject, link.target) from None
    if node is None or not isinstance(node.item, h5py.Dataset):
        raise _absent(subject, f"'{printable(path)}' in the file {printable(root.location)}")
    # An external link led to another remote file, which HDF5 would confuse with this one.
    if location.remote and root.files:
        raise _elsewhere(subject, str(node.location))
    return node


def _add_source(node: Node, subject: str, ndim: int, parts: Parts) -> None:
    source = node.item
    flush_pending(source)
    parts.files += node.location.files
    properties = source.id.get_create_plist()
    parts.filters += [properties.get_filter(i)[0] for i in range(properties.get_nfilters())]
    if source.chunks:
        check_limits(subject, source.shape, source.dtype, source.chunks)
        if source.ndim == ndim and math.prod(source.chunks) > math.prod(parts.grain or ()):
            parts.grain = source.chunks


def _add_external_storage(
    dataset: h5py.Dataset, subject: str, location: Location, parts: Parts
) -> None:
    if location.remote:
        raise _elsewhere(subject, dataset.external[0][0])
    prefix = os.environ.get("HDF5_EXTFILE_PREFIX", "")
    prefix = prefix.replace("${ORIGIN}", os.path.dirname(location.path))
    left = dataset.nbytes
    for filename, offset, size in dataset.external:
        path = os.path.abspath(os.path.join(prefix, filename))
        needed = min(size, left)
        left -= needed
        # HDF5 would read zeros past the end of a file that is too short, and report no error.
        if not os.path.isfile(path) or os.path.getsize(path) < offset + needed:
            raise MissingFileError(
                f"{subject} keeps its data in {printable(path)}, which is missing or truncated. "
                "HDF5 looks for it from the working directory, or from HDF5_EXTFILE_PREFIX."
            )
        parts.files.append(path)
