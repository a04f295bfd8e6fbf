"""Finds the format of a path, a URL or an object by its content, and opens it."""

import os
from collections.abc import Mapping
from dataclasses import replace
from importlib import import_module
from typing import Any

from streamsor.common.errors import InputError
from streamsor.formats import registry
from streamsor.formats.format import HEAD_BYTES, Format, InputFile
from streamsor.formats.objects.choose import object_source
from streamsor.formats.refusals import describe_unreadable
from streamsor.formats.url_probe import FileAtUrl, probe_url
from streamsor.formats.zarr.signature import is_store_folder, store_catalog
from streamsor.formats.zarr.store import Store
from streamsor.formats.zarr.tree import Tree
from streamsor.sources.catalog import Catalog
from streamsor.sources.container import Container
from streamsor.sources.source import ReadCost, Source
from streamsor.storage.faults import naming
from streamsor.storage.location import Location
from streamsor.storage.remote.fetched import Fetched


def open_source(
    data: Any, dataset: str | None = None, storage_options: Mapping[str, Any] | None = None
) -> Source:
    """The source for what the user passed: a path, a URL, or an object that holds an array."""
    if not isinstance(data, str | os.PathLike):
        if storage_options is not None and storage_options != {}:
            raise InputError("storage_options= is for a URL; leave it out for an array in memory")
        return object_source(data, dataset)
    return source_at(Location.of(data, storage_options), dataset)


def source_at(location: Location, dataset: str | None) -> Source:
    if location.remote:
        location = replace(location, fetched=Fetched())
    with naming(str(location)):
        source = list_arrays(location, dataset).choose(dataset)
    source.traits.files = tuple(dict.fromkeys((*location.files, *source.traits.files)))
    source.name = str(location)
    if key := source.traits.dataset:
        anew = replace(location, fetched=None)
        source.traits.container = Container(name=source.name, dataset=key, location=anew)
    if location.fetched:
        location.fetched.stop_keeping()
        source.traits.fetched = location.fetched
        source.traits.read_cost = ReadCost.DEAR
    return source


def list_arrays(location: Location, only: str | None = None) -> Catalog:
    """The catalog of a file or a folder. If `only` names an array, the rest may be left out."""
    with naming(str(location)):
        if location.remote:
            found = probe_url(location)
            if isinstance(found, FileAtUrl):
                return _file_catalog(found.location, only, head=found.head)
            return store_catalog(found, only)
        if os.path.isdir(location.path):
            if is_store_folder(location):
                return store_catalog(Tree(Store(location)), only)
            from streamsor.formats.images import folder  # which brings in all the image decoders

            return folder.catalog(location)
        if os.path.exists(location.path) and not os.path.isfile(location.path):
            raise InputError(f"{location} is a pipe or a device; save its data to a file first")
        return _file_catalog(location, only)


def _file_catalog(location: Location, only: str | None, *, head: bytes | None = None) -> Catalog:
    """Hand the file to the first format in the registry that recognises it."""
    if head is None:
        with location.open(buffered=True) as opened:
            head = opened.read(HEAD_BYTES)
    formats: list[Format] = [import_module(name).FORMAT for name in registry.FORMATS]
    file = InputFile(
        location=location,
        head=head,
        only=only,
        has_known_magic=any(head.startswith(format.magic) for format in formats),
    )
    for format in formats:
        if format.matches(file):
            return format.catalog(file)
    raise InputError(f"{location} {describe_unreadable(head)}")
