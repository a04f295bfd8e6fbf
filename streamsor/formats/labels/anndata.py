"""Which of AnnData's tables name the axes of which of its matrices, in HDF5 and Zarr alike."""

import re

# For each kind of path, the tables whose rows are the matrix's rows and its columns.
_TABLES = {
    r"X|layers/[^/]+": ("obs", "var"),
    r"raw/X": ("obs", "raw/var"),
    r"raw\.X": ("obs", "raw.var"),
    r"obs[mp]/[^/]+": ("obs", ""),
    r"var[mp]/[^/]+": ("var", ""),
}


def annotated_axes(path: str, ndim: int) -> tuple[list[str], list[str]]:
    """The name of each axis of the array at `path`, and its table's path. Either may be ""."""
    found = next((tables for key, tables in _TABLES.items() if re.fullmatch(key, path)), ())
    tables = [*found, *[""] * ndim][:ndim]
    return [re.sub(r"^raw.", "", table) for table in tables], tables
