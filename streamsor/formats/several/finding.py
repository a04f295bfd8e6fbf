"""Tells whether the user means several files, and lists them."""

import fnmatch
import glob
import locale
import os
from collections import defaultdict
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from streamsor.common.errors import InputError, MissingFileError
from streamsor.common.text import count, printable
from streamsor.common.types import StorageOptions
from streamsor.formats.images.channels import channel_notes
from streamsor.formats.refusals import MATRIX_MARKET_WORDS
from streamsor.formats.several.file_set import FileSet, in_natural_order
from streamsor.formats.zarr.signature import is_store_folder
from streamsor.sources.sliced import is_a
from streamsor.storage.faults import naming
from streamsor.storage.location import Location
from streamsor.storage.remote import urls

# In a folder, only files with these suffixes are taken for data. Each line is one kind.
_KINDS = (
    (".nc", ".nc3", ".nc4", ".cdf"),
    (".h5", ".hdf5", ".hdf", ".he5", ".nwb", ".nxs", ".emd", ".h5ad"),
    (".zarr",),
    (".mat",),
    (".npy",),
    (".npz",),
    (".parquet", ".pq"),
    (".safetensors",),
    (".mp4", ".m4v", ".mov", ".mkv", ".avi", ".webm", ".mpg", ".mpeg", ".mts", ".wmv"),
)
_KIND_OF = {suffix: kind[0] for kind in _KINDS for suffix in kind}
_WILDCARDS = frozenset("*?[")


class ShellWords(tuple[str, ...]):
    """Paths from a command line. If they are sorted as a shell sorts a glob, they count as one."""


def several_files(data: Any, storage_options: StorageOptions) -> FileSet | None:
    """None for an object that holds values, a single file, a Zarr store or a folder of images."""
    if isinstance(data, str | os.PathLike):
        location = Location.of(data, storage_options)
        with naming(str(location)):
            return _expanded(location)
    if (paths := _paths_in(data)) is None:
        return None
    given = [Location.of(path, storage_options) for path in paths]
    listed = not isinstance(data, set | frozenset)
    if isinstance(data, ShellWords) and _sorted_by_shell(data):
        listed = False
    given, notes = (given, ()) if listed else in_natural_order(given)
    with naming(str(given[0])):
        each = [_expanded(one) or FileSet(name=str(one), locations=[one]) for one in given]
    if len(each) == 1:
        return each[0]
    locations = [location for one in each for location in one.locations]
    notes += tuple(note for one in each for note in one.notes)
    if not listed and len(locations) == len(given):
        notes += channel_notes([str(location) for location in locations])
    return FileSet(
        name=f"{locations[0]} and {count(len(locations) - 1, 'other file')}",
        locations=locations,
        listed=listed,
        folders=tuple(folder for one in each for folder in one.folders),
        notes=notes,
    )


def _paths_in(data: Any) -> Sequence[Any] | None:
    is_column = (isinstance(data, np.ndarray) or is_a(data, "pandas", "Series")) and data.ndim == 1
    if not (is_column or isinstance(data, list | tuple | set | frozenset)) or not len(data):
        return None
    return list(data) if all(isinstance(item, str | os.PathLike) for item in data) else None


def _sorted_by_shell(words: Sequence[str]) -> bool:
    orders = [sorted(words)]
    with suppress(locale.Error, ValueError, OSError):
        before = locale.setlocale(locale.LC_COLLATE)
        try:
            locale.setlocale(locale.LC_COLLATE, "")
            orders.append(sorted(words, key=locale.strxfrm))
        finally:
            locale.setlocale(locale.LC_COLLATE, before)
    return list(words) in orders


def _expanded(location: Location) -> FileSet | None:
    if location.remote:
        return _remote_glob(location) if "*" in str(location) else None
    if os.path.isdir(location.path):
        return None if is_store_folder(location) else _folder(location.path)
    if os.path.lexists(location.path) or not _WILDCARDS & set(location.path):
        return None
    # The folders that exist are taken as they are written, since their names may hold brackets.
    root = os.path.dirname(location.path)
    while not os.path.isdir(root):
        root = os.path.dirname(root)
    found = glob.glob(os.path.relpath(location.path, root), root_dir=root, recursive=True)
    return _matches(location, [Location(os.path.join(root, path)) for path in found])


def _remote_glob(location: Location) -> FileSet:
    folder, _, pattern = str(location).rpartition("/")
    if "*" in folder:
        raise InputError(
            f"{location} has a wildcard in a folder's name, and in a URL only the last part may "
            "have one. Give one URL for each folder."
        )
    parent = replace(location, path=urls.sibling(location.path, ""))
    with closing(parent.server()) as server:
        names = [name for name in server.names("") if fnmatch.fnmatchcase(name, pattern)]
    return _matches(location, [parent.child(name) for name in names if name[0] != "."])


def _matches(pattern: Location, found: list[Location]) -> FileSet:
    if not found:
        raise MissingFileError(f"no file matches {pattern}; check the path")
    found, notes = in_natural_order(_without_aliases(found))
    notes += channel_notes([str(location) for location in found])
    return FileSet(name=str(pattern), locations=found, notes=notes)


def _without_aliases(found: list[Location]) -> list[Location]:
    """A link such as "latest.nc" to another of the files would have that joined twice."""
    links = {each for each in found if not each.remote and os.path.islink(each.path)}
    if not links:
        return found
    real = {os.path.realpath(each.path) for each in found if each not in links}
    return [each for each in found if each not in links or os.path.realpath(each.path) not in real]


def _folder(path: str) -> FileSet | None:
    from streamsor.formats.images import folder  # which brings in all the image decoders

    names = [name for name in os.listdir(path) if not name.startswith(".")]
    kinds = defaultdict(list)
    for name in names:
        if kind := _KIND_OF.get(os.path.splitext(name)[1].lower()):
            kinds[kind].append(os.path.join(path, name))
    # A single picture beside other data is a preview, since one frame makes no matrix.
    images = folder.images_in(path, but={each for paths in kinds.values() for each in paths})
    if len(images) > bool(kinds):
        if not folder.are_stacks(images):
            return None
        kinds = defaultdict(list, {"images": images})
    if not kinds and fnmatch.filter(names, "*.mtx*"):
        raise InputError(f"{path} holds {MATRIX_MARKET_WORDS}")
    if not kinds:
        return None
    if len(kinds) > 1:
        suffixes = sorted({os.path.splitext(paths[0])[1] for paths in kinds.values()})
        raise InputError(
            f"{path} holds several kinds of data ({', '.join(suffixes)}). Pick one with a glob, "
            f"such as '{printable(os.path.join(path, '*' + suffixes[0]))}'"
        )
    [paths] = kinds.values()
    locations, notes = in_natural_order(_without_aliases([Location(each) for each in paths]))
    notes += channel_notes([location.path for location in locations])
    # Spark and Dask leave markers such as _SUCCESS beside the parts of a table.
    if ignored := len({os.path.join(path, n) for n in names if n[0] != "_"} - set(paths)):
        notes += (f"{count(ignored, 'file')} in the folder ignored: not like the others",)
    return FileSet(name=path, locations=locations, folders=(path,), notes=notes)
