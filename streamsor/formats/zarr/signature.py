"""Recognises a Zarr store in a folder or a zip archive, without importing zarr."""

import os
import zipfile

from streamsor.common.errors import InputError
from streamsor.formats.format import Format, InputFile
from streamsor.formats.refusals import describe_zip
from streamsor.formats.zarr.store import METADATA, ZipStore
from streamsor.formats.zarr.tree import Tree
from streamsor.sources.catalog import Catalog
from streamsor.storage.location import Location


def is_store_folder(folder: Location) -> bool:
    return any(os.path.exists(folder.child(name).path) for name in METADATA)


def store_catalog(tree: Tree, only: str | None) -> Catalog:
    from streamsor.formats.zarr.catalog import catalog

    return catalog(tree, only)


def _is_zip(file: InputFile) -> bool:
    # Two bytes are too few to count as `magic`, which cuts short the search for HDF5 at a URL.
    return file.head.startswith(b"PK")


def _zip_catalog(file: InputFile) -> Catalog:
    with file.location.open(buffered=True) as opened, zipfile.ZipFile(opened) as archive:
        names = archive.namelist()
    if not any(name.rpartition("/")[2] in METADATA for name in names):
        raise InputError(f"{file.location} {describe_zip(names)}")
    return store_catalog(Tree(ZipStore(file.location)), file.only)


FORMAT = Format(recognises=_is_zip, catalog=_zip_catalog)
