"""Lists and opens the variables of a NetCDF-3 file, whose values lie uncompressed in it."""

from functools import partial

import numpy as np

from streamsor.formats.netcdf3.header import Variable, read_variables
from streamsor.formats.netcdf3.labels import labeller
from streamsor.formats.netcdf_writers import sync_writers
from streamsor.sources.attributes import cf_auxiliaries, text
from streamsor.sources.catalog import Catalog, Entry
from streamsor.sources.packing import apply_cf
from streamsor.sources.raw import RawSource
from streamsor.sources.sliced import ArraySource
from streamsor.sources.source import Source
from streamsor.sources.time_axis import set_time_axis, time_axis
from streamsor.storage.location import Location, read_into
from streamsor.storage.spans import c_strides

# A remote file this small is fetched once, and not in every pass.
_HELD_BYTES = 64 * 10**6


def catalog(location: Location) -> Catalog:
    if not location.remote:
        sync_writers(location.path)
    with location.open(buffered=True) as file:
        variables = {variable.name: variable for variable in read_variables(file, str(location))}
    result = Catalog(name=str(location), format="NetCDF-3")
    auxiliaries = set().union(*(cf_auxiliaries(each.attributes) for each in variables.values()))
    for name, variable in variables.items():
        build = partial(_decoded, location, variable, variables)
        entry = Entry.array(variable.shape, variable.dtype, build)
        entry.candidate &= name not in auxiliaries
        result.entries[name] = entry
    return result


def _decoded(location: Location, variable: Variable, variables: dict[str, Variable]) -> Source:
    source = _stored(location, variable)
    set_time_axis(source, _find_time_axis(variable, variables), variable.dimensions)
    source.traits.labeller = labeller(location, variable, variables)
    return apply_cf(source, variable.attributes, netcdf=True)


def _find_time_axis(variable: Variable, variables: dict[str, Variable]) -> int | None:
    """Look at the dimensions first, and then at each variable that `coordinates` names."""
    dimensions = variable.dimensions
    attributes = [variables[name].attributes if name in variables else None for name in dimensions]
    axis = time_axis(dimensions, attributes)
    for name in text(variable.attributes.get("coordinates")).split():
        if axis is None and (coordinate := variables.get(name)):
            along = [coordinate.dimensions == (dimension,) for dimension in dimensions]
            axis = time_axis(
                [coordinate.name if match else "" for match in along],
                [coordinate.attributes if match else None for match in along],
            )
    return axis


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
