"""The names of cells and genes, in AnnData's tables and in the files of 10x Genomics.

AnnData lays its tables out alike in HDF5 and in Zarr.
"""

import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from streamsor.common.labels import CELLS, GENES
from streamsor.common.types import Array, Shape
from streamsor.formats.labels.cf import Find
from streamsor.formats.labels.draft import Draft
from streamsor.formats.labels.variable import Variable, plain_text

# For each kind of path, the tables whose rows are the matrix's rows and its columns.
_TABLES = {
    r"X|layers/[^/]+": ("obs", "var"),
    r"raw/X": ("obs", "raw/var"),
    r"raw\.X": ("obs", "raw.var"),
    r"obs[mp]/[^/]+": ("obs", ""),
    r"var[mp]/[^/]+": ("var", ""),
}
# Each coordinate of a 10x matrix as scanpy calls it, its axis, and where the versions keep it.
_TEN_X = (
    (CELLS, 0, ("barcodes",)),
    (GENES, 1, ("features/name", "gene_names")),
    ("gene_ids", 1, ("features/gene_id", "features/id", "genes")),
)


def annotated_axes(path: str, ndim: int) -> tuple[list[str], list[str]]:
    """The name of each axis of the array at `path`, and its table's path. Either may be ""."""
    found = next((tables for key, tables in _TABLES.items() if re.fullmatch(key, path)), ())
    tables = [*found, *[""] * ndim][:ndim]
    return [re.sub(r"^raw.", "", table) for table in tables], tables


def anndata_draft(
    path: str,
    shape: Shape,
    attrs: Mapping[str, Any] | None,
    find: Find,
    index_of: Callable[[str], object],
) -> Draft:
    """For the matrix at `path`. `index_of` gives the attribute `_index` of the table at a path."""
    names, tables = annotated_axes(path, len(shape))
    draft = Draft(shape, names, attrs)
    for axis, table in enumerate(tables):
        with suppress(Exception):
            if table and (index := _index(table, plain_text(index_of(table)) or "_index", find)):
                draft.add(names[axis], (axis,), index.as_names())
    return draft


def ten_x_draft(shape: Shape, find: Find) -> Draft:
    """For cells by genes. `find` starts from the group that holds the matrix."""
    draft = Draft(shape, (CELLS, GENES), None)
    for name, axis, paths in _TEN_X:
        with suppress(Exception):
            if found := next(filter(None, map(find, paths)), None):
                draft.add(name, (axis,), found.as_names())
    return draft


def _index(table: str, key: str, find: Find) -> Variable | None:
    """The names of a table's rows."""
    if (records := find(table)) and (fields := records.dtype.names):
        # An old table is one array of records, which start with the name.
        return _derived(records, records.dtype[0], lambda some: some[fields[0]])
    path = f"{table}/{key}"
    # Text that may have missing entries is a group of the values and a mask.
    index = find(path) or find(f"{path}/values") or find(f"{path}/codes")
    categories = find(f"{path}/categories") or find(f"{table}/__categories/{key}")
    if not (index and categories):
        return index
    known = np.append(np.asarray(categories.read(), object), "")  # a missing name has the code -1
    return _derived(index, known.dtype, known.__getitem__)


def _derived(stored: Variable, dtype: Any, change: Callable[[Array], Array]) -> Variable:
    return replace(
        stored,
        dtype=dtype,
        read=lambda: change(stored.read()),
        read_part=lambda part: change(stored.part(part)),
        attrs={},
    )
