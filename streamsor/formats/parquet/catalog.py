"""Lists the matrices in a Parquet table: each column of vectors, and its columns of numbers.

The numbers make one entry, from which ids and indexes are left out. The user can also name any
columns, with commas between them.
"""

import csv
import math
from collections.abc import Sequence
from fnmatch import fnmatchcase
from functools import partial

import numpy as np
import pyarrow as pa

from streamsor.common.errors import InputError
from streamsor.common.text import count, format_shape, printable
from streamsor.common.types import Shape
from streamsor.formats.labels.draft import Labeller
from streamsor.formats.parquet.columns import Column, Kind, Role, columns_of
from streamsor.formats.parquet.file import ParquetFile, column_batches
from streamsor.formats.parquet.labels import row_naming, table_draft
from streamsor.formats.parquet.table import Table
from streamsor.formats.parquet.values import first_shape, place
from streamsor.sources.catalog import Catalog, Entry
from streamsor.sources.source import Source
from streamsor.storage.location import Location

_NUMBERS = "columns"  # the name of the entry for the columns of numbers
_NAMED = 8  # the most columns that a message names
_PEEKED_ROWS = 16
_COUNTED_ROWS = 256
_LEAST_COUNTED = 16  # rows; fewer may well rise by chance
_HOW_TO_PICK = "name the columns with --dataset a,b,c (dataset= in Python)"


def catalog(location: Location, only: str | None) -> Catalog:
    file = ParquetFile(location=location)
    columns, rows = columns_of(file), file.footer().num_rows
    if not rows:
        raise InputError(f"{location} is a table with no rows; choose one that holds data")
    result = Catalog(name=str(location), format="Parquet")
    names = [column.name for column in columns]
    vectors = [column for column in columns if column.kind is Kind.VECTORS]
    numbers = [each for each in columns if each.kind is Kind.NUMBERS and each.role is Role.DATA]
    for column in vectors:
        _named(location, columns, column.name)  # which refuses a name that is there twice
        result.entries[column.name] = _vectors_entry(file, column, [])
    key = _NUMBERS
    while key in names:
        key += "_"
    if numbers:
        result.entries[key] = _numbers_entry(file, numbers, columns)

    if only is None and (chosen := _obvious_vectors(vectors, numbers)):
        result.default = chosen.name
        others = [each for each in (*numbers, *vectors) if each is not chosen]
        result.entries[chosen.name] = _vectors_entry(file, chosen, others)
    if only is not None and only.strip("/") not in result.entries:
        result.entries[only.strip("/")] = _picked_entry(file, columns, only)
    if not result.entries:
        raise InputError(
            f"{location} has no column of measurements or of vectors: it has {_listed(columns)}. "
            f"To use numbers that look like ids, {_HOW_TO_PICK}."
        )
    return result


def _obvious_vectors(vectors: list[Column], numbers: list[Column]) -> Column | None:
    """The one column of vectors, unless the numbers beside it could be the matrix instead."""
    if any(column.holds_floats for column in vectors):
        # Beside embeddings, integers such as a year or a list of tokens only describe the rows.
        vectors = [column for column in vectors if column.holds_floats]
        numbers = [column for column in numbers if column.holds_floats]
    return vectors[0] if len(vectors) == 1 and len(numbers) < 2 else None


def _picked_entry(file: ParquetFile, columns: list[Column], text: str) -> Entry:
    location = file.location
    whole = any(column.name == text for column in columns)
    names = [text] if whole or not text else next(csv.reader([text], skipinitialspace=True))
    found = [column for name in names for column in _named(location, columns, name)]
    picked = list({column.leaf: column for column in found}.values())
    if len(picked) == 1 and picked[0].kind is Kind.VECTORS:
        return _vectors_entry(file, picked[0], [])
    if others := [column for column in picked if column.kind is not Kind.NUMBERS]:
        raise InputError(
            f"{location} has something other than numbers in {_listed(others, types=True)}. "
            "Name columns of numbers, or one column of vectors."
        )
    return _numbers_entry(file, picked, None)


def _named(location: Location, columns: list[Column], name: str) -> list[Column]:
    """The column of this name, or else those that match it as a pattern."""
    found = [column for column in columns if column.name == name]
    if len(found) > 1:
        raise InputError(
            f"{location} has {len(found)} columns called '{printable(name)}'; rename them"
        )
    if not (found := found or [each for each in columns if fnmatchcase(each.name, name)]):
        raise InputError(
            f"{location} has no column '{printable(name)}'. It has {_listed(columns, most=30)}. "
            "Name one column of vectors, or columns of numbers as in a,b,c or 'band_*'."
        )
    return found


