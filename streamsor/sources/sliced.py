"""Sources for objects that have `shape`, `dtype` and slicing, and the checks on such objects."""

import math
import sys
import threading
from contextlib import nullcontext
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from streamsor.common.errors import InputError
from streamsor.common.lazy_array import LazyArray
from streamsor.common.text import format_shape
from streamsor.common.types import Array, Box, DType, Shape, box_shape
from streamsor.sources.limits import check_limits, unusable
from streamsor.sources.source import Source, Traits
from streamsor.storage.buffers import Buffers
from streamsor.storage.persisted import client_holding, futures_of

if TYPE_CHECKING:
    import dask.array


def is_a(data: object, module: str, name: str) -> bool:
    """`isinstance` for the class `module.name`, without importing the module.

    If the module has not been imported, no object of that class can exist.
    """
    return isinstance(data, getattr(sys.modules.get(module), name, ()))


def is_exactly(data: object, module: str, name: str) -> bool:
    """Like `is_a`, but false for a subclass, whose own slicing must not be bypassed."""
    return type(data) is getattr(sys.modules.get(module), name, None)


def is_array(data: object) -> bool:
    return all(hasattr(data, needed) for needed in ("shape", "dtype", "__getitem__"))


def is_scipy_sparse(data: object) -> bool:
    return is_a(data, "scipy.sparse", "sparray") or is_a(data, "scipy.sparse", "spmatrix")


def is_backed_sparse(data: object) -> bool:
    """Whether this is a sparse matrix that anndata reads from a file as it is sliced."""
    return is_a(data, "anndata._core.sparse_dataset", "BaseCompressedSparseDataset") or any(
        is_a(data, "anndata.abc", name) for name in ("CSRDataset", "CSCDataset")
    )


def refuse_sparse(data: Any, name: str, *, among_others: bool = False) -> None:
    """Refuse sparse values where dense ones are to be sliced, with a way to have them read."""
    if among_others and is_a(data, "anndata", "AnnData"):
        raise InputError(f"{name} is an AnnData object. Join those with streamsor.concat(objects).")
    path = ""  # from the caller's object to the sparse one
    if is_a(data, "xarray", "DataArray"):
        # The public `.data` would load a lazy array from its file.
        data, path = data.variable._data, ".data"
    if lazy := is_a(data, "dask.array", "Array"):
        data, path = data._meta, f"{path}.compute()"
    elif isinstance(data, np.ndarray) and data.dtype.kind == "O" and data.size:
        # `numpy.asarray` wraps a sparse matrix in an array of one object.
        among_others |= data.size > 1
        data, path = data.flat[0], f"{path}.item()" * (data.size == 1)
    if is_a(data, "torch", "Tensor") and "sparse" in str(data.layout):
        remedy = (
            "With t = tensor.detach().cpu().to_sparse_coo().coalesce(), pass scipy.sparse."
            "coo_array((t.values().numpy(), tuple(t.indices().numpy())), shape=tuple(t.shape))"
        )
    elif is_scipy_sparse(data) or is_backed_sparse(data):
        remedy = f"Pass its {path}" if path else ""
    # Sparse matrices have `nnz`. A plain `hasattr` would also find a table's column of that name.
    elif hasattr(type(data), "nnz") or "nnz" in getattr(data, "__dict__", ()):
        remedy = f"Pass it as a SciPy matrix of two axes, such as its {path}.tocsr()"
    else:
        return
    if lazy:
        remedy += ", or if that is too large for memory, the path of the file that it comes from"
    join = "Join sparse blocks by their rows with streamsor.concat(blocks)" * among_others
    cause = "a sparse matrix in a form that is not read" if remedy else "a sparse matrix"
    raise InputError(f"{name} is {cause}. {'. '.join(filter(None, [remedy, join]))}.")


def shape_and_dtype(data: Any, name: str, *, alone: bool = True) -> tuple[Shape, DType]:
    """The shape and dtype of `data`, as plain integers and a NumPy dtype.

    Data that stands `alone`, and is not one item of a list, must also be fit to be factored.
    """
    try:
        shape = tuple(map(int, data.shape))
        dtype = np.dtype(data.dtype)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} has shape {data.shape} and dtype {data.dtype}; it needs known lengths "
            "(Dask: compute_chunk_sizes) and a NumPy dtype"
        ) from error
    if alone:
        if problem := unusable(shape, dtype):
            raise InputError(f"{name} {problem}")
        check_limits(name, shape, dtype)
    return shape, dtype


