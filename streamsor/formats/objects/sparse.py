"""SciPy's sparse matrices and arrays, and tables whose columns are all sparse.

CSR and CSC are read where they lie, and the other formats are converted once. Any array can be
assigned to a matrix's attributes, and SciPy's compiled code trusts them, so none of the matrix's
own methods is called. Some of those would also sort it in place.
"""

import itertools
from typing import TYPE_CHECKING, Any

import numpy as np

from streamsor.common.errors import InputError
from streamsor.common.text import format_shape
from streamsor.common.types import Array, Shape
from streamsor.formats.objects.files import files_behind
from streamsor.sources.sliced import ArraySource, is_a
from streamsor.sources.sparse.checks import Checks, Names
from streamsor.sources.sparse.lines import Lines
from streamsor.sources.sparse.stored import StoredSparse
from streamsor.storage.buffers import Buffers

if TYPE_CHECKING:
    import pandas as pd

Compressed = tuple[Array, Array, Array]  # data, indices and indptr


def scipy_source(matrix: Any, name: str) -> StoredSparse:
    shape = tuple(map(int, matrix.shape))
    if len(shape) != 2:
        axes = "one axis" if len(shape) == 1 else f"{len(shape)} axes"
        raise InputError(
            f"{name} has {axes} ({format_shape(shape)}), and a sparse matrix needs two. "
            "Reshape it to a row for each frame."
        )
    checks = Checks(subject=_subject(name), shape=shape, axis=0, names=Names())
    if 0 in shape:
        raise InputError(f"{name} is empty ({format_shape(shape)}); pass a matrix that holds data")
    checks.check_shape()
    if matrix.format not in _READERS:
        raise InputError(f"{name} is in an unknown sparse format; pass its .tocsr()")
    try:
        arrays = _READERS[matrix.format](matrix, checks)
    except InputError:
        raise
    except (TypeError, ValueError, OverflowError) as error:
        raise checks.damaged(f"its entries cannot be read as numbers ({error})") from error
    source = _source(name, shape, int(matrix.format == "csc"), arrays)
    if matrix.format in ("csr", "csc"):
        source.watched = matrix, (matrix.data, matrix.indices)
    return source


class _InMemory(StoredSparse):
    """SciPy's methods, such as `eliminate_zeros`, move entries about in a matrix's own arrays."""

    watched: tuple[Any, tuple[Any, Any]] | None = None  # it, and the arrays that it had at first

    def lines(self, part: slice, buffers: Buffers) -> Lines:
        if self._has_changed(slice(part.start, part.stop + 1)):
            raise InputError(
                f"{self.name} has changed since it was opened, if only by SciPy adding up its "
                "repeated entries. Open it again."
            )
        return super().lines(part, buffers)

    def _has_changed(self, ends: slice) -> bool:
        if not (self.watched and self.entries):
            return False
        matrix, arrays = self.watched
        same = all(map(_is_same, arrays, (matrix.data, matrix.indices)))
        return not (same and np.array_equal(matrix.indptr[ends], self.ends[ends]))

    def __getstate__(self) -> dict[str, Any]:
        # A copy has arrays of its own, and pickling would part them from their views.
        return self.__dict__ | ({} if self._has_changed(slice(None)) else {"watched": None})


def _is_same(first: Any, second: Any) -> bool:
    """SciPy also replaces an array by a view of it, when nothing has changed."""
    return first is second or np.may_share_memory(first, second)


def is_sparse_table(table: Any) -> bool:
    """Whether this is a DataFrame in which every column leaves out zeros, and nothing else."""
    if not is_a(table, "pandas", "DataFrame") or 0 in table.shape:
        return False
    return all(
        is_a(dtype, "pandas", "SparseDtype")
        and dtype.subtype.kind in "biufc"
        and isinstance(dtype.fill_value, int | float | complex | np.number | np.bool_)
        and dtype.fill_value == 0
        for dtype in table.dtypes
    )


def sparse_table_source(table: "pd.DataFrame", name: str) -> StoredSparse:
    columns = [column.array for _, column in table.items()]
    data = np.concatenate([column.sp_values for column in columns])
    indices = np.concatenate([column.sp_index.to_int_index().indices for column in columns])
    indptr = np.cumsum([0, *(len(column.sp_values) for column in columns)])
    return _source(name, table.shape, 1, (data, indices, indptr))


def _subject(name: str) -> str:
    """The name as it reads after the words "the sparse matrix"."""
    return name.removeprefix("the ")


def _source(name: str, shape: Shape, axis: int, arrays: Compressed) -> _InMemory:
    data, indices, indptr = (ArraySource(each, name, files_behind(each)) for each in arrays)
    data.traits.layout = ""
    return _InMemory(
        name,
        shape,
        axis=axis,
        data=data,
        indices=indices,
        indptr=indptr,
        subject=_subject(name),
        spare=True,
    )


def _compressed(matrix: Any, checks: Checks) -> Compressed:
    return np.asanyarray(matrix.data), np.asanyarray(matrix.indices), np.asanyarray(matrix.indptr)


