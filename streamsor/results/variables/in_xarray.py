"""A result as an `xarray.Dataset`."""

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from streamsor.common.errors import require
from streamsor.common.lazy_array import LazyArray, Sliceable, cheap_axis
from streamsor.common.words import Words
from streamsor.results.outputs.sink import cut_to, storable_text
from streamsor.results.record import Record, backing_of
from streamsor.results.robust import RpcaRecord, available_parts
from streamsor.results.variables import collection

if TYPE_CHECKING:
    import xarray

_SMALLEST_CHUNK, _LARGEST_CHUNK = 2**16, 2**25  # in bytes
_CHUNKS_IN_BUDGET = 32  # several threads each hold a few copies of one


def to_xarray(record: Record) -> "xarray.Dataset":
    """What the record holds in memory is shared with it, and the rest is in Dask arrays."""
    xr = require("xarray", "xarray", "to_xarray()")
    parts = available_parts(record) if isinstance(record, RpcaRecord) else ()
    variables = collection.of_record(record, parts)
    coords = {
        name: (each.dims, _whole(each.values), each.attrs)
        for name, each in variables.coords.items()
    }
    with warnings.catch_warnings():
        # xarray remarks on dates that it decodes with cftime, which is nothing to act on.
        warnings.simplefilter("ignore", xr.SerializationWarning)
        decoded = xr.decode_cf(xr.Dataset(coords=coords), decode_timedelta=False).load()
    data = {}
    for name, each in variables.data.items():
        values = getattr(record, name) if name in parts else each.values
        attrs = {key: value for key, value in each.attrs.items() if key != "coordinates"}
        data[name] = (each.dims, _chunked(values, backing_of(record).memory), attrs)
    described = collection.attributes(record) | {"kind": record.kind}
    attrs = {name: _for_netcdf(value) for name, value in described.items()}
    dataset: xarray.Dataset = xr.Dataset(data, decoded.coords, attrs)
    return dataset


def _whole(values: Any) -> Any:
    """pandas keeps names as objects, so an array of a fixed width would only be a larger copy."""
    return np.asarray(values, object) if isinstance(values, Words) else values


def _chunked(values: Sliceable, memory: int) -> Any:
    if not isinstance(values, LazyArray):
        return values
    import dask.array

    nbytes = max(min(_LARGEST_CHUNK, memory // _CHUNKS_IN_BUDGET), _SMALLEST_CHUNK)
    chunks = cut_to(values.shape, nbytes // values.dtype.itemsize, cheap_axis(values))
    meta = np.empty((0,) * values.ndim, values.dtype)
    # Dask would otherwise pickle the array to name it, and with it any state that is in memory.
    from_array: Any = dask.array.from_array
    return from_array(values, chunks, name=False, fancy=False, meta=meta)


def _for_netcdf(value: Any) -> Any:
    """The attribute in a form that `to_netcdf` accepts."""
    if isinstance(value, bool | np.bool_):
        return int(value)
    if isinstance(value, str):
        return storable_text(value)
    return list(value) if isinstance(value, tuple) else value
