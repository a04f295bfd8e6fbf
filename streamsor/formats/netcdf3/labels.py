"""Reads the labels of a NetCDF-3 variable."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

from streamsor.common.types import Array
from streamsor.formats.labels import variable as labelling
from streamsor.formats.labels.cf import cf_draft
from streamsor.formats.labels.draft import Draft, Labeller
from streamsor.formats.netcdf3.header import Variable
from streamsor.sources.attributes import text
from streamsor.storage.location import Location, read_into

_PARALLEL_REQUESTS = 8


def possible_coordinates(variable: Variable, variables: dict[str, Variable]) -> list[Variable]:
    names = {*variable.dimensions, *text(variable.attributes.get("coordinates")).split(), "time"}
    return [each for name, each in variables.items() if name in names and each is not variable]


def labeller(
    location: Location, variable: Variable, others: list[Variable], held: dict[str, Array]
) -> Labeller:
    """`others` may be coordinates, and `held` has the values of any that were fetched already."""
    return Labeller(variable.shape, partial(_draft, location, variable, others, held))


def _draft(
    location: Location, variable: Variable, others: list[Variable], held: dict[str, Array]
) -> Draft:
    described = {
        each.name: labelling.Variable(
            shape=each.shape,
            dtype=each.dtype,
            read=held[each.name].copy if each.name in held else partial(_read, location, each),
            attrs=each.attributes,
            dims=each.dimensions,
            netcdf=True,
        )
        for each in others
    }
    return cf_draft(variable.shape, variable.dimensions, variable.attributes, described.get)


def _read(location: Location, variable: Variable) -> Array:
    """All the stored values of a variable. What lies between its records is not read."""
    scattered = variable.is_record and variable.record_bytes != variable.slab_bytes
    values = np.empty(variable.shape, variable.dtype)
    pieces = values.reshape(variable.shape[0] if scattered else 1, -1).view(np.uint8)

    def read(indices: range) -> None:
        with location.open() as file:
            for index in indices:
                read_into(file, variable.offset + index * variable.record_bytes, pieces[index].data)

    indices = range(len(pieces))
    if not location.remote or location.held is not None:
        read(indices)
    elif len(pieces) > labelling.MOST_PIECES:
        raise ValueError(f"{variable.name} lies in too many pieces to be fetched")
    else:
        shares = [indices[first::_PARALLEL_REQUESTS] for first in indices[:_PARALLEL_REQUESTS]]
        with ThreadPoolExecutor(len(shares)) as pool:
            list(pool.map(read, shares))
    return values
