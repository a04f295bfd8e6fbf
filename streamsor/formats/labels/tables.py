"""The columns of AnnData's tables, such as var/highly_variable, in a file or in an object."""

import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from streamsor.common.errors import InputError
from streamsor.common.labels import Labels
from streamsor.common.text import printable
from streamsor.common.types import Array
from streamsor.formats.labels.anndata import anndata_draft
from streamsor.formats.labels.cf import Find
from streamsor.formats.labels.variable import Variable, plain_text
from streamsor.sources.container import Tables
from streamsor.sources.sliced import is_a

_COLUMN = re.compile(r"(obs|var|raw[/.]var)/(.+)", re.DOTALL)
# For each table, a matrix that it labels and the axis along which it does.
_LABELLED = {"var": ("X", 1), "raw/var": ("raw/X", 1), "raw.var": ("raw.X", 1), "obs": ("X", 0)}


def table_and_column(name: str) -> tuple[str, str] | None:
    """None unless the name is that of a column. Old files spell raw/var as raw.var."""
    found = _COLUMN.fullmatch(name.strip("/"))
    return (found[1].replace(".", "/"), found[2]) if found else None


def _not_numbers(subject: str, held: str) -> InputError:
    return InputError(
        f"{subject} holds {held}, and not booleans or numbers. Make a column of booleans from it, "
        "and name that."
    )


class FileTables(Tables):
    """`find` gives the array at a path, and `attribute` an attribute of what is at a path."""

    def __init__(self, name: str, find: Find, attribute: Callable[[str, str], Any]):
        self._name, self._find, self._attribute = name, find, attribute

    def column(self, table: str, key: str) -> Array | None:
        table, subject = self._spelled(table), f"'{table}/{printable(key)}' in {self._name}"
        if self._is_categorical(table, key):
            raise _not_numbers(subject, "categories")
        if (found := self._stored(table, key)) is None:
            return None
        if found.dtype.kind not in "biuf" or len(found.shape) != 1:
            raise _not_numbers(subject, "text or records")
        if found.too_large:
            raise InputError(f"{subject} declares {found.shape[0]} values; write the file again")
        gaps = self._find(f"{table}/{key}/mask")  # of a nullable column
        if gaps and gaps.shape != found.shape:
            raise InputError(f"the values and the mask of {subject} differ; write the file again")
        values = self._read(found, subject)
        return np.where(self._read(gaps, subject), np.nan, values) if gaps else values

    def labels(self, table: str, length: int) -> Labels:
        table = self._spelled(table)
        matrix, axis = _LABELLED[table]
        shape = (0, length) if axis else (length, 0)  # no names fit the other axis, so none is read
        draft = anndata_draft(
            matrix, shape, None, self._find, lambda path: self._attribute(path, "_index")
        )
        return draft.labels().arranged([axis])

    def masks(self) -> list[str]:
        found = []
        for table in ("var", "raw/var"):
            with suppress(Exception):  # this is only for a message
                spelled = self._spelled(table)
                for key in self._keys(spelled):
                    if (stored := self._stored(spelled, key)) and stored.dtype.kind == "b":
                        found.append(f"{table}/{key}")
        return found

    def _spelled(self, table: str) -> str:
        return "raw.var" if table == "raw/var" and self._find("raw.var") else table

    def _keys(self, table: str) -> list[str]:
        if records := self._find(table):
            return list(records.dtype.names or ())
        order = self._attribute(table, "column-order")
        return list(filter(None, map(plain_text, () if order is None else np.ravel(order))))

    def _stored(self, table: str, key: str) -> Variable | None:
        if (records := self._find(table)) is None:
            return self._find(f"{table}/{key}") or self._find(f"{table}/{key}/values")
        if key not in (records.dtype.names or ()):  # an old table is one array of records
            return None
        dtype = records.dtype[key]
        return Variable(shape=records.shape, dtype=dtype, read=lambda: records.read()[key])

    def _is_categorical(self, table: str, key: str) -> bool:
        """Each generation of AnnData keeps a column's categories in another place."""
        places = [f"{table}/{key.removesuffix('/codes')}/categories", f"{table}/__categories/{key}"]
        if self._find(table):
            places = [f"uns/{key}_categories"] * (key in self._keys(table))
        return any(map(self._find, places))

    @staticmethod
    def _read(variable: Variable, subject: str) -> Array:
        try:
            return np.asarray(variable.read())
        except InputError:
            raise
        except Exception as error:  # each library has errors of its own for damage
            raise InputError(
                f"{subject} cannot be read ({printable(error)[:200]}); write the file again"
            ) from error


class ObjectTables(Tables):
    """`frames` are pandas tables, by path. `labels` gives those of a path and its table."""

    def __init__(self, name: str, frames: Mapping[str, Any], labels: Callable[[str], Labels]):
        self._name, self._frames, self._labels = name, frames, labels

    def column(self, table: str, key: str) -> Array | None:
        if table not in self._frames or key not in self._frames[table].columns:
            return None
        column, subject = (
            _series(self._frames[table][key]),
            f"'{table}/{printable(key)}' in {self._name}",
        )
        if column.ndim != 1:
            raise InputError(f"{subject} is the name of several columns; rename all but one")
        if hasattr(column.dtype, "categories"):
            raise _not_numbers(subject, "categories")
        if not (_is_boolean(column) or column.dtype.kind in "iuf"):
            raise _not_numbers(subject, "text or objects")
        if isinstance(column.dtype, np.dtype) and column.dtype.kind != "O":
            return np.array(column)
        return np.asarray(column.to_numpy(float, na_value=np.nan))

    def labels(self, table: str, length: int) -> Labels:
        return self._labels(table)

    def masks(self) -> list[str]:
        return [
            f"{table}/{key}"
            for table, frame in self._frames.items()
            for key in (frame.columns if table != "obs" else ())
            if frame[key].ndim == 1 and _is_boolean(_series(frame[key]))
        ]


def _series(column: Any) -> Any:
    """The tables of anndata's `read_lazy` have xarray's arrays as their columns."""
    return column.compute().to_series() if is_a(column, "xarray", "DataArray") else column


def _is_boolean(column: Any) -> bool:
    """A join of tables turns booleans into objects, where it has to fill in missing ones."""
    if column.dtype == object:
        return all(isinstance(value, bool | np.bool_) for value in column.dropna())
    return bool(column.dtype.kind == "b")
