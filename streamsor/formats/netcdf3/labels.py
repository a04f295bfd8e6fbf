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

# A record variable lies in pieces all through the file, and at a URL each piece takes a request.
_MOST_REQUESTS = 2**12
_PARALLEL_REQUESTS = 8


def labeller(location: Location, variable: Variable, variables: dict[str, Variable]) -> Labeller:
    """It keeps the header's entries for just those variables that may be coordinates."""
    names = (*variable.dimensions, *text(variable.attributes.get("coordinates")).split(), "time")
    kept = {name: variables[name] for name in names if name in variables}
    kept.pop(variable.name, None)
    return Labeller(variable.shape, partial(_draft, location, variable, kept))


def _draft(location: Location, variable: Variable, others: dict[str, Variable]) -> Draft:
    described = {name: _described(location, each) for name, each in others.items()}
    return cf_draft(_described(location, variable), described.get)


def _described(location: Location, variable: Variable) -> labelling.Variable:
    return labelling.Variable(
        shape=variable.shape,
        dtype=variable.dtype,
        read=partial(read_whole, location, variable),
        attrs=variable.attributes,
        dims=variable.dimensions,
        netcdf=True,
    )


def read_whole(location: Location, variable: Variable) -> Array:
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
    elif len(pieces) > _MOST_REQUESTS:
        raise ValueError(f"{variable.name} lies in too many pieces to be fetched")
    else:
        shares = [indices[first::_PARALLEL_REQUESTS] for first in indices[:_PARALLEL_REQUESTS]]
        with ThreadPoolExecutor(len(shares)) as pool:
            list(pool.map(read, shares))
    return values
