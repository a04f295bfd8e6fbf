"""An AnnData object or its `raw`, whose parts have the names that they have in a file."""

import os
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from streamsor.common.errors import InputError
from streamsor.common.labels import Labels
from streamsor.common.text import format_shape, printable
from streamsor.common.types import Shape
from streamsor.formats.labels.anndata import annotated_axes
from streamsor.formats.labels.draft import Draft
from streamsor.formats.labels.tables import ObjectTables
from streamsor.formats.objects.indexes import index_variable
from streamsor.formats.objects.labels import StaysHere
from streamsor.formats.objects.subset import subset
from streamsor.sources.container import Container
from streamsor.sources.sliced import is_a
from streamsor.sources.source import Source

_MAPPINGS = ("layers", "obsm", "varm", "obsp", "varp")
_RAW = "raw/X"
_NAME = "the AnnData object"

Opener = Callable[[Any, str], Source]  # gives the source for an array that is called so


def is_annotated(data: object) -> bool:
    return is_a(data, "anndata", "AnnData") or is_a(data, "anndata", "Raw")


def annotated_source(data: Any, dataset: str | None, opener: Opener) -> Source:
    path = "X" if dataset is None else dataset.strip("/")
    if is_a(data, "anndata", "Raw"):
        if path not in ("X", _RAW):
            raise InputError(".raw holds one matrix; leave out dataset=, or pass the whole object")
        adata, raw, path = data._adata, data, _RAW
    else:
        adata, raw, path = data, data.raw, _RAW if path == "raw.X" else path
    tables = {"obs": adata.obs, "var": adata.var} | ({} if raw is None else {"raw/var": raw.var})
    owner = raw if path == _RAW else adata
    name = f"'{printable(path)}' in {_NAME}"
    if path not in (parts := _parts(adata, raw)):
        listed = "".join(f"\n  {printable(part)}" for part in parts)
        remedy = f"Choose one with dataset=:{listed}" if parts else "Give it a matrix first."
        raise InputError(f"{_NAME} has no array '{printable(path)}'. {remedy}")
    if path not in ("X", _RAW):
        mapping, _, key = path.partition("/")
        source = opener(_plain(getattr(adata, mapping)[key]), name)
    elif adata.isbacked and adata.is_view:
        source = _backed_view(adata, owner, name, opener)
    else:
        source = opener(_plain(owner.X), name)
    dims, paths = annotated_axes(path, len(source.shape))
    indexes = [tables[each].index if each else None for each in paths]
    for length, index, table in zip(source.shape, indexes, paths, strict=True):
        if index is not None and len(index) != length:
            raise InputError(
                f"{name} is {format_shape(source.shape)}, but its {table} has {len(index)} rows. "
                "Read the object again, or pass its .to_memory()."
            )
    traits = source.traits
    traits.dataset = path
    traits.labeller = StaysHere(source.shape, partial(_draft, source.shape, dims, indexes))
    traits.container = Container(
        name=_NAME, dataset=path, tables=ObjectTables(_NAME, tables, partial(_table_labels, tables))
    )
    traits.logged = path == "X" and "log1p" in adata.uns
    if adata.isbacked:
        traits.files = tuple(dict.fromkeys((*traits.files, os.path.abspath(adata.filename))))
    return source


def _parts(adata: Any, raw: Any) -> list[str]:
    whole = getattr(adata, "_adata_ref", None) if adata.is_view else None
    try:  # a view would copy its rows in order to answer
        has_matrix = (adata if whole is None else whole).X is not None
    except KeyError:  # the file of a backed object has none
        has_matrix = False
    held = [f"{name}/{key}" for name in _MAPPINGS for key in getattr(adata, name) if key]
    return ["X"] * has_matrix + [_RAW] * (raw is not None) + held


def _plain(array: Any) -> Any:
    """A view's dense values come in a subclass, which only watches for writes."""
    return np.asarray(array) if is_a(array, "anndata._core.views", "ArrayView") else array


def _backed_view(view: Any, owner: Any, name: str, opener: Opener) -> Source:
    """The view's own `X` would load its rows, so they are picked from the file as it is read."""
    if not all(hasattr(view, key) for key in ("_adata_ref", "_oidx", "_vidx")):
        raise InputError(
            f"{name} is a view whose rows cannot be told in this version of anndata. Pass its "
            ".to_memory(), or open the whole object and use .select()."
        )
    if 0 in owner.shape:
        raise InputError(f"{name} is empty ({format_shape(owner.shape)}); widen the view")
    whole = view._adata_ref if owner is view else view._adata_ref.raw
    source = opener(whole.X, name)
    if source.shape != whole.shape:
        raise InputError(
            f"{name} is a view of {format_shape(whole.shape)} values, but its file now holds "
            f"{format_shape(source.shape)}. Read the object again."
        )
    rows, columns = map(np.arange, source.shape)
    if owner is view:
        columns = columns[view._vidx]
    elif not owner.var_names.equals(whole.var_names):
        # A part of a backed `raw` keeps only the names of its columns, and its `X` has them all.
        found = whole.var_names.is_unique and owner.var_names.isin(whole.var_names).all()
        if not found:
            raise InputError(
                f"{name} has some of the file's columns, whose names do not tell which. Open the "
                "whole of .raw, and use .select(columns=...)."
            )
        columns = whole.var_names.get_indexer(owner.var_names)
    return subset(source, (rows[view._oidx].ravel(), columns.ravel()))


def _table_labels(tables: dict[str, Any], path: str) -> Labels:
    index = tables[path].index
    return _draft((len(index),), [path.removeprefix("raw/")], [index]).labels()


def _draft(shape: Shape, dims: list[str], indexes: list[Any]) -> Draft:
    draft = Draft(shape, dims, None)
    for axis, index in enumerate(indexes):
        if index is not None:
            draft.add(dims[axis], (axis,), index_variable(index))
    return draft