def _coordinates(matrix: Any, checks: Checks) -> Compressed:
    rows, columns = map(np.asarray, matrix.coords)
    return _from_entries(np.asarray(matrix.data), rows, columns, checks)


def _keys(matrix: Any, checks: Checks) -> Compressed:
    places = np.array(list(matrix.keys()) or np.empty((0, 2), int))
    if places.shape[1:] != (2,):
        raise checks.damaged("its keys are not pairs of a row and a column")
    return _from_entries(
        np.array(list(matrix.values()), matrix.dtype), places[:, 0], places[:, 1], checks
    )


def _lists(matrix: Any, checks: Checks) -> Compressed:
    lengths = list(map(len, matrix.rows))
    if lengths != list(map(len, matrix.data)) or len(lengths) != checks.shape[0]:
        raise checks.damaged("'rows' and 'data' need a list for each row, of the same length")
    data = np.array(list(itertools.chain.from_iterable(matrix.data)), matrix.dtype)
    columns = np.array(list(itertools.chain.from_iterable(matrix.rows)))
    return _from_entries(data, np.repeat(np.arange(len(lengths)), lengths), columns, checks)


def _diagonals(matrix: Any, checks: Checks) -> Compressed:
    data, offsets = np.asarray(matrix.data), np.asarray(matrix.offsets)
    checks.check_array("offsets", offsets.shape, offsets.dtype, whole=True)
    if data.ndim != 2 or len(data) != len(offsets):
        raise checks.damaged(
            f"'data' is {format_shape(data.shape)}, but needs a row for each of the "
            f"{len(offsets)} offsets"
        )
    # A diagonal is stored at full length, and the part that is outside the matrix does not count.
    height, width = checks.shape
    diagonals, columns = np.nonzero(data[:, :width])
    rows = columns - offsets.astype(float).clip(-height, width).astype(np.int64)[diagonals]
    inside = (rows >= 0) & (rows < height)
    return _from_entries(data[diagonals, columns][inside], rows[inside], columns[inside], checks)


def _blocks(matrix: Any, checks: Checks) -> Compressed:
    data, indices, indptr = map(np.asarray, _compressed(matrix, checks))
    if data.ndim != 3 or 0 in data.shape[1:] or np.remainder(checks.shape, data.shape[1:]).any():
        raise checks.damaged(
            f"'data' is {format_shape(data.shape)}, which is not a stack of blocks that tile it"
        )
    _, height, width = data.shape
    grid = Checks(
        subject=f"{checks.subject}, counted in blocks,",
        shape=(checks.shape[0] // height, checks.shape[1] // width),
        axis=0,
        names=checks.names,
    )
    grid.check_array("indices", indices.shape, indices.dtype, whole=True)
    grid.check_array("indptr", indptr.shape, indptr.dtype, whole=True)
    grid.check_line_count(len(indptr))
    ends = grid.checked_ends(indptr, len(data), len(indices), spare=True)
    data, indices = data[: ends[-1]], indices[: ends[-1]]
    _check_range(indices, "indices", 1, grid)
    blocks, rows, columns = places = np.nonzero(data)
    rows = rows + height * np.repeat(np.arange(grid.shape[0]), np.diff(ends))[blocks]
    columns = columns + width * indices.astype(np.int64)[blocks]
    return _from_entries(data[places], rows, columns, checks)


def _from_entries(data: Array, rows: Array, columns: Array, checks: Checks) -> Compressed:
    """CSR arrays of their own, in which repeated entries have been added up."""
    from scipy.sparse import coo_array

    checks.check_array("data", data.shape, data.dtype, whole=False)
    for axis, (name, indices) in enumerate((("row", rows), ("col", columns))):
        checks.check_array(name, indices.shape, indices.dtype, whole=True)
        if len(indices) != len(data):
            raise checks.damaged(f"'data' has {len(data)} values, but '{name}' has {len(indices)}")
        _check_range(indices, name, axis, checks)
    places = rows.astype(np.int32, copy=False), columns.astype(np.int32, copy=False)
    stored = data.dtype.newbyteorder("=")
    # The sum of repeated integers could overflow their own type, and SciPy has no half precision.
    wide = {"i": np.int64, "u": np.uint64}.get(stored.kind, stored)
    data = data.astype(np.float32 if stored == np.float16 else wide, copy=False)
    matrix = coo_array((data, places), shape=checks.shape).tocsr()
    data = matrix.data
    if stored.kind in "iu" and np.array_equal(narrow := data.astype(stored), data):
        data = narrow
    return data, matrix.indices, matrix.indptr


def _check_range(indices: Array, name: str, axis: int, checks: Checks) -> None:
    length = checks.shape[axis]
    for index in map(int, (indices.min(), indices.max()) if len(indices) else ()):
        if not 0 <= index < length:
            raise checks.damaged(
                f"'{name}' holds {index}, which is out of range for its {length} "
                f"{'column' if axis else 'row'}s"
            )


_READERS = {
    "csr": _compressed,
    "csc": _compressed,
    "coo": _coordinates,
    "dok": _keys,
    "lil": _lists,
    "dia": _diagonals,
    "bsr": _blocks,
}
