"""Which of MATLAB's classes are numeric, for every version of its files."""

import math
from collections.abc import Callable

from streamsor.common.types import DType, Shape
from streamsor.sources.catalog import Entry
from streamsor.sources.source import Reversed, Source

INTEGERS = ("int8", "uint8", "int16", "uint16", "int32", "uint32", "int64", "uint64")
NUMERIC_DTYPES = {
    "double": "f8",
    "single": "f4",
    "logical": "u1",
    **{name: name for name in INTEGERS},
}


def hdf5_entry(kind: str, shape: Shape, dtype: DType, build: Callable[[], Source]) -> Entry:
    """The entry for a version 7.3 variable of the MATLAB class `kind`, given its HDF5 dataset.

    The class decides what is numeric, because text and empty arrays are stored as integers too.
    Every array is stored with its axes reversed.
    """
    if kind and kind not in NUMERIC_DTYPES:
        return non_numeric_entry(kind)
    return numeric_entry(shape[::-1], dtype, lambda: Reversed(build()))


def non_numeric_entry(kind: str) -> Entry:
    what = "text" if kind == "char" else f"a MATLAB {kind}"
    problem = f"is {what}, not a numeric matrix; choose another"
    return Entry(description=kind, problem=problem, candidate=False)


def numeric_entry(shape: Shape, dtype: DType, build: Callable[[], Source]) -> Entry:
    entry = Entry.array(shape, dtype, build)
    entry.candidate &= math.prod(shape) > 1  # MATLAB stores a scalar as 1 x 1
    return entry
