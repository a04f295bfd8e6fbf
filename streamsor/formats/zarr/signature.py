"""Recognises a Zarr store in a folder, without importing zarr."""

import os

from streamsor.formats.zarr.store import METADATA
from streamsor.formats.zarr.tree import Tree
from streamsor.sources.catalog import Catalog
from streamsor.storage.location import Location


def is_store_folder(folder: Location) -> bool:
    return any(os.path.exists(folder.child(name).path) for name in METADATA)


def store_catalog(tree: Tree, only: str | None) -> Catalog:
    from streamsor.formats.zarr.catalog import catalog

    return catalog(tree, only)
