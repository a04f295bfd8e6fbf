"""Objects with `shape`, `dtype` and slicing."""

import math
import sys
import threading
from contextlib import nullcontext
from typing import Any

import numpy as np

from streamsor.common.errors import InputError
from streamsor.common.text import format_shape
from streamsor.common.types import Array, Box, DType, Shape, box_shape
from streamsor.sources.catalog import SPARSE
from streamsor.sources.limits import check_limits, unusable
from streamsor.sources.source import Source
from streamsor.storage.buffers import Buffers


def is_exactly(data: Any, module: str, name: str) -> bool:
    """Exact types only: a subclass may count or change what it reads. Imports nothing."""
    return type(data) is getattr(sys.modules.get(module), name, None)


def is_a(data: Any, module: str, name: str) -> bool:
    """Subclasses too. Imports nothing."""
    return isinstance(data, getattr(sys.modules.get(module), name, ()))


def is_array(data: Any) -> bool:
    return all(hasattr(data, needed) for needed in ("shape", "dtype", "__getitem__"))


def refuse_sparse(data: Any, name: str) -> None:
    if is_a(data, "xarray", "DataArray"):
        data = data.variable._data  # `data` would load a file
    if is_a(data, "dask.array", "Array"):
        data = data._meta
    elif isinstance(data, np.ndarray) and data.dtype.kind == "O" and data.size:
        data = data.flat[0]  # which is what NumPy makes of a sparse matrix
    tensor = is_a(data, "torch", "Tensor") and "sparse" in str(data.layout)
    # The class is asked, because a table would answer with a column of that name.
    if tensor or hasattr(type(data), "nnz") or "nnz" in getattr(data, "__dict__", ()):
        raise InputError(f"{name} {SPARSE}")


def shape_and_dtype(data: Any, name: str, *, alone: bool = True) -> tuple[Shape, DType]:
    """Those of `data`, which must be a numeric matrix or stack if it stands `alone`."""
    try:
        shape, dtype = tuple(map(int, data.shape)), np.dtype(data.dtype)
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
    """A slice that `name` returned, with NaN for its masked entries."""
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


class ArraySource(Source):
    def __init__(self, data: Any, name: str, files: tuple[str, ...] = ()):
        dtype, shape = np.dtype(data.dtype), tuple(data.shape)
        if isinstance(data, np.ma.MaskedArray):
            dtype = np.result_type(dtype, np.float32)
        chunks = getattr(data, "chunks", None) or getattr(data, "encoding", {}).get("chunksizes")
        chunked = isinstance(chunks, tuple | list) and np.shape(chunks) == (len(shape),)
        super().__init__(name, shape, dtype, chunks if chunked else [1] * len(shape))  # type: ignore[arg-type]
        self.data, self.traits.files = data, files
        plain = type(data) in (np.ndarray, np.memmap)
        self.traits.layout = (
            f"chunks of {format_shape(self.grain)}" if chunked else "sliced as it is"
        )
        self.traits.portable = not (
            isinstance(data, np.ndarray) or is_exactly(data, "h5py", "Dataset")
        )
        self.traits.c_order, self.traits.steady = (
            plain and data.flags.c_contiguous,
            type(data) is np.ndarray,
        )
        self.traits.rows_only = not (plain or chunked)
        self.traits.latent, self.traits.copies = not plain, 0.0 if plain else 2.0
        # A user's class may share one file position or counter between reads.
        shared = plain or is_exactly(data, "zarr", "Array") or getattr(data, "_thread_safe", False)
        self._serial = not shared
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
                # Such a class may also hand out the same buffer again.
                values = np.array(values, copy=True if self._serial else None)
        return self.checked(values, shape)

    def checked(self, values: Array, shape: tuple[int, ...]) -> Array:
        return checked(values, shape, self.dtype, self.name)


class DaskSource(ArraySource):
    """The engine splices this array's graph into its own, so that it is computed once a pass."""

    def __init__(self, data: Any, files: tuple[str, ...]):
        super().__init__(np.empty((0,) * data.ndim, data.dtype), "the Dask array")
        self.data, self.shape, self.grain = data, data.shape, data.chunksize
        self.traits.format, self.traits.layout = "Dask", f"chunks of {format_shape(self.grain)}"
        self.traits.portable, self.traits.copies, self.traits.files = True, 4.0, files
        self.traits.overhead = math.prod(self.grain) * self.dtype.itemsize

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "data": None}

    def read(self, box: Box, buffers: Buffers) -> Array:
        return self.checked(self.data[box].compute(), box_shape(box))

    def dask_array(self) -> Any:
        return self.data
