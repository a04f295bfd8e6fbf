"""Recognises a TIFF file, without importing tifffile or the rest of this folder."""

from streamsor.formats.format import Format, InputFile
from streamsor.sources.catalog import Catalog

TIFF_MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")  # both byte orders, classic and BigTIFF


def _catalog(file: InputFile) -> Catalog:
    from streamsor.formats.tiff.catalog import catalog

    return catalog(file.location)


FORMAT = Format(magic=TIFF_MAGIC, catalog=_catalog)
