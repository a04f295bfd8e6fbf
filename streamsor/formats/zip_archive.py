"""Recognises a zip archive, and finds out whether it holds a Zarr store or NumPy's arrays."""

import zipfile
from typing import IO

from streamsor.common.errors import InputError
from streamsor.formats.format import Format, InputFile
from streamsor.formats.npz import catalog as npz
from streamsor.formats.refusals import describe_zip
from streamsor.formats.zarr.signature import store_catalog
from streamsor.formats.zarr.store import METADATA, ZipStore
from streamsor.formats.zarr.tree import Tree
from streamsor.sources.catalog import Catalog


def _is_zip(file: InputFile) -> bool:
    # Two bytes are too few to count as `magic`, which cuts short the search for HDF5 at a URL.
    return file.head.startswith(b"PK")


def _catalog(file: InputFile) -> Catalog:
    with file.location.open(buffered=True) as opened, _archive(file, opened) as archive:
        names = archive.namelist()
        if not any(name.rpartition("/")[2] in METADATA for name in names):
            if not any(name.endswith(npz.SUFFIX) for name in names):
                raise InputError(f"{file.location} {describe_zip(names)}")
            return npz.catalog(file, archive)
    return store_catalog(Tree(ZipStore(file.location)), file.only)


def _archive(file: InputFile, opened: IO[bytes]) -> zipfile.ZipFile:
    try:
        return zipfile.ZipFile(opened)
    except zipfile.BadZipFile as error:
        raise InputError(
            f"{file.location} is truncated or damaged: it starts like a zip archive, but does not "
            "end with a readable list of its members. Copy or write it again."
        ) from error


FORMAT = Format(magic=(b"PK\x03\x04",), recognises=_is_zip, catalog=_catalog)
