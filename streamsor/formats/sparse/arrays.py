"""Makes the catalog's entry for a sparse matrix, from the arrays that a format has found."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamsor.common.text import format_shape, printable
from streamsor.common.types import Array, Box, DType, Shape, whole
from streamsor.sources.catalog import Entry
from streamsor.sources.source import Source, Traits
from streamsor.sources.sparse.checks import Names
from streamsor.sources.sparse.stored import StoredSparse
from streamsor.storage.buffers import Buffers

AXES = {"csr": 0, "csc": 1}  # the axis that numbers the lines
USUAL_NAMES = Names()
_SHOWN = 60  # characters of a faulty value


class LayoutError(Exception):
    """Why a sparse matrix cannot be read, as the end of a sentence about it."""

    @classmethod
    def damaged(cls, words: str) -> "LayoutError":
        return cls(
            f"is a damaged sparse matrix: {words}. Write it again, or restore it from a good copy."
        )

    @classmethod
    def unknown(cls, layout: str) -> "LayoutError":
        return cls(f"is a sparse matrix in the layout '{shown(layout)}'; write it as CSR")

    def entry(self) -> Entry:
        return Entry(description="sparse", problem=str(self))


@dataclass(frozen=True, kw_only=True)
class Member:
    """One of the arrays that make up a sparse matrix or describe it."""

    shape: Shape
    dtype: DType
    build: Callable[[], Source]  # of the stored numbers; called only if there are some
    read: Callable[[], Any]  # all the values, which may be text

    @classmethod
    def empty(cls, dtype: DType) -> "Member":
        return cls(
            shape=(0,),
            dtype=dtype,
            build=lambda: _Unread((0,), dtype),
            read=lambda: np.empty(0, dtype),
        )

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def nbytes(self) -> int:
        return self.size * self.dtype.itemsize

    def source(self) -> Source:
        if self.shape and self.size and self.dtype.kind in "biufc":
            return self.build()
        return _Unread(self.shape, self.dtype)


class _Unread(Source):
    """Stands for an array that no format's reader takes: it is empty, or will be refused."""

    def __init__(self, shape: Shape, dtype: DType):
        numeric = dtype if dtype.kind != "T" else np.dtype(object)  # NumPy's text has no byte order
        super().__init__("", shape, numeric, shape, Traits(unwritten=0))

    def read(self, box: Box, buffers: Buffers) -> Array:
        return np.zeros(self.shape, self.dtype)

    def stamp(self) -> str:
        return "empty"


def values_of(source: Source) -> Array:
    try:
        return source.read(whole(source.shape), Buffers()).astype(source.dtype, copy=False)
    finally:
        source.release()


def needed(name: str, member: Member | None) -> Member:
    if member is None:
        raise LayoutError.damaged(f"it has no array '{name}'")
    return member


def small_values(name: str, member: Member | None) -> Any:
    """The values of an array that should hold a word or a shape."""
    if (member := needed(name, member)).size > _SHOWN or member.dtype.itemsize > 4 * _SHOWN:
        raise LayoutError.damaged(f"'{name}' is far too long")
    return member.read()


def shown(value: Any) -> str:
    plain = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    return printable(plain)[:_SHOWN]


def shape_of(given: Any) -> Shape:
    """The two lengths in `given`. R and MATLAB may write whole numbers as floats."""
    if given is None:
        raise LayoutError.damaged("its shape is not given")
    lengths = given.ravel().tolist() if isinstance(given, np.ndarray) else given
    if not (isinstance(lengths, list | tuple) and all(map(_is_length, lengths)) and lengths):
        raise LayoutError.damaged(f"its shape is given as {shown(given)}")
    if len(lengths) != 2:
        raise LayoutError(
            f"is sparse, and its shape {shown(given)} is not that of a matrix; write it with two "
            "axes"
        )
    return tuple(map(int, lengths))


def _is_length(value: Any) -> bool:
    return (type(value) is int or (type(value) is float and value.is_integer())) and value >= 0


def evident_layout(shape: Shape, member: Callable[[str], Member | None], remedy: str) -> str:
    """The one layout that the length of `indptr` allows. `remedy` is for a square matrix."""
    length = needed("indptr", member("indptr")).size
    fitting = [layout for layout, axis in AXES.items() if shape[axis] + 1 == length]
    if not fitting:
        raise LayoutError.damaged(
            f"'indptr' has {length} values, which suits neither its {shape[0]} rows nor its "
            f"{shape[1]} columns"
        )
    if len(fitting) > 1:
        raise LayoutError(
            f"is a square sparse matrix, and nothing says whether it is CSR or CSC. {remedy}"
        )
    return fitting[0]


def subject_of(file: str, path: str) -> str:
    return f"'{printable(path)}' in {file}" if path else file


def sparse_entry(shape: Shape, dtype: DType, layout: str, build: Callable[[], Source]) -> Entry:
    return Entry(
        description=f"{format_shape(shape)} {dtype.name}, sparse {layout.upper()}",
        build=build,
        candidate=0 not in shape,
    )


def stored_entry(
    file: str,
    path: str,
    shape: Shape,
    layout: str,
    member: Callable[[str], Member | None],
    *,
    names: Names = USUAL_NAMES,
    spare: bool = False,
) -> Entry:
    """The entry for the matrix at `path` in `file`, whose `layout` is one of `AXES`."""
    data, indices, indptr = (
        needed(name, member(name)) for name in (names.data, names.indices, names.indptr)
    )

    def build() -> Source:
        return StoredSparse(
            file,
            shape,
            axis=AXES[layout],
            data=data.source(),
            indices=indices.source(),
            indptr=indptr.source(),
            subject=subject_of(file, path),
            names=names,
            spare=spare,
        )

    return sparse_entry(shape, data.dtype, layout, build)
