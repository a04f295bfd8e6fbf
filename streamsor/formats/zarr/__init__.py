"""Zarr versions 2 and 3, in a folder, in a zip file or at a URL."""
