"""Zarr 3 as an output. Each box is one whole chunk, so no chunk has two writers."""

import os
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from streamsor.common.types import Array, Box
from streamsor.engine.disk.writing import writing
from streamsor.results.outputs.output import REMEDY
from streamsor.results.outputs.sink import Draft, Sink


def create_zarr(draft: Draft) -> dict[str, Sink]:
    """A lone dataset becomes the root array, and several become a group."""
    import zarr
    from zarr.storage import LocalStore

    store = LocalStore(draft.path)
    lone = len(draft.datasets) == 1
    if not lone:
        zarr.create_group(store, attributes=draft.attrs, zarr_format=3)
    sinks: dict[str, Sink] = {}
    for name, dataset in draft.datasets.items():
        values, axis = dataset.values, dataset.frame_axis
        names = ["frame" if i == axis else f"axis_{i}" for i in range(values.ndim)]
        zarr.create_array(
            store,
            name=None if lone else name,
            shape=values.shape,
            dtype=values.dtype,
            chunks=draft.box_shapes[name],
            attributes=draft.attrs if lone else None,
            zarr_format=3,
            dimension_names=None if axis is None else names,
        )
        path = draft.path if lone else os.path.join(draft.path, name)
        sinks[name] = partial(_write, path, draft.output.name)
    return sinks


def _write(path: str, name: str, boxes: Sequence[Box], read: Callable[[Box], Array]) -> None:
    import zarr
    from zarr.storage import LocalStore

    with writing(name, REMEDY):
        os.stat(path)  # this gives the plainer error on a worker that cannot see the folder
        # Chunks of zeros are written too, so that `load` can tell if one has gone missing.
        array = zarr.open_array(LocalStore(path), mode="r+")
        array = array.with_config({"write_empty_chunks": True})
        for box in boxes:
            array[box] = np.asarray(read(box))