def _listed(columns: Sequence[Column], *, most: int = _NAMED, types: bool = False) -> str:
    names = [
        f"'{printable(each.name)}'" + (f" ({printable(each.type)})" if types else "")
        for each in columns[:most]
    ]
    more = f" and {len(columns) - most} more" if len(columns) > most else ""
    return ", ".join(names) + more


def _numbers_entry(file: ParquetFile, used: list[Column], among: list[Column] | None) -> Entry:
    """`among` is the whole table, unless the user has named the columns."""
    dtype = np.result_type(*{column.dtype for column in used})

    def build() -> Source:
        source = _labelled(Table(file, [column.leaf for column in used], dtype))
        if among:
            source.traits.notes = _doubts(file, used, among)
        return source

    shape = format_shape((file.footer().num_rows, len(used)))
    return Entry(description=f"{shape} {dtype.name}: {_listed(used)}", build=build)


def _labelled(table: Table) -> Source:
    read = partial(table_draft, table.file, table.leaves, table.shape)
    table.traits.labeller = Labeller(table.shape, read)
    return table


def _doubts(file: ParquetFile, used: list[Column], among: list[Column]) -> tuple[str, ...]:
    leaves = {column.leaf for column in used}
    # There is no doubt about an index, or about the dates or the text that name the rows.
    certain = {each.leaf for each in row_naming(among) if each.kind is not Kind.NUMBERS}
    certain |= {each.leaf for each in among if each.role is Role.INDEX}
    left_out = [column for column in among if column.leaf not in leaves]
    doubts = []
    if any(column.leaf not in certain for column in left_out):
        doubts.append(_left_out(left_out))
    integers = [column for column in used if column.stored and column.stored.kind in "iu"]
    if not any(column.holds_floats for column in used):
        ends = {column.leaf: column for column in (*integers[:2], *integers[-2:])}
        integers = [column for column in ends.values() if _counts_rows(file, column)]
    if integers:
        doubts.append(
            f"the matrix includes the integers in {_listed(integers)}. If those are ids, codes or "
            f"times, {_HOW_TO_PICK}"
        )
    return tuple(doubts)


def _left_out(columns: list[Column]) -> str:
    return (
        f"left out {count(len(columns), 'column')}: {_listed(columns)}. For others, {_HOW_TO_PICK}"
    )


def _counts_rows(file: ParquetFile, column: Column) -> bool:
    """Whether a column starts by rising in every row, as a serial number or a time does."""
    array = next(column_batches(file, column.leaf, _COUNTED_ROWS))
    place(array, values := np.empty(len(array)))
    return len(values) >= _LEAST_COUNTED and bool((np.diff(values) > 0).all())


def _vectors_entry(file: ParquetFile, column: Column, left_out: list[Column]) -> Entry:
    declared = _declared_shape(column)
    axes = getattr(column.type, "permutation", None)

    def build() -> Source:
        vector = declared or _first_vector(file, column)
        if not math.prod(vector):
            raise InputError(
                f"the first vector of '{printable(column.name)}' in {file.location} is empty. "
                "Write vectors of one length, with a null for a missing one."
            )
        source = _labelled(Table(file, [column.leaf], column.dtype, vector=vector, axes=axes))
        if left_out:
            source.traits.notes = (_left_out(left_out),)
        # pyarrow writes the inverse of the permutation that Arrow's specification asks for.
        if axes and np.argsort(axes).tolist() != list(axes):
            source.traits.notes += (
                f"writers disagree on what a tensor's permutation {list(axes)} means; check that "
                f"one tensor should be {format_shape(source.shape[1:])}",
            )
        return source

    rows = file.footer().num_rows
    if declared:
        shown = [declared[axis] for axis in axes] if axes else declared
        return Entry(description=f"{format_shape((rows, *shown))} {column.stored}", build=build)
    return Entry(description=f"{count(rows, 'list')} of {column.stored}", build=build)


def _declared_shape(column: Column) -> Shape | None:
    if isinstance(column.type, pa.FixedShapeTensorType):
        return tuple(column.type.shape) or (1,)
    shape, inner = [], column.type
    while pa.types.is_fixed_size_list(inner):
        shape.append(inner.list_size)
        inner = inner.value_type
    return tuple(shape) if shape and not inner.num_fields else None


def _first_vector(file: ParquetFile, column: Column) -> Shape:
    """The shape that all the lists of a column must have."""
    for array in column_batches(file, column.leaf, _PEEKED_ROWS):
        if shape := first_shape(array):
            return shape
    raise InputError(
        f"'{printable(column.name)}' in {file.location} holds only nulls; choose another column"
    )
