"""Reads a group of HDF5 or Zarr as a sparse matrix, by AnnData's, 10x's or MATLAB's convention."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from streamsor.common.types import Shape
from streamsor.formats.labels.draft import Labeller
from streamsor.formats.sparse import tenx
from streamsor.formats.sparse.arrays import (
    AXES,
    LayoutError,
    Member,
    evident_layout,
    needed,
    shape_of,
    shown,
    small_values,
    stored_entry,
)
from streamsor.sources.attributes import text
from streamsor.sources.catalog import Entry
from streamsor.sources.source import Source
from streamsor.sources.sparse.checks import Names

ARRAYS = ("data", "indices", "indptr")
MATLAB_NAMES = Names(indices="ir", indptr="jc")
_MATLAB_ROWS = "MATLAB_sparse"
_ENCODINGS = ("csr_matrix", "csc_matrix")
_MARK_IT = "Set its attribute 'encoding-type' to 'csr_matrix' or 'csc_matrix'."


@dataclass(frozen=True, kw_only=True)
class Group:
    file: str  # for messages
    path: str
    attribute: Callable[[str], Any]  # None if it is absent
    has: Callable[[str], bool]  # whether there is an array or a group of this name
    member: Callable[[str], Member | None]  # raises `LayoutError` if it cannot be opened
    labeller: Callable[[Shape, bool], Labeller | None]  # given the shape, and whether it is 10x's


def is_marked(attribute: Callable[[str], Any]) -> bool:
    """Whether a group's attributes say that it is a sparse matrix."""
    if any(attribute(name) is not None for name in ("h5sparse_format", _MATLAB_ROWS)):
        return True
    return text(attribute("encoding-type")) in _ENCODINGS


def group_entry(group: Group) -> Entry:
    """The entry for a group that is marked, or that has the three `ARRAYS`."""
    try:
        if group.attribute(_MATLAB_ROWS) is not None:
            return _matlab_entry(group)
        layout, shape = _stated_layout(group), _shape(group)
        entry = partial(stored_entry, group.file, group.path, member=group.member)
        if layout is None and tenx.is_matrix(group.has):
            # 10x stores genes x cells as CSC, and the same arrays are cells x genes as CSR.
            return _labelled(entry(shape[::-1], "csr"), group, is_10x=True)
        layout = layout or evident_layout(shape, group.member, _MARK_IT)
        return _labelled(entry(shape, layout), group, is_10x=False)
    except LayoutError as error:
        return error.entry()


def _labelled(entry: Entry, group: Group, *, is_10x: bool) -> Entry:
    def labelled(build: Callable[[], Source]) -> Source:
        source = build()
        source.traits.labeller = group.labeller(source.shape, is_10x)
        return source

    entry.build = entry.build and partial(labelled, entry.build)
    return entry


def _stated_layout(group: Group) -> str | None:
    encoding = text(group.attribute("encoding-type"))
    stated = {text(group.attribute("h5sparse_format"))}
    if encoding.endswith("_matrix"):
        stated.add(encoding.removesuffix("_matrix"))
    if len(stated := stated - {""}) > 1:
        raise LayoutError.damaged(f"it is marked as both {shown(' and '.join(sorted(stated)))}")
    if not stated:
        return None
    if (layout := stated.pop()) not in AXES:
        raise LayoutError.unknown(layout)
    return layout


def _shape(group: Group) -> Shape:
    for name in ("shape", "h5sparse_shape"):
        if (given := group.attribute(name)) is not None:
            return shape_of(given)
    member = group.member("shape")
    return shape_of(member and small_values("shape", member))


def _matlab_entry(group: Group) -> Entry:
    rows = np.ravel(group.attribute(_MATLAB_ROWS)).tolist()
    if len(rows) != 1:
        raise LayoutError.damaged(f"its number of rows is given as {shown(rows)}")
    shape = shape_of([*rows, max(needed("jc", group.member("jc")).size - 1, 0)])
    logical = text(group.attribute("MATLAB_class")) == "logical"

    def member(name: str) -> Member:
        """MATLAB leaves out `data` and `ir` if the matrix is all zero."""
        return group.member(name) or Member.empty(np.dtype("u1" if logical else "f8"))

    return stored_entry(
        group.file, group.path, shape, "csc", member, names=MATLAB_NAMES, spare=True
    )