def checked(values: Array, shape: Shape, dtype: DType, name: str) -> Array:
    """Check a slice against the shape and dtype that `name` promised, and unmask it with NaN."""
    masked = np.ma.is_masked(values)
    lossy = not np.can_cast(values.dtype, dtype) or (masked and dtype.kind in "biu")
    if values.shape != shape or lossy:
        raise InputError(
            f"{name} returned {'masked ' * masked}{format_shape(values.shape)} "
            f"{values.dtype} for a slice of {format_shape(shape)} {dtype}. Its shape and "
            "dtype must match its slices; if it wraps a file, pass the file's path."
        )
    if masked:
        return np.ma.filled(values.astype(dtype), np.nan)
    return np.asarray(values)


def _declared_chunks(data: Any) -> Shape | None:
    """The shape of a chunk, if the object tells it as h5py, zarr or xarray do."""
    chunks = getattr(data, "chunks", None) or getattr(data, "encoding", {}).get("chunksizes")
    if isinstance(chunks, tuple | list) and np.shape(chunks) == (len(data.shape),):
        return tuple(chunks)
    return None


class ArraySource(Source):
    """Any object that is read by slicing it. `files` are the local files that hold its values."""

    def __init__(self, data: Any, name: str, files: tuple[str, ...] = ()):
        shape = tuple(data.shape)
        dtype = np.dtype(data.dtype)
        if isinstance(data, np.ma.MaskedArray):  # its masked entries become NaN
            dtype = np.result_type(dtype, np.float32)
        chunks = _declared_chunks(data)
        plain = type(data) in (np.ndarray, np.memmap)  # a slice of these is a view, and is free
        traits = Traits(
            layout="sliced as it is",
            files=files,
            copies=0.0 if plain else 2.0,
            latent=not plain,
            rows_only=not plain and chunks is None,
            c_order=plain and data.flags.c_contiguous,
            steady=type(data) is np.ndarray,
            portable=not (isinstance(data, np.ndarray) or is_exactly(data, "h5py", "Dataset")),
        )
        super().__init__(name, shape, dtype, grain=chunks or [1] * len(shape), traits=traits)
        if chunks is not None:  # the grain is the chunks, cut down to the array's shape
            self.traits.layout = f"chunks of {format_shape(self.grain)}"
        self.data = data
        # A user's class may share one file position or counter between reads, so only one thread
        # at a time slices an object that is not known to be safe.
        safe = plain or is_exactly(data, "zarr", "Array") or isinstance(data, LazyArray)
        self._serial = not safe
        self._lock = threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _lock=threading.Lock())

    def read(self, box: Box, buffers: Buffers) -> Array:
        shape = box_shape(box)
        with self._lock if self._serial else nullcontext():
            values = self.data[box[0] if shape[1:] == self.shape[1:] else box]
            if not isinstance(values, np.ma.MaskedArray):
                # An unknown class may also reuse one buffer for every slice, so that is copied.
                values = np.array(values, copy=True if self._serial else None)
        return checked(values, shape, self.dtype, self.name)


class DaskSource(Source):
    """A Dask array.

    The engine joins the array's graph to its own, so that each chunk is computed once in a pass.
    It hands the computed values to `checked`, and needs `read` only outside such a graph.
    """

    def __init__(self, data: "dask.array.Array", files: tuple[str, ...]):
        dtype = np.dtype(data.dtype)
        traits = Traits(
            format="Dask",
            layout=f"chunks of {format_shape(data.chunksize)}",
            files=files,
            copies=4.0,
            overhead=math.prod(data.chunksize) * dtype.itemsize,
            steady=True,  # the values are trusted to be the same in every pass
        )
        super().__init__("the Dask array", data.shape, dtype, grain=data.chunksize, traits=traits)
        self.data = data

    def __getstate__(self) -> dict[str, Any]:
        # A task gets its values from the graph, so the array need not travel with the source.
        return {**self.__dict__, "data": None, "_futures": []}

    @cached_property
    def _futures(self) -> list[Any]:
        return futures_of(self.data)

    def futures(self) -> list[Any]:
        return self._futures

    def read(self, box: Box, buffers: Buffers) -> Array:
        values = self.data[box].compute(scheduler=client_holding(self._futures))
        return checked(values, box_shape(box), self.dtype, self.name)

    def dask_array(self) -> "dask.array.Array":
        return self.data
