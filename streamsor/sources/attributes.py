"""Reads the text attributes of an array in HDF5, NetCDF or Zarr."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

# The attributes by which a CF variable names others that only describe it.
_PLACING_ROLES = ("bounds", "climatology", "coordinates")
CF_ROLES = (*_PLACING_ROLES, "ancillary_variables", "cell_measures")


def text(value: object) -> str:
    """An attribute as text, whichever of its several forms a writer chose."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return "" if value is None else str(value)


class Roles(NamedTuple):
    """The names of the variables that only describe others."""

    auxiliaries: set[str]  # coordinates, bounds, quality flags and the sizes of cells
    coordinates: set[str]  # just the coordinates and their bounds


def cf_roles(attributes: Iterable[Mapping[str, Any]]) -> Roles:
    """The roles that the `attributes` of a file's variables give to other variables."""
    roles = Roles(auxiliaries=set(), coordinates=set())
    for attrs in attributes:
        for role in CF_ROLES:
            names = text(attrs.get(role)).split()
            roles.auxiliaries.update(names)
            roles.coordinates.update(names if role in _PLACING_ROLES else ())
    return roles
