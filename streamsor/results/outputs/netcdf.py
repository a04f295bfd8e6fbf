"""NetCDF-4 as an output. It is HDF5 in which every axis is attached to a named dimension.

Writing it with h5py needs no further library, and lets the workers fill it as they do HDF5.
"""

import posixpath
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from streamsor._version import __version__
from streamsor.common.errors import InputError
from streamsor.common.types import DType
from streamsor.results.outputs.hdf5 import lay_out, make_dimension, new_file
from streamsor.results.outputs.sink import Draft, Sink

if TYPE_CHECKING:
    import h5py

# The names under which netCDF4-python and h5netcdf look for complex numbers, by their size.
_COMPLEX_TYPES = {8: "_PFNC_FLOAT_COMPLEX_TYPE", 16: "_PFNC_DOUBLE_COMPLEX_TYPE"}


def create_netcdf(draft: Draft) -> dict[str, Sink]:
    sinks: dict[str, Sink] = {}
    # The NetCDF library can add to a file only if that records the order of its members.
    with new_file(draft, track_order=True) as file:
        _describe(file, {"_NCProperties": f"version=2,streamsor={__version__}", **draft.attrs})
        for name, dataset in draft.datasets.items():
            if (group := posixpath.dirname(name)) and group not in file:
                file.create_group(group, track_order=True)
            dtype = dataset.values.dtype
            sinks |= lay_out(file, draft, name, _stored_type(file, dtype), track_order=True)
            attrs = dict(dataset.attrs)
            if dtype.kind == "b":
                attrs["dtype"] = "bool"  # xarray's mark of bytes that stand for truth values
            elif dtype.kind == "f" and dataset.axis_names != (name,):
                attrs["_FillValue"] = np.array([np.nan], file[name].dtype)
            _describe(file[name], attrs)
        _attach_dimensions(file, draft)
    return sinks


def _stored_type(file: "h5py.File", dtype: DType) -> "DType | h5py.Datatype":
    """NetCDF has no truth values and no half precision, and complex numbers only as records."""
    if dtype.kind == "b":
        return np.dtype(np.int8)
    if dtype.kind in "fc" and np.finfo(dtype).bits > 64:
        raise InputError(f"NetCDF cannot hold {dtype.name} values; write .h5 instead")
    if dtype.kind == "c":
        if (name := _COMPLEX_TYPES[dtype.itemsize]) not in file:
            file[name] = dtype.newbyteorder("=")
        return file[name]
    return np.promote_types(dtype, np.float32) if dtype.kind == "f" else dtype.newbyteorder("=")


def _describe(item: "h5py.HLObject", attrs: Mapping[str, Any]) -> None:
    import h5py

    for key, value in attrs.items():
        if isinstance(value, str) and value:
            # Text of a fixed length is NetCDF's "char", the only kind that all its tools read.
            data = value.encode()
            item.attrs[key] = np.array(data, h5py.string_dtype(length=len(data)))
        else:
            item.attrs[key] = np.int8(value) if isinstance(value, bool | np.bool_) else value


def _attach_dimensions(file: "h5py.File", draft: Draft) -> None:
    """Each group has dimensions of its own, and all are numbered through the file."""
    numbers: dict[str, int] = {}
    for name, dataset in draft.datasets.items():
        paths = [posixpath.join(posixpath.dirname(name), dim) for dim in dataset.axis_names]
        for axis, path in enumerate(paths):
            if path not in numbers:
                numbers[path] = len(numbers)
                make_dimension(file, path, dataset.values.shape[axis])
                file[path].attrs["_Netcdf4Dimid"] = np.int32(numbers[path])
            if path != name:
                file[name].dims[axis].attach_scale(file[path])
        if paths:
            file[name].attrs["_Netcdf4Coordinates"] = np.array([numbers[p] for p in paths], "i4")
