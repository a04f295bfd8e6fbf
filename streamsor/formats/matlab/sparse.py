"""Sparse variables. They are parsed here, since SciPy's loader builds on unchecked indices."""

import struct
import zlib
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace

import numpy as np

from streamsor.common.types import Array, DType, Shape
from streamsor.formats.matlab.elements import TAG_BYTES, Element, element_at
from streamsor.formats.objects.sparse import scipy_source
from streamsor.formats.sparse.arrays import sparse_entry, subject_of, values_of
from streamsor.formats.sparse.group import MATLAB_NAMES
from streamsor.formats.sparse.loaded import LoadedSparse
from streamsor.sources.catalog import Entry
from streamsor.sources.sliced import ArraySource
from streamsor.sources.source import Source
from streamsor.sources.sparse.checks import Checks
from streamsor.sources.sparse.source import SparseSource
from streamsor.sources.sparse.stored import StoredSparse
from streamsor.storage.location import Location, read_into

_ADVICE = "read whole (save with -v7.3 to stream it)"
# The types of the elements that hold numbers.
_DTYPES = dict(
    zip(
        (1, 2, 3, 4, 5, 6, 7, 9, 12, 13),
        map(np.dtype, ("i1", "u1", "i2", "u2", "i4", "u4", "f4", "f8", "i8", "u8")),
        strict=True,
    )
)


@dataclass(frozen=True, kw_only=True)
class Place:
    """Where the content of a version 5 variable is."""

    location: Location
    order: str  # of the bytes
    start: int
    stored: int  # its size in the file
    compressed: bool
    size: int  # once it is inflated

    def content(self) -> bytes | bytearray:
        stored = bytearray(self.stored)
        with self.location.open() as file:
            read_into(file, self.start, memoryview(stored))
        if not self.compressed:
            return stored
        stream = zlib.decompressobj()
        stream.decompress(stored, TAG_BYTES)
        del stored
        # The one byte more lets the stream reach its end, where its checksum is.
        content = stream.decompress(stream.unconsumed_tail, self.size + 1)
        if not stream.eof:
            raise zlib.error("its compressed bytes do not end where they should")
        return content


def version5_entry(place: Place, name: str, shape: Shape, dtype: DType, rows: Element) -> Entry:
    """`rows` is the element with the row of each entry. The other arrays follow it."""
    entries = rows.size // _DTYPES.get(rows.kind, np.dtype("u1")).itemsize
    subject = subject_of(str(place.location), name)
    checks = Checks(subject=subject, shape=shape, axis=1, names=MATLAB_NAMES)

    def build() -> Source:
        if place.location.size() < place.start + place.stored:
            raise checks.damaged("the file ends before it does")
        checks.check_shape()
        if shape[1] > place.size:
            raise checks.damaged(f"its {place.size} bytes cannot describe {shape[1]} columns")
        return LoadedSparse(
            place.location,
            checks,
            dtype,
            partial(_load_version5, place, rows, dtype),
            entries=entries,
            peak=2 * (place.stored + place.size) + entries * 3 * (dtype.itemsize + 4),
            layout=f"sparse CSC, {_ADVICE}",
        )

    return sparse_entry(shape, dtype, "csc", build)


def _load_version5(place: Place, rows: Element, dtype: DType, checks: Checks) -> SparseSource:
    def numbers(element: Element, kind: DType | None = None) -> Array:
        if (
            kind := _DTYPES.get(element.kind) if kind is None else kind
        ) is None or element.size % kind.itemsize:
            raise checks.damaged("one of its arrays does not hold numbers")
        return np.frombuffer(element.content(content), place.order + kind.str[1:])

    try:
        content = place.content()
        columns = element_at(content, rows.following, place.order)
        real = element_at(content, columns.following, place.order)
        indices, indptr = numbers(rows), numbers(columns)
        checks.check_array("jc", indptr.shape, indptr.dtype, whole=True)
        checks.check_line_count(len(indptr))
        used = max(int(indptr[-1]), 0)
        # MATLAB gives a logical value one byte, even where the tag says that it is a double.
        in_bytes = dtype.kind == "u" and real.size == used
        parts = [numbers(real, dtype if in_bytes else None)]
        if dtype.kind == "c":
            parts.append(numbers(element_at(content, real.following, place.order)))
    except (struct.error, zlib.error) as error:
        raise checks.damaged(f"it cannot be parsed ({error})") from error
    if len({len(part) for part in parts}) > 1:
        raise checks.damaged("its real and imaginary parts differ in length")
    # Either array may have room for more entries, and whole numbers are stored in a narrow type.
    data = (parts[0][:used] != 0 if dtype.kind == "u" else parts[0][:used]).astype(dtype)
    if dtype.kind == "c":
        data.imag = parts[1][:used]
    name = str(place.location)
    return StoredSparse(
        name,
        checks.shape,
        axis=1,
        data=ArraySource(data, name),
        indices=ArraySource(indices[:used], name),
        indptr=ArraySource(indptr, name),
        subject=checks.subject,
        names=checks.names,
    )


def version4_entry(location: Location, name: str, shape: Shape, table: Source) -> Entry:
    """`table` has the rows, the columns and the values as its rows, and ends with the shape."""
    dtype = np.dtype("c16" if table.shape[0] == 4 else "f8")
    entries = table.shape[1] - 1
    build = partial(
        LoadedSparse,
        location,
        Checks(subject=subject_of(str(location), name), shape=shape, axis=0, names=MATLAB_NAMES),
        dtype,
        partial(_load_version4, table, dtype),
        entries=entries,
        peak=entries * (64 + 4 * dtype.itemsize),
        layout=f"sparse COO, {_ADVICE}",
    )
    return sparse_entry(shape, dtype, "coo", build)


def _load_version4(table: Source, dtype: DType, checks: Checks) -> SparseSource:
    rows, columns, *parts = values_of(table)[:, :-1]
    coords = []
    for numbers, length, noun in zip((rows, columns), checks.shape, ("row", "column"), strict=True):
        if not (valid := (numbers >= 1) & (numbers <= length) & (numbers == numbers.round())).all():
            raise checks.damaged(
                f"it has an entry in {noun} {numbers[np.argmin(valid)]:g}, which is out of range "
                f"for its {length} {noun}s"
            )
        coords.append(numbers.astype(np.int32) - 1)
    data = parts[0].astype(dtype)
    if dtype.kind == "c":
        data.imag = parts[1]
    matrix = SimpleNamespace(format="coo", shape=checks.shape, data=data, coords=coords)
    return scipy_source(matrix, checks.subject)
