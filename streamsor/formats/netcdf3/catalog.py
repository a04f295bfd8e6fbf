"""NetCDF-3, whose values are read straight from the file."""

from functools import partial

import numpy as np

from streamsor.formats.netcdf3.header import Variable, read_variables
from streamsor.formats.netcdf_writers import sync_writers
from streamsor.sources.catalog import Catalog, Entry
from streamsor.sources.packing import apply_cf, cf_auxiliaries, set_time_axis, text, time_axis
from streamsor.sources.raw import RawSource
from streamsor.sources.sliced import ArraySource
from streamsor.sources.source import Source
from streamsor.storage.location import Location, read_into
from streamsor.storage.spans import c_strides

# A remote file this small is fetched once, and not in every pass.
_HELD_BYTES = 64 * 10**6


def catalog(location: Location) -> Catalog:
    if not location.remote:
        sync_writers(location.path)
    with location.open(buffered=True) as file:
        variables = {variable.name: variable for variable in read_variables(file, str(location))}
    result = Catalog(str(location), "NetCDF-3")
    helpers = set().union(*(cf_auxiliaries(v.attributes) for v in variables.values()))
    for name, variable in variables.items():
        build = partial(_decoded, location, variable, variables)
        result.entries[name] = entry = Entry.array(variable.shape, variable.dtype, build)
        entry.candidate &= name not in helpers
    return result


def _decoded(location: Location, variable: Variable, variables: dict[str, Variable]) -> Source:
    source = _stored(location, variable)
    names = variable.dimensions
    auxiliary = [variables.get(n) for n in text(variable.attributes.get("coordinates")).split()]
    axis = time_axis(names, [variables[n].attributes if n in variables else None for n in names])
    for other in filter(None, auxiliary):
        if axis is None:
            along = [other.dimensions == (name,) for name in names]
            axis = time_axis(
                [other.name if match else "" for match in along],
                [other.attributes if match else None for match in along],
            )
    set_time_axis(source, axis, names)
    return apply_cf(source, variable.attributes, netcdf=True)


def _stored(location: Location, variable: Variable) -> Source:
    shape, dtype = variable.shape, variable.dtype
    strides = c_strides(shape, dtype.itemsize)
    if variable.is_record:
        strides = (variable.record_bytes, *strides[1:])
    if not location.remote or location.size() > _HELD_BYTES:
        return RawSource(location, variable.offset, shape, dtype, strides)
    held = np.empty(variable.end - variable.offset, np.uint8)
    with location.open() as file:
        read_into(file, variable.offset, held.data)
    return ArraySource(np.ndarray(shape, dtype, held, strides=strides), str(location))
