"""Zarr 3 as an output. Each box is one whole chunk, so no chunk has two writers."""

import os
import warnings
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from streamsor.common.types import Array, Box
from streamsor.common.words import BATCH, Words
from streamsor.engine.disk.writing import writing
from streamsor.results.outputs.output import MEMBERS, REMEDY
from streamsor.results.outputs.sink import Draft, Sink, storable_texts


def create_zarr(draft: Draft) -> dict[str, Sink]:
    """A lone dataset becomes the root array, and several become a group."""
    import zarr
    from zarr.storage import LocalStore

    store = LocalStore(draft.path)
    lone = len(draft.datasets) == 1
    if not lone:
        attrs = draft.attrs | {MEMBERS: list(draft.datasets)}
        zarr.create_group(store, attributes=attrs, zarr_format=3)
    sinks: dict[str, Sink] = {}
    for name, dataset in draft.datasets.items():
        values = dataset.values
        is_text = values.dtype.kind == "U"
        is_named = dataset.dims is not None or dataset.frame_axis is not None
        array = zarr.create_array(
            store,
            name=None if lone else name,
            shape=values.shape,
            dtype=str if is_text else values.dtype,
            chunks=(BATCH,) if isinstance(values, Words) else draft.box_shapes[name],
            attributes=dataset.attrs | (draft.attrs if lone else {}),
            zarr_format=3,
            dimension_names=dataset.axis_names if is_named else None,
        )
        if is_text:
            for place, texts in storable_texts(values):
                array[place] = texts
        else:
            path = draft.path if lone else os.path.join(draft.path, name)
            sinks[name] = partial(_write, path, draft.output.name)
    if not lone:
        # xarray warns of a group whose metadata are not gathered in its root, and zarr-python
        # warns that gathering them is not yet in the specification.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Consolidated metadata")
            zarr.consolidate_metadata(store, zarr_format=3)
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
