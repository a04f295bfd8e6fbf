"""The labels of a table: its columns' names, and the columns that name its rows."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from streamsor.common.labels import LARGEST_COORDINATE
from streamsor.common.types import Array, Shape
from streamsor.common.words import Words
from streamsor.formats.labels.draft import Draft
from streamsor.formats.labels.variable import Variable
from streamsor.formats.objects.indexes import values_variable
from streamsor.formats.parquet.columns import Column, Kind, Role, columns_of
from streamsor.formats.parquet.file import ParquetFile, column_batches
from streamsor.formats.parquet.values import dates, place

_BATCH_ROWS = 2048
_LONGEST_NAME = 256  # characters; longer text is a row's content, unless it is an id or an index
_BUFFER_BYTES = 2**20
_UNNAMED_INDEX = "__index_level_0__"  # as pandas stores an index that has no name


def row_naming(columns: Sequence[Column]) -> list[Column]:
    """The index of a pandas frame, and then the first column each of dates, of ids and of text."""
    plain = [each for each in columns if each.kind in (Kind.NUMBERS, Kind.TEXT, Kind.DATES)]
    indexes = [each for each in plain if each.role is Role.INDEX]
    ids = [each for each in plain if each.role is Role.ID]
    others = [each for each in plain if each.role in (Role.DATA, Role.CLASS)]
    dated = [each for each in others if each.kind is Kind.DATES]
    texts = [each for each in others if each.kind is Kind.TEXT]
    return [*indexes, *dated[:1], *ids[:1], *texts[:1]]


def table_draft(file: ParquetFile, leaves: Array, shape: Shape) -> Draft:
    """The labels of the matrix of this shape that is made of the stored columns `leaves`."""
    columns = {column.leaf: column for column in columns_of(file)}
    used = [columns.pop(leaf) for leaf in leaves.tolist()]
    found: dict[str, Variable | None] = {}
    for column in row_naming(list(columns.values())):
        with suppress(Exception):  # a run does not need labels
            name = "index" if column.name == _UNNAMED_INDEX else column.name
            if column.kind is Kind.TEXT and column.role in (Role.INDEX, Role.ID):
                arrays = column_batches(file, column.leaf, _BATCH_ROWS, _BUFFER_BYTES)
                found[name] = Variable.of_words(Words.of(map(_texts, arrays)))
            elif (values := _names(file, column, shape[0])) is not None:
                found[name] = values_variable(values, {})
    own = next(iter(found), "")
    if used[0].kind is Kind.VECTORS:
        draft = Draft(shape, [own, *_tensor_axes(used[0].type, len(shape) - 1)], None)
    else:
        across = "column_name" if "column" in found else "column"
        draft = Draft(shape, [own, across], None)
        draft.add(across, (1,), values_variable(np.array([each.name for each in used]), {}))
    for name, variable in found.items():
        draft.add(name, (0,), variable)
    return draft


def _tensor_axes(arrow_type: Any, ndim: int) -> list[str]:
    names = getattr(arrow_type, "dim_names", None) or [""] * ndim
    return [names[axis] for axis in getattr(arrow_type, "permutation", None) or range(ndim)]


def _names(file: ParquetFile, column: Column, rows: int) -> Array | None:
    """All of a column, or None as soon as it turns out too large to be a coordinate."""
    widest = LARGEST_COORDINATE // rows  # bytes for each row
    if column.kind is Kind.TEXT:
        widest = min(widest, np.dtype(f"U{_LONGEST_NAME}").itemsize)
    parts = []
    for array in column_batches(file, column.leaf, _BATCH_ROWS, _BUFFER_BYTES):
        if (part := _converted(array, column, widest)) is None:
            return None
        parts.append(part)
    return np.concatenate(parts)


def _texts(array: Any) -> list[str]:
    return [word or "" for word in array.to_pylist()]


def _converted(array: Any, column: Column, widest: int) -> Array | None:
    if column.kind is Kind.TEXT:
        words = _texts(array)
        fits = np.dtype("U1").itemsize * max(map(len, words), default=0) <= widest
        return np.array(words, str) if fits else None
    if column.kind is Kind.DATES:
        values = dates(array)
    else:
        values = np.empty(len(array), column.dtype if array.null_count else column.stored)
        place(array, values)
    return values if values.itemsize <= widest else None
