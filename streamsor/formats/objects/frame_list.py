"""A list of arrays as one stack. A large list is read from its arrays, and never copied whole."""

import itertools
import math
import os
import threading
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np

from streamsor.common.errors import InputError
from streamsor.common.text import format_shape
from streamsor.common.types import Array, Box, DType, Shape, box_shape, whole
from streamsor.formats.objects.files import files_behind
from streamsor.formats.objects.tables import table_values
from streamsor.sources.limits import check_limits, unusable
from streamsor.sources.sliced import (
    ArraySource,
    checked,
    is_a,
    is_array,
    refuse_sparse,
    shape_and_dtype,
)
from streamsor.sources.source import Source, Traits
from streamsor.storage.buffers import Buffers
from streamsor.storage.persisted import client_holding, futures_of

_STACKED_BYTES = 2**23  # a list this small is copied, which makes each pass quicker


def list_source(items: Sequence[Any], name: str) -> Source:
    if indexed := any(map(_has_palette, items)):
        items = [np.asarray(item.convert("RGB") if _is_picture(item) else item) for item in items]
    if not any(map(_holds_arrays, items)):
        return _from_numbers(items, name)
    outer, frames = _flattened(items, name)
    source: Source = _Frames(outer, frames, name)
    masked = any(isinstance(frame, np.ma.MaskedArray) for frame in frames)
    small = math.prod(source.shape) * source.dtype.itemsize <= _STACKED_BYTES
    if small:
        stacked = source.read(whole(source.shape), Buffers())
        source = ArraySource(stacked, name, files=source.traits.files)
    source.traits.frame_axis = 0
    # Revision 0 ignored masks and palettes, and divided a large list into different runs, so its
    # checkpoints of such lists must not be resumed.
    source.traits.revision = int(masked or indexed or not small)
    return source


def _is_picture(item: object) -> bool:
    return is_a(item, "PIL.Image", "Image")


def _has_palette(item: Any) -> bool:
    """Whether this is a picture for which NumPy would give palette indices in place of colours."""
    return _is_picture(item) and item.mode in ("P", "PA")


def _from_numbers(items: Sequence[Any], name: str) -> Source:
    try:
        values = np.asarray(items)
    except ValueError as error:
        raise InputError(f"{name} is not a matrix: its rows differ in length") from error
    shape_and_dtype(values, name)
    return ArraySource(values, name)


def _holds_arrays(item: object) -> bool:
    """Whether `item` is an array or nested lists of arrays, judging by its first entry."""
    while isinstance(item, list | tuple) and item:
        item = item[0]
    return hasattr(item, "nnz") or len(getattr(item, "shape", ())) > 0


def _flattened(items: Sequence[Any], name: str) -> tuple[Shape, list[Any]]:
    """The lengths of the nested lists, and the arrays in them as one list."""
    outer = [len(items)]
    level = list(items)
    while all(isinstance(item, list | tuple) for item in level):
        if len(lengths := {len(item) for item in level}) > 1:
            raise InputError(f"{name} is not a stack: its inner lists differ in length")
        outer.append(lengths.pop())
        level = list(itertools.chain.from_iterable(level))
    return tuple(outer), [_array(item, name) for item in level]


def _array(item: Any, name: str) -> Any:
    if type(item) is np.ndarray and item.dtype.kind != "O":
        return item
    refuse_sparse(item, f"an item of {name}", among_others=True)
    if is_a(item, "pandas", "Series"):
        return table_values(item.to_frame(), f"a Series in {name}")[:, 0]
    if is_a(item, "pandas", "DataFrame"):
        return table_values(item, f"a DataFrame in {name}")
    if is_a(item, "xarray", "DataArray") and item.chunks:
        return item.data
    if isinstance(item, str | os.PathLike):
        raise InputError(f"{name} mixes arrays with paths; open each path as an array first")
    try:
        return item if is_array(item) else np.asarray(item)
    except ValueError as error:
        raise InputError(f"{name} is not a matrix: its rows differ in length") from error


