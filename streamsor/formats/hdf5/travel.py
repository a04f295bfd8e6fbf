"""Lets an open h5py data set inside a Dask graph travel to a cluster, as its file and name."""

import copyreg
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamsor.common.errors import InputError, MissingFileError
from streamsor.common.types import Array, DType, Shape
from streamsor.storage.faults import naming

_REGISTRY = threading.Lock()  # pickle has one table of reducers for all threads


@dataclass(frozen=True)
class _Reopened:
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
            import hdf5plugin  # noqa: F401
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
    """Within this, pickle sends an h5py data set as the way to open it again."""
    if (h5py := sys.modules.get("h5py")) is None:
        yield
        return
    refusals = []

    def reduce(dataset: Any) -> tuple[Any, ...]:
        file = dataset.file
        if file.driver not in ("sec2", "stdio", "windows", "direct") or dataset.name is None:
            refusals.append(
                "the Dask array reads an HDF5 data set that is in no file on disk, so workers "
                "cannot open it. Pass the file's path or URL, or run without a cluster."
            )
            raise TypeError(refusals[0])
        if file.mode != "r":
            file.flush()
        path = os.path.abspath(file.filename)
        return _Reopened, (path, dataset.name, dataset.shape, dataset.dtype)

    with _REGISTRY:
        ours = copyreg.dispatch_table.setdefault(h5py.Dataset, reduce) is reduce
        try:
            yield
        except Exception as error:
            if refusals:
                raise InputError(refusals[0]) from error
            raise
        finally:
            if ours:
                del copyreg.dispatch_table[h5py.Dataset]
