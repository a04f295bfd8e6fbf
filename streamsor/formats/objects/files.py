"""Finds the files that hold an object's values, so that no output replaces them."""

import os
from typing import Any

import numpy as np

from streamsor.sources.sliced import is_exactly


def files_behind(data: Any) -> tuple[str, ...]:
    if is_exactly(data, "h5py", "Dataset"):
        from streamsor.formats.hdf5.links import files_of

        return files_of(data)
    if is_exactly(data, "dask.array", "Array"):
        # `dask.array.from_array` keeps the object that it wraps in a layer named "original-...".
        layers = [layer for key, layer in data.dask.layers.items() if key.startswith("original-")]
        held = (getattr(each, "value", each) for layer in layers for each in layer.values())
        # A dataset is false once its file has been closed.
        stored = [each for each in held if is_exactly(each, "h5py", "Dataset") and each]
        return tuple(dict.fromkeys(os.path.abspath(each.file.filename) for each in stored))
    path = getattr(data, "filename", None) if isinstance(data, np.memmap) else None
    path = path or getattr(data, "encoding", {}).get("source")  # where xarray notes its file
    return (str(path),) if path else ()
