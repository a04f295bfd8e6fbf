"""A list of arrays as a stack, read from the arrays where they are."""

import itertools
import math
import os
import threading
from collections.abc import Collection, Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np

from streamsor.common.errors import InputError
from streamsor.common.text import count, format_shape
from streamsor.common.types import Array, Box, Shape, box_shape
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

_STACKED_BYTES = 2**23  # a list this small is copied, which makes each pass quicker


def refuse_paths(items: Collection[Any], name: str) -> None:
    if len(items) and all(isinstance(item, str | os.PathLike) for item in items):
        raise InputError(
            f"{name} holds {count(len(items), 'path')}, and streamsor reads one file at a time. "
            "Pass one path, a folder of images, or the files' arrays joined with "
            "dask.array.concatenate or xarray.open_mfdataset."
        )


def list_source(items: Sequence[Any], name: str) -> Source:
    refuse_paths(items, name)
    if indexed := any(map(_has_palette, items)):
        items = [np.asarray(item.convert("RGB") if _is_picture(item) else item) for item in items]
    outer, frames = _frames(items, name)
    if not frames:
        return _from_numbers(items, name)
    source: Source = _Frames(outer, frames, name)
    masked = any(isinstance(frame, np.ma.MaskedArray) for frame in frames)
    small = math.prod(source.shape) * source.dtype.itemsize <= _STACKED_BYTES
    if small:
        files, whole = source.traits.files, tuple(slice(0, length) for length in source.shape)
        source = ArraySource(source.read(whole, Buffers()), name)
        source.traits.files = files
    # Revision 0 dropped masks and palettes, and cut a large list into other runs.
    source.traits.frame_axis, source.traits.revision = 0, int(masked or indexed or not small)
    return source


def _is_picture(item: Any) -> bool:
    return is_a(item, "PIL.Image", "Image")


def _has_palette(item: Any) -> bool:
    """NumPy takes such a picture's indices for its values."""
    return _is_picture(item) and item.mode in ("P", "PA")


def _from_numbers(items: Sequence[Any], name: str) -> Source:
    try:
        values = np.asarray(items)
    except ValueError as error:
        raise InputError(f"{name} is not a matrix: its rows differ in length") from error
    shape_and_dtype(values, name)
    return ArraySource(values, name)


def _holds_arrays(item: Any) -> bool:
    while isinstance(item, list | tuple) and item:
        item = item[0]
    return hasattr(item, "nnz") or len(getattr(item, "shape", ())) > 0


def _frames(items: Sequence[Any], name: str) -> tuple[Shape, list[Any]]:
    """The lengths of the nested lists, and the arrays in them. No arrays if all are numbers."""
    if not any(map(_holds_arrays, items)):
        return (), []
    outer, level = [len(items)], list(items)
    while all(isinstance(item, list | tuple) for item in level):
        if len(lengths := {len(item) for item in level}) > 1:
            raise InputError(f"{name} is not a stack: its inner lists differ in length")
        outer.append(lengths.pop())
        level = list(itertools.chain.from_iterable(level))
    return tuple(outer), [_array(item, name) for item in level]


def _array(item: Any, name: str) -> Any:
    if type(item) is np.ndarray and item.dtype.kind != "O":
        return item
    refuse_sparse(item, f"an item of {name}")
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


class _Frames(Source):
    def __init__(self, outer: Shape, frames: list[Any], name: str):
        shape, dtypes, grains = tuple(frames[0].shape), set(), set()
        for number, frame in enumerate(frames):
            if tuple(frame.shape) != shape:
                raise InputError(
                    f"{name} is not a stack: its items differ in shape. Item 0 is "
                    f"{format_shape(shape)} and item {number} is {format_shape(frame.shape)}; "
                    "crop or pad them to one shape, or join them with dask.array.concatenate."
                )
            dtypes.add(frame.dtype)
            if isinstance(frame, np.ma.MaskedArray) or is_a(
                getattr(frame, "_meta", None), "numpy.ma", "MaskedArray"
            ):
                dtypes.add(np.dtype(np.float32))
            if not isinstance(frame, np.ndarray):
                chunks = getattr(frame, "chunksize", None) or getattr(frame, "chunks", None)
                grains.add(tuple(chunks) if isinstance(chunks, tuple | list) else None)
        for each in dtypes:
            if problem := unusable((*outer, *shape), np.dtype(each)):
                raise InputError(f"{name} {problem}")
        shape_and_dtype(frames[0], f"an item of {name}", alone=False)
        dtype = np.result_type(*dtypes)
        check_limits(name, (*outer, *shape), dtype)
        chunked = [grain for grain in grains if grain and len(grain) == len(shape)]
        grain = [max(steps) for steps in zip([1] * len(shape), *chunked, strict=True)]
        # An array of unknown layout is only ever asked for ranges of its rows.
        grain[1:] = shape[1:] if None in grains else grain[1:]
        super().__init__(
            name,
            (*outer, *shape),
            dtype,
            (*[1] * len(outer), *grain),
            Traits(layout="a list of frames", portable=False),
        )
        self.frames, self.numbers = frames, np.arange(len(frames)).reshape(outer)
        stored = (frame for frame in frames if type(frame) is not np.ndarray)
        self.traits.files = tuple(
            dict.fromkeys(path for each in stored for path in files_behind(each))
        )
        self.traits.steady = all(type(frame) is np.ndarray for frame in frames)
        self.traits.latent, self.traits.copies = bool(grains), 1.0 if self.traits.steady else 2.0
        self.traits.overhead = 2 * math.prod(grain) * dtype.itemsize if chunked else 0
        self._lock = threading.Lock() if None in grains else nullcontext()

    def __reduce__(self) -> tuple[Any, ...]:
        return _Frames, (self.numbers.shape, self.frames, self.name)

    def read(self, box: Box, buffers: Buffers) -> Array:
        out, depth = buffers.get("band", box_shape(box), self.dtype), self.numbers.ndim
        shape = out.shape[depth:]
        part = box[depth] if shape[1:] == self.shape[depth + 1 :] else box[depth:]
        numbers = self.numbers[box[:depth]].ravel().tolist()
        for target, number in zip(out.reshape(-1, *shape), numbers, strict=True):
            if type(frame := self.frames[number]) is np.ndarray:
                target[...] = frame[part]
                continue
            with self._lock:
                values = frame[part]
                if is_a(values, "dask.array", "Array"):
                    values = values.compute()
                name = f"item {number} of {self.name}"
                target[...] = checked(np.asanyarray(values), shape, self.dtype, name)
        return out
