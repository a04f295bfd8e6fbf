"""Finds the files behind virtual data sets and external storage.

HDF5 reads a virtual data set whose source is absent as its fill value, with no error.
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


@dataclass
class Parts:
    """What a dataset draws on beside its own file."""

    files: list[str] = field(default_factory=list)
    filters: list[int] = field(default_factory=list)
    grain: Shape | None = None


def files_of(dataset: h5py.Dataset) -> tuple[str, ...]:
    """The local file of an open dataset, and every other file that it reads from."""
    location = Location.of(dataset.file.filename)
    return (location.path, *follow(dataset, location).files)


def follow(dataset: h5py.Dataset, location: Location) -> Parts:
    """Check that everything `dataset` reads from is there, and list it."""
    parts = Parts()
    _follow(dataset, location, parts, 0)
    parts.files = list(dict.fromkeys(parts.files))
    return parts


def _follow(dataset: h5py.Dataset, location: Location, parts: Parts, depth: int) -> None:
    subject = f"'{printable(dataset.name)}' in {location}"
    if depth > MAX_DEPTH:
        raise InputError(f"{subject} is a virtual data set that refers to itself; write it again")
    if dataset.external:
        _external_storage(dataset, subject, location, parts)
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
        # "%b" numbers an open-ended series, which HDF5 ends at its first missing member.
        series = "%b" in filename + path
        for block in range(2**31 if series else 1):
            names = [n.replace("%b", str(block)).replace("%%", "%") for n in (filename, path)]
            try:
                _source(dataset, subject, location, names[0], names[1], parts, depth)
            except MissingFileError:
                if block == 0:
                    raise
                break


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


def _source(
    dataset: h5py.Dataset,
    subject: str,
    location: Location,
    filename: str,
    path: str,
    parts: Parts,
    depth: int,
) -> None:
    if filename == ".":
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
    if node is None or not isinstance(source := node.item, h5py.Dataset):
        raise _absent(subject, f"'{printable(path)}' in the file {printable(root.location)}")
    if location.remote and root.files:  # HDF5 would follow the link into the wrong file
        raise _elsewhere(subject, str(node.location))
    flush_pending(source)
    parts.files += node.location.files
    properties = source.id.get_create_plist()
    parts.filters += [properties.get_filter(i)[0] for i in range(properties.get_nfilters())]
    if source.chunks:
        check_limits(subject, source.shape, source.dtype, source.chunks)
        if source.ndim == dataset.ndim and math.prod(source.chunks) > math.prod(parts.grain or ()):
            parts.grain = source.chunks
    _follow(source, node.location, parts, depth + 1)


def _external_storage(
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
        # HDF5 reads past the end of such a file as zeros.
        if not os.path.isfile(path) or os.path.getsize(path) < offset + needed:
            raise MissingFileError(
                f"{subject} keeps its data in {printable(path)}, which is missing or truncated. "
                "HDF5 looks for it from the working directory, or from HDF5_EXTFILE_PREFIX."
            )
        parts.files.append(path)
