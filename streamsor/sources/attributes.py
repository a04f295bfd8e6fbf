"""Reads the text attributes of an array in HDF5, NetCDF or Zarr."""

from collections.abc import Mapping
from typing import Any

import numpy as np

# The attributes by which a CF variable names others that only describe it.
CF_ROLES = ("bounds", "climatology", "coordinates", "ancillary_variables", "cell_measures")


def text(value: object) -> str:
    """An attribute as text, whichever of its several forms a writer chose."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return "" if value is None else str(value)


def cf_auxiliaries(attrs: Mapping[str, Any]) -> set[str]:
    """The variables that a CF variable names as its coordinates, bounds or quality flags."""
    return {name for role in CF_ROLES for name in text(attrs.get(role)).split()}
