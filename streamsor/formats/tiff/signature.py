"""Recognises a TIFF file, without importing tifffile."""

from streamsor.formats.format import Format
from streamsor.formats.tiff.catalog import catalog

TIFF_MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")  # both byte orders, classic and BigTIFF

FORMAT = Format(magic=TIFF_MAGIC, catalog=lambda file: catalog(file.location))
