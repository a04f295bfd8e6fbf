"""Sends an open h5py dataset inside a Dask graph to a cluster, as its file's path and its name.

h5py refuses to pickle its objects. It is slow to import, so it is not imported before it is needed.
"""

import copyreg
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from streamsor.common.errors import InputError, MissingFileError
from streamsor.common.types import Array, DType, Shape
from streamsor.storage.faults import naming

if TYPE_CHECKING:
    import h5py

_REDUCERS_LOCK = threading.Lock()  # pickle has one table of reducers for all threads
_DISK_DRIVERS = ("sec2", "stdio", "windows", "direct")  # those that keep one ordinary file


@dataclass(frozen=True)
class _Reopened:
    """What a worker gets in place of the dataset. It opens the file for each read."""

    path: str
    name: str
    shape: Shape
    dtype: DType

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __array__(self, dtype: DType | None = None, copy: bool | None = None) -> Array:
        return np.asarray(self[...], dtype)

    def __getitem__(self, key: Any) -> Array:
        import h5py

        with suppress(ImportError):
            import hdf5plugin  # noqa: F401 (importing it registers its filters with HDF5)
        if not os.path.exists(self.path):
            raise MissingFileError(
                f"cannot see {self.path}. On a cluster, it must have the same path on every worker."
            )
        with naming(self.path):
            try:
                file = h5py.File(self.path, "r")
            except OSError:  # the program that made the graph may hold the file for writing
                file = h5py.File(self.path, "r", locking=False)
            with file:
                return file[self.name][key]


@contextmanager
def datasets_by_name() -> Iterator[None]:
    """Within this context, an h5py dataset pickles as the path and name that open it again."""
    if (loaded_h5py := sys.modules.get("h5py")) is None:  # then no dataset can exist
        yield
        return
    refusals = []  # kept here, because Dask replaces an error in pickling with its own

    def reduce(dataset: "h5py.Dataset") -> tuple[Any, ...]:
        file = dataset.file
        if file.driver not in _DISK_DRIVERS or dataset.name is None:
            refusals.append(
                "the Dask array reads an HDF5 data set that is in no file on disk, so workers "
                "cannot open it. Pass the file's path or URL, or run without a cluster."
            )
            raise TypeError(refusals[0])
        if file.mode != "r":
            file.flush()
        path = os.path.abspath(file.filename)
        return _Reopened, (path, dataset.name, dataset.shape, dataset.dtype)

    with _REDUCERS_LOCK:
        # A reducer that the caller has registered is left in place.
        is_ours = copyreg.dispatch_table.setdefault(loaded_h5py.Dataset, reduce) is reduce
        try:
            yield
        except Exception as error:
            if refusals:
                raise InputError(refusals[0]) from error
            raise
        finally:
            if is_ours:
                del copyreg.dispatch_table[loaded_h5py.Dataset]
