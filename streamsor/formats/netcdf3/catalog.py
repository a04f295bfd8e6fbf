"""Lists and opens the variables of a NetCDF-3 file, whose values lie uncompressed in it."""

from functools import partial

import numpy as np

from streamsor.common.types import Array, Shape
from streamsor.formats.netcdf3.header import Variable, read_variables
from streamsor.formats.netcdf3.labels import labeller, possible_coordinates
from streamsor.formats.netcdf_writers import sync_writers
from streamsor.sources.attributes import cf_roles, text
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
    roles = cf_roles(each.attributes for each in variables.values())
    for name, variable in variables.items():
        build = partial(_decoded, location, variable, variables)
        entry = Entry.array(variable.shape, variable.dtype, build)
        entry.coordinate = variable.dimensions == (name,)
        entry.take_role(name, roles)
        result.entries[name] = entry
    return result


def _decoded(location: Location, variable: Variable, variables: dict[str, Variable]) -> Source:
    others = possible_coordinates(variable, variables)
    source: Source
    if not location.remote or location.size() > _HELD_BYTES:
        held = {}
        strides = _strides(variable)
        source = RawSource(location, variable.offset, variable.shape, variable.dtype, strides)
    else:
        # Coordinates that share the variable's records come with them at next to no cost.
        interleaved = [each for each in others if each.is_record and variable.is_record]
        held = _fetch(location, [variable, *interleaved])
        source = ArraySource(held.pop(variable.name), str(location))
        held = {name: values.copy() for name, values in held.items()}
    set_time_axis(source, _find_time_axis(variable, variables), variable.dimensions)
    source.traits.labeller = labeller(location, variable, others, held)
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


def _strides(variable: Variable) -> Shape:
    strides = c_strides(variable.shape, variable.dtype.itemsize)
    return (variable.record_bytes, *strides[1:]) if variable.is_record else strides


def _fetch(location: Location, variables: list[Variable]) -> dict[str, Array]:
    """The values of each variable, from one stretch of the file that covers them all."""
    start = min(each.offset for each in variables)
    held = np.empty(max(each.end for each in variables) - start, np.uint8)
    with location.open() as file:
        read_into(file, start, held.data)
    return {
        each.name: np.ndarray(each.shape, each.dtype, held, each.offset - start, _strides(each))
        for each in variables
    }
