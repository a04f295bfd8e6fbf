"""Recognises a TIFF file, without importing tifffile."""

from streamsor.formats.format import Format
from streamsor.formats.images.signatures import TIFF_MAGIC
from streamsor.formats.tiff.catalog import catalog

FORMAT = Format(magic=TIFF_MAGIC, catalog=lambda file: catalog(file.location))
