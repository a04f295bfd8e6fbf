"""Chooses the source for an object in memory."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from streamsor.common.errors import InputError
from streamsor.common.text import printable
from streamsor.formats.objects.annotated import annotated_source, is_annotated
from streamsor.formats.objects.files import files_behind
from streamsor.formats.objects.frame_list import list_source
from streamsor.formats.objects.labels import axis_names, object_labeller
from streamsor.formats.objects.sparse import is_sparse_table, scipy_source, sparse_table_source
from streamsor.formats.objects.stored import backed_sparse_source, stored_source
from streamsor.formats.objects.tables import table_values
from streamsor.sources.sliced import (
    ArraySource,
    DaskSource,
    is_a,
    is_array,
    is_backed_sparse,
    is_exactly,
    is_scipy_sparse,
    refuse_sparse,
    shape_and_dtype,
)
from streamsor.sources.source import Source
from streamsor.sources.time_axis import set_time_axis, time_axis
from streamsor.storage.location import Location

if TYPE_CHECKING:
    import xarray

_NAMED = 8  # the most arrays that an error names


def object_source(data: Any, dataset: str | None = None) -> Source:
    if is_annotated(data):
        return annotated_source(data, dataset, _array_source)
    if dataset is not None:
        raise InputError(
            "dataset= picks an array inside a file or an AnnData object; pass the file's path "
            "with it"
        )
    return _array_source(data, f"the {type(data).__name__}")


def _array_source(data: Any, name: str) -> Source:
    if isinstance(data, list | tuple):
        return list_source(data, name)
    if is_scipy_sparse(data):
        return scipy_source(data, name)
    if is_backed_sparse(data):
        return backed_sparse_source(data)
    source: Source
    if is_sparse_table(data):
        source = sparse_table_source(data, name)
        source.traits.labeller = object_labeller(data, source)
        return source
    refuse_sparse(data, name)
    given = data
    if is_a(data, "pandas", "DataFrame"):
        data = table_values(data, name)
    if not is_array(data):
        raise InputError(f"cannot factor {name}: {_remedy(data)}")
    shape_and_dtype(data, name)  # refuses an array that cannot be factored
    if is_exactly(data, "dask.array", "Array"):
        return DaskSource(data, files_behind(data))
    if is_exactly(data, "xarray", "DataArray") and data.chunks:
        source = DaskSource(data.data, files_behind(data.data) + files_behind(data))
    else:
        source = stored_source(data) or ArraySource(data, name, files_behind(data))
    _find_time_axis(source, data)
    source.traits.labeller = object_labeller(given, source)
    return source


def _remedy(data: Any) -> str:
    """Advice on what to pass in place of `data`, which is not an array."""
    if is_a(data, "zarr", "Group") or isinstance(data, Mapping):
        keys = list(data.keys())
    elif is_a(data, "netCDF4", "Dataset"):
        keys = list(data.variables)
    elif hasattr(data, "to_dask_array"):
        return "pass .to_dask_array(lengths=True)"
    elif hasattr(data, "to_pandas") or hasattr(data, "to_numpy"):
        return f"pass .{'to_pandas' if hasattr(data, 'to_pandas') else 'to_numpy'}()"
    elif hasattr(data, "read"):
        return "pass the file's path or URL, and not the open file"
    elif hasattr(data, "__next__"):
        return "only `svd` and the estimators take an iterator. Pass a list of frames or of paths"
    elif isinstance(data, set | frozenset):
        return "it cannot be read twice in one order. Pass one path, or a list of frames"
    else:
        keys = []
    if not keys:
        return "pass a path, or an array with shape, dtype and slicing"
    names = ", ".join(map(printable, keys[:_NAMED])) + (", ..." if len(keys) > _NAMED else "")
    return f"it is a collection of arrays ({names}). Pass one of them, as data[name]"


def _find_time_axis(source: Source, data: Any) -> None:
    if len(source.shape) <= 2:
        return
    if is_a(data, "h5py", "Dataset") and data.name:
        from streamsor.formats.hdf5.axes import find_time_axis
        from streamsor.formats.hdf5.nodes import Node

        parent = Node(item=data.parent, location=Location.of(data.file.filename), files={})
        name = data.name.rpartition("/")[2]
        find_time_axis(source, replace(parent, item=data, parent=parent, name=name))
        axis = source.traits.frame_axis
    elif is_a(data, "zarr", "Array"):
        from streamsor.formats.zarr.axes import array_time

        axis = array_time(data)
    elif is_a(data, "xarray", "DataArray"):
        axis = _labelled_time(data)
    else:
        axis = time_axis(axis_names(data))
    set_time_axis(source, axis, plain_names=())


def _labelled_time(data: "xarray.DataArray") -> int | None:
    """Look at the dimensions and their own coordinates first, and then at other coordinates."""
    along = {name: each for name, each in data.coords.items() if each.ndim == 1}
    marks = [_file_attributes(along[dim]) if dim in along else {} for dim in data.dims]
    axis = time_axis(data.dims, marks)
    if axis is not None:
        return axis
    # `time_axis` answers only for three or more axes, so each coordinate gets two blank rivals.
    timed = {
        data.dims.index(each.dims[0])
        for name, each in along.items()
        if time_axis([name, "", ""], [_file_attributes(each), {}, {}]) == 0
    }
    return timed.pop() if len(timed) == 1 else None


def _file_attributes(coordinate: "xarray.DataArray") -> dict[str, Any]:
    """The attributes that a coordinate would have in a file, where dates count from an epoch."""
    dated = coordinate.dtype.kind == "M" or (
        coordinate.dtype.kind == "O" and hasattr(coordinate.values[0], "year")
    )
    return {**coordinate.attrs, **({"units": "days since 1970"} if dated else {})}
