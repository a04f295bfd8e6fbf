"""The labels of an object in memory: a table, an xarray array, or an array of an open file."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from streamsor.common.labels import LARGEST_COORDINATE
from streamsor.common.types import Array, Shape
from streamsor.formats.labels.cf import cf_draft
from streamsor.formats.labels.draft import Draft, Labeller, clean_name
from streamsor.formats.labels.variable import Variable, of_stored_values
from streamsor.formats.objects.indexes import index_variable, values_variable
from streamsor.sources.sliced import ArraySource, is_a
from streamsor.sources.source import Source
from streamsor.storage.location import Location
from streamsor.storage.persisted import client_holding, futures_of

if TYPE_CHECKING:
    import pandas as pd
    import xarray

_MOST_TASKS = 10**4  # in the graph of a coordinate that is a Dask array


@dataclass(frozen=True)
class StaysHere(Labeller):
    """A labeller that is not sent along with its source, because it holds what the source drops."""

    def __reduce__(self) -> tuple[type[None], tuple[()]]:
        return type(None), ()


def object_labeller(data: Any, source: Source) -> Labeller | None:
    """The labeller for the `source` that reads the caller's `data`."""
    with suppress(Exception):  # asking for its attributes runs the caller's own code
        return _labeller(data, source)
    return None


def _labeller(data: Any, source: Source) -> Labeller | None:
    shape = source.shape
    sliced = isinstance(source, ArraySource)  # the source holds the object itself
    if is_a(data, "pandas", "DataFrame"):
        labelled = not all(_only_counts(index) and index.name is None for index in data.axes)
        return Labeller(shape, partial(_table_draft, *data.axes)) if labelled else None
    if is_a(data, "xarray", "DataArray"):
        return (Labeller if sliced else StaysHere)(shape, partial(_xarray_draft, data))
    if is_a(data, "h5py", "Dataset"):
        from streamsor.formats.hdf5.conventions.labels import open_labeller

        return open_labeller(data, reopen=not sliced)
    if is_a(data, "zarr", "Array"):
        from streamsor.formats.zarr.labels import array_labeller
        from streamsor.formats.zarr.store import Store

        return array_labeller(data, None if sliced else Store(Location.of(data.store.root)))
    if is_a(data, "netCDF4", "Variable"):
        return Labeller(shape, partial(_netcdf_draft, data))
    return Labeller(shape, partial(_named_draft, data, shape)) if axis_names(data) else None


def axis_names(data: Any) -> tuple[object, ...]:
    """The names that an object such as xarray's Variable or netCDF4's has for its axes, if any."""
    for key in ("dims", "dimensions"):
        names = getattr(data, key, None)
        if isinstance(names, tuple | list) and len(names) == len(data.shape):
            return tuple(names)
    return ()


def _named_draft(data: Any, shape: Shape) -> Draft:
    attrs = getattr(data, "attrs", None)
    return Draft(shape, axis_names(data), of_stored_values(attrs) if attrs else None)


def _only_counts(index: "pd.Index") -> bool:
    """Whether this is the index that pandas makes up for a table that is given none."""
    return is_a(index, "pandas", "RangeIndex") and (index.start, index.step) == (0, 1)


def _table_draft(rows: "pd.Index", columns: "pd.Index") -> Draft:
    indexes = {"index": rows, "columns": columns}
    names = [
        clean_name(index.name) or ("time" if index.dtype.kind == "M" else default)
        for default, index in indexes.items()
    ]
    draft = Draft((len(rows), len(columns)), list(indexes) if len({*names}) < 2 else names, None)
    for axis, index in enumerate(indexes.values()):
        if _only_counts(index) and index.name is None:
            continue
        for level in range(index.nlevels):
            name = draft.dims[axis]
            if is_a(index, "pandas", "MultiIndex"):
                own = clean_name(index.names[level])
                is_free = own and own not in (*draft.dims, *draft.coords)
                name = own if is_free else f"{name}_{own or level}"
            with suppress(Exception):
                if len(index) <= LARGEST_COORDINATE // 4:
                    draft.add(name, (axis,), index_variable(index.get_level_values(level)))
    return draft


def _xarray_draft(data: "xarray.DataArray") -> Draft:
    draft = Draft(data.shape, data.dims, of_stored_values(data.attrs))
    for name, coordinate in data.coords.variables.items():
        with suppress(Exception):
            index = data.indexes.get(name) if coordinate.dtype.kind not in "iuf" else None
            # A MultiIndex is there again as one coordinate for each of its levels.
            stacked = is_a(index, "pandas", "MultiIndex") and name in data.dims
            if stacked or not _is_cheap(coordinate):
                continue
            if is_a(index, "pandas", "PeriodIndex") or getattr(index, "tz", None):
                variable = index_variable(index)
            else:
                scheduler = client_holding(futures_of(coordinate._data)) or "synchronous"
                values = coordinate.to_base_variable().compute(scheduler=scheduler).values
                variable = values_variable(values, coordinate.attrs)
            if all(data.dims.count(dim) == 1 for dim in coordinate.dims):
                draft.add(name, tuple(map(data.dims.index, coordinate.dims)), variable)
    return draft


def _is_cheap(coordinate: "xarray.Variable") -> bool:
    """Whether it is small and, if it is a Dask array, is made in few tasks from small arrays."""
    if coordinate.nbytes > LARGEST_COORDINATE:
        return False
    if not coordinate.chunks and not is_a(coordinate._data, "dask.array", "Array"):
        return True
    layers = coordinate.data.dask.layers.values()
    shapes = [(layer.collection_annotations or {}).get("shape", ()) for layer in layers]
    small = all(math.prod(shape) <= max(2**20, 2 * coordinate.size) for shape in shapes)
    return small and sum(map(len, layers)) <= _MOST_TASKS


def _netcdf_draft(data: Any) -> Draft:
    def find(name: str) -> Variable | None:
        group = data.group()
        while group is not None and name not in group.variables:
            group = group.parent
        found = None if group is None else group.variables[name]
        if found is None or found is data:
            return None
        # A group may have a dimension of its own with the name of one above it.
        ours = {each.name: each.group().path for each in data.get_dims()}
        theirs = {each.name: each.group().path for each in found.get_dims()}
        return _netcdf_variable(found) if ours | theirs == theirs | ours else None

    attrs = data.__dict__ if data.scale else of_stored_values(data.__dict__)
    return cf_draft(data.shape, data.dimensions, attrs, find)


def _netcdf_variable(variable: Any) -> Variable:
    def read() -> Array:
        # The library's own decoding is switched off just for this read.
        mask, scale, words = variable.mask, variable.scale, variable.chartostring
        variable.set_auto_maskandscale(False)
        variable.set_auto_chartostring(False)
        try:
            return np.asarray(variable[...])
        finally:
            variable.set_auto_mask(mask)
            variable.set_auto_scale(scale)
            variable.set_auto_chartostring(words)

    attrs: Mapping[str, Any] = variable.__dict__
    return Variable(
        shape=variable.shape,
        dtype=np.dtype(variable.dtype),
        read=read,
        attrs=attrs,
        dims=variable.dimensions,
        netcdf=True,
    )