def _common_shape(frames: list[Any], name: str) -> Shape:
    shape = tuple(frames[0].shape)
    for number, frame in enumerate(frames):
        if tuple(frame.shape) != shape:
            raise InputError(
                f"{name} is not a stack: its items differ in shape. Item 0 is "
                f"{format_shape(shape)} and item {number} is {format_shape(frame.shape)}; "
                "crop or pad them to one shape, or join them with dask.array.concatenate."
            )
    return shape


def _is_masked(frame: object) -> bool:
    """Whether this is a masked array, or a Dask array of masked chunks."""
    return isinstance(frame, np.ma.MaskedArray) or isinstance(
        getattr(frame, "_meta", None), np.ma.MaskedArray
    )


def _common_dtype(frames: list[Any], stack_shape: Shape, name: str) -> DType:
    dtypes = {frame.dtype for frame in frames}
    if any(map(_is_masked, frames)):  # masked entries become NaN
        dtypes.add(np.dtype(np.float32))
    for dtype in dtypes:
        if problem := unusable(stack_shape, np.dtype(dtype)):
            raise InputError(f"{name} {problem}")
    shape_and_dtype(frames[0], f"an item of {name}", alone=False)  # refuses unknown lengths
    return np.result_type(*dtypes)


def _chunks_of(frame: object) -> Shape | None:
    chunks = getattr(frame, "chunksize", None) or getattr(frame, "chunks", None)
    return tuple(chunks) if isinstance(chunks, tuple | list) else None


class _Frames(Source):
    """The arrays `frames`, arranged along leading axes of the lengths `outer`."""

    def __init__(self, outer: Shape, frames: list[Any], name: str):
        shape = _common_shape(frames, name)
        dtype = _common_dtype(frames, (*outer, *shape), name)
        check_limits(name, (*outer, *shape), dtype)
        # The chunk shapes of the arrays that are not NumPy's. None stands for an unknown layout.
        layouts = {_chunks_of(frame) for frame in frames if not isinstance(frame, np.ndarray)}
        chunked = [chunks for chunks in layouts if chunks and len(chunks) == len(shape)]
        grain = [max(steps) for steps in zip([1] * len(shape), *chunked, strict=True)]
        if None in layouts:  # such an array is asked only for whole rows, by one thread at a time
            grain[1:] = shape[1:]
        stored = [frame for frame in frames if type(frame) is not np.ndarray]
        traits = Traits(
            layout="a list of frames",
            files=tuple(dict.fromkeys(path for frame in stored for path in files_behind(frame))),
            copies=2.0 if stored else 1.0,
            overhead=2 * math.prod(grain) * dtype.itemsize if chunked else 0,
            latent=bool(layouts),
            steady=not stored,
            portable=False,
        )
        super().__init__(name, (*outer, *shape), dtype, (*[1] * len(outer), *grain), traits)
        self.frames = frames
        self.numbers = np.arange(len(frames)).reshape(outer)  # each array's place in `frames`
        self._lock = threading.Lock() if None in layouts else nullcontext()
        # Finding the cluster costs more than reading a frame, so the first one speaks for all.
        lazy = (frame for frame in stored if is_a(frame, "dask.array", "Array"))
        self._client = client_holding(futures_of(next(lazy, None)))

    def __reduce__(self) -> tuple[object, ...]:
        return _Frames, (self.numbers.shape, self.frames, self.name)

    def read(self, box: Box, buffers: Buffers) -> Array:
        out = buffers.get("band", box_shape(box), self.dtype)
        depth = self.numbers.ndim
        shape = out.shape[depth:]
        # Whole rows are asked for with one slice, which even the simplest class understands.
        part = box[depth] if shape[1:] == self.shape[depth + 1 :] else box[depth:]
        numbers = self.numbers[box[:depth]].ravel().tolist()
        for target, number in zip(out.reshape(-1, *shape), numbers, strict=True):
            if type(frame := self.frames[number]) is np.ndarray:
                target[...] = frame[part]
                continue
            with self._lock:
                values = frame[part]
                if is_a(values, "dask.array", "Array"):
                    values = values.compute(scheduler=self._client)
                name = f"item {number} of {self.name}"
                target[...] = checked(np.asanyarray(values), shape, self.dtype, name)
        return out
