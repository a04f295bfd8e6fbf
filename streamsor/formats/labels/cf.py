"""Finds an array's coordinates by the CF conventions, which NetCDF and xarray's Zarr follow."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from streamsor.common.types import Shape
from streamsor.formats.labels.draft import Draft
from streamsor.formats.labels.variable import Variable, plain_text
from streamsor.sources.attributes import text

Find = Callable[[str], Variable | None]  # gives the variable of this name, if the file has one


def cf_draft(shape: Shape, dims: Sequence[str], attrs: Mapping[str, Any], find: Find) -> Draft:
    """The labels of an array that has these names for its dimensions, and these attributes."""
    draft = Draft(shape, dims, attrs)
    for name in filter(None, draft.dims):
        _add(draft, dims, name, find)
    add_auxiliaries(draft, dims, attrs, find)
    return draft


def add_auxiliaries(
    draft: Draft, dims: Sequence[Hashable], attrs: Mapping[str, Any], find: Find
) -> None:
    """Add the variables that the attribute `coordinates` names, and the file's one date."""
    for name in (plain_text(attrs.get("coordinates")) or "").replace(",", " ").split():
        _add(draft, dims, name, find)
    if not any(each.holds_dates for each in draft.coords.values()):
        # A file with one field often has its date in a variable that the field does not name.
        with suppress(Exception):
            time = find("time")
            if time and math.prod(time.shape) == 1 and " since " in text(time.attrs.get("units")):
                _add(draft, dims, "time", find)


def _add(draft: Draft, dims: Sequence[Hashable], path: str, find: Find) -> None:
    """Add a variable along the axes whose dimensions it shares."""
    name = path.rpartition("/")[2]
    with suppress(Exception):
        if name in draft.coords or (found := find(path)) is None:
            return
        # Characters are no words if they lie along one of the array's own axes.
        is_letters = any(dim and dim in dims for dim in found.dims[-1:])
        variable = found if is_letters else found.as_words()
        if len(variable.dims) != len(variable.shape):
            return
        # A dimension that the array lacks is harmless if it has one entry.
        axes = []
        for dim, length in zip(variable.dims, variable.shape, strict=True):
            if dim and dims.count(dim) == 1:
                axes.append((dims.index(dim), length))
            elif length != 1:
                return
        shape = tuple(length for _, length in axes)
        squeezed = replace(variable, shape=shape, read=lambda: np.reshape(variable.read(), shape))
        draft.add(name, tuple(axis for axis, _ in axes), squeezed)
