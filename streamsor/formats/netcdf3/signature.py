"""Recognises a classic NetCDF file."""

from streamsor.formats.format import Format
from streamsor.formats.netcdf3.catalog import catalog

_MAGIC = (b"CDF\x01", b"CDF\x02", b"CDF\x05")  # the last byte is the version

FORMAT = Format(magic=_MAGIC, catalog=lambda file: catalog(file.location))
