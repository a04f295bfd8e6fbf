"""The sparse matrix in an archive from `scipy.sparse.save_npz`. CSR and CSC are streamed."""

from collections.abc import Callable, Container, Mapping
from contextlib import suppress
from functools import partial
from types import SimpleNamespace

import numpy as np

from streamsor.common.types import Shape
from streamsor.formats.objects.sparse import scipy_source
from streamsor.formats.sparse.arrays import (
    AXES,
    USUAL_NAMES,
    LayoutError,
    Member,
    evident_layout,
    needed,
    shape_of,
    shown,
    small_values,
    sparse_entry,
    stored_entry,
    values_of,
)
from streamsor.formats.sparse.loaded import LoadedSparse
from streamsor.sources.attributes import text
from streamsor.sources.catalog import Entry
from streamsor.sources.source import Source
from streamsor.sources.sparse.checks import Checks
from streamsor.sources.sparse.source import SparseSource
from streamsor.sources.sparse.stored import usable_dtype
from streamsor.storage.location import Location

# The arrays beside "data" in each of the layouts that are converted.
_CONVERTED = {"coo": ("row", "col"), "bsr": ("indices", "indptr"), "dia": ("offsets",)}
_INDICES = ("indices", "indptr", "row", "col", "coords", "offsets")
PARTS = ("data", "shape", "format", "_is_array", "fill_value", *_INDICES)
# Beside "data" and "shape", each of these sets of names marks a sparse matrix.
_SIGNS = (
    ("indices", "indptr"),
    ("format", "row", "col"),
    ("format", "offsets"),
    ("coords", "format"),
    ("coords", "fill_value"),  # as the package "sparse" writes
)
# The bytes of indices that the conversion of one stored value needs, at the most.
_INDEX_BYTES = {"coo": 24, "bsr": 64, "dia": 72}

Members = Callable[[str], Member | None]


def is_sparse(names: Container[str], member: Members) -> bool:
    if any(all(name in names for name in ("data", "shape", *signs)) for signs in _SIGNS):
        return True
    # One that lacks an array counts too, or its "data" could be taken for a dense matrix.
    with suppress(LayoutError):
        if (word := member("format")) and _layout(word) in (*AXES, *_CONVERTED):
            as_scipy_writes = word.dtype.kind == "S" and "shape" in names
            return as_scipy_writes or any(name in names for name in _INDICES)
    return False


def _layout(word: Member) -> str:
    return text(small_values("format", word))


def entry(location: Location, member: Members) -> Entry:
    try:
        shape = shape_of(small_values("shape", member("shape")))
        if (fill := member("fill_value")) and np.any(small_values("fill_value", fill)):
            raise LayoutError("is sparse, but what it leaves out is not zero; save it dense")
        if word := member("format"):
            layout = _layout(word)
        elif member("coords"):
            layout = "coo"
        else:
            layout = evident_layout(shape, member, "Save it with scipy.sparse.save_npz.")
        if layout in AXES:
            return stored_entry(str(location), "", shape, layout, member, spare=True)
        if layout not in _CONVERTED:
            raise LayoutError.unknown(layout)
        names = ("coords",) if layout == "coo" and member("coords") else _CONVERTED[layout]
        arrays = {name: needed(name, member(name)) for name in ("data", *names)}
        for name, array in arrays.items():
            if array.dtype.kind not in "biufc":
                raise LayoutError.damaged(f"'{name}' holds {shown(array.dtype)}, and not numbers")
    except LayoutError as error:
        return error.entry()
    build = partial(_converted, location, shape, layout, arrays)
    return sparse_entry(shape, arrays["data"].dtype, layout, build)


def _converted(
    location: Location, shape: Shape, layout: str, arrays: Mapping[str, Member]
) -> Source:
    sources = {name: array.source() for name, array in arrays.items()}
    data = arrays["data"]
    reading = sum(each.nbytes + sources[name].traits.overhead for name, each in arrays.items())
    return LoadedSparse(
        location,
        Checks(subject=str(location), shape=shape, axis=0, names=USUAL_NAMES),
        usable_dtype(data.dtype),
        partial(_load, layout, sources),
        entries=data.size,
        # Integers are added up in 64 bits.
        peak=reading + data.size * (3 * max(data.dtype.itemsize, 8) + _INDEX_BYTES[layout]),
        layout=f"sparse {layout.upper()}, read whole (save it as CSR to stream it)",
    )


def _load(layout: str, sources: Mapping[str, Source], checks: Checks) -> SparseSource:
    """SciPy's own classes would hand the arrays to compiled code before they had been checked."""
    arrays = {name: values_of(source) for name, source in sources.items()}
    matrix = SimpleNamespace(format=layout, shape=checks.shape, **arrays)
    if "row" in arrays:
        matrix.coords = arrays["row"], arrays["col"]
    elif "coords" in arrays and arrays["coords"].shape[:1] != (2,):
        raise checks.damaged("'coords' does not hold a row of indices for each of its two axes")
    return scipy_source(matrix, checks.subject)
