"""A pandas DataFrame as a matrix."""

import sys
from typing import TYPE_CHECKING

import numpy as np

from streamsor.common.errors import InputError
from streamsor.common.text import count, printable
from streamsor.common.types import Array, DType

if TYPE_CHECKING:
    import pandas as pd

_NAMED = 8  # the most columns that an error names
# What pandas' `infer_dtype` calls a column of Python objects that can all be taken as numbers.
_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")


def table_values(table: "pd.DataFrame", name: str) -> Array:
    """The values in one type that holds every column's, with NaN for what pandas calls missing."""
    kinds = {dtype.kind if isinstance(dtype, np.dtype) else "O" for dtype in table.dtypes}
    if kinds <= set("iufc") or kinds == {"b"}:
        return np.asarray(table)
    columns = [column for _, column in table.items()]
    dtypes = [_numeric_dtype(column) for column in columns]
    if refused := [column for column, dtype in zip(columns, dtypes, strict=True) if dtype is None]:
        if any(hasattr(column.iloc[0], "nnz") for column in refused if len(column)):
            raise InputError(
                f"{name} holds sparse matrices in its cells. Join them with "
                "streamsor.concat(list(column)), or with scipy.sparse.vstack."
            )
        listed = ", ".join(f"'{printable(each.name)}' ({each.dtype})" for each in refused[:_NAMED])
        more = f" and {len(refused) - _NAMED} more" if len(refused) > _NAMED else ""
        raise InputError(
            f"{name} has {count(len(refused), 'column')} of something other than numbers: "
            f"{listed}{more}. Keep the rest with .select_dtypes(['number', 'bool']), or move "
            "labels to the index."
        )
    gaps = [column.isna().to_numpy(bool) for column in columns]
    floats = [np.dtype(np.float32)] if any(gap.any() for gap in gaps) else []
    common = np.result_type(*{dtype for dtype in dtypes if dtype is not None}, *floats)
    values = np.empty(table.shape, common, order="F")
    for target, column, gap in zip(values.T, columns, gaps, strict=True):
        if gap.any():
            target[gap] = np.nan
            target[~gap] = column.array[~gap].to_numpy()
        else:
            target[...] = column.to_numpy()
    return values


def _numeric_dtype(column: "pd.Series") -> DType | None:
    """The NumPy type that holds the column's numbers, or None if it holds something else."""
    dtype = column.dtype
    if hasattr(dtype, "categories"):
        dtype = dtype.categories.dtype
    # Nullable and Arrow types give their NumPy type as `numpy_dtype`, and sparse ones as `subtype`.
    dtype = getattr(dtype, "numpy_dtype", getattr(dtype, "subtype", dtype))
    holds_intervals = hasattr(column.dtype, "closed")  # these have a numeric `subtype` too
    if not isinstance(dtype, np.dtype) or holds_intervals:
        return None
    if dtype.kind == "O":
        held = sys.modules["pandas"].api.types.infer_dtype(column.dropna().to_numpy(object))
        return np.dtype(np.float64) if held in _NUMBERS else None
    return dtype if dtype.kind in "biufc" else None
