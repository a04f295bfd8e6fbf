"""The header of a classic NetCDF file: CDF-1, CDF-2 (64-bit offsets) or CDF-5 (64-bit data).

SciPy's reader is not used. It sets a file's attributes on its own objects, where a name such as
`mode` or `data` breaks it, and it insists on padding that the format lets a writer leave out.
"""

import math
import os
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np

from streamsor.common.errors import InputError
from streamsor.common.types import DType, Shape

# The dtypes of the type codes 1 to 11.
_TYPES = ("i1", "S1", ">i2", ">i4", ">f4", ">f8", "u1", ">u2", ">u4", ">i8", ">u8")
# The tags that start the header's three kinds of list.
_DIMENSIONS = 10
_VARIABLES = 11
_ATTRIBUTES = 12
_WORD = 4  # everything in the file is padded to a multiple of this many bytes
_LONGEST_TEXT = 2**16  # a longer attribute is skipped, as it can say nothing about the values
_MOST_AXES = 1024  # the NetCDF library's own limit


@dataclass(kw_only=True)
class Variable:
    name: str
    dimensions: tuple[str, ...]
    attributes: dict[str, Any]
    dtype: DType
    shape: Shape
    offset: int
    is_record: bool  # its first dimension is the unlimited one, whose entries are called records
    record_bytes: int = 0  # from one record to the next; all record variables are interleaved

    @property
    def slab_bytes(self) -> int:
        """The variable's size without padding, or for a record variable its size in one record."""
        return math.prod(self.shape[self.is_record :]) * self.dtype.itemsize

    @property
    def end(self) -> int:
        """The offset just past the variable's last value, or 0 if it has none."""
        if 0 in self.shape:
            return 0
        earlier = self.shape[0] - 1 if self.is_record else 0
        return self.offset + earlier * self.record_bytes + self.slab_bytes


def read_variables(file: BinaryIO, name: str) -> list[Variable]:
    """The file's variables. A file that is too short for them is refused."""
    header = _Header(file, name)
    records = header.count()
    dimensions = [(header.name(), header.count()) for _ in header.entries(_DIMENSIONS)]
    header.attributes()
    variables = [header.variable(dimensions) for _ in header.entries(_VARIABLES)]
    if interleaved := [variable for variable in variables if variable.is_record]:
        sizes = [variable.slab_bytes for variable in interleaved]
        # The format pads each variable's part of a record, unless there is only one such variable.
        step = sizes[0] if len(sizes) == 1 else sum(map(_padded, sizes))
        # A streaming writer sets every bit of the count, and the file's size then gives it.
        if records == 256**header.count_bytes - 1:
            present = header.size - min(variable.offset for variable in interleaved)
            # A remainder that is more than padding counts as a record, so that a file which ends
            # inside one is refused below.
            records = max(0, present // step + (present % step >= _WORD))
        for variable in interleaved:
            variable.shape = (records, *variable.shape[1:])
            variable.record_bytes = step
    header.need(max((variable.end for variable in variables), default=0))
    return variables


def _padded(nbytes: int) -> int:
    return nbytes + -nbytes % _WORD


class _Header:
    """Reads the header's fields in order. Each method that returns a field moves past it."""

    def __init__(self, file: BinaryIO, name: str):
        self.file = file
        self.filename = name
        self.size = file.seek(0, os.SEEK_END)
        file.seek(0)
        version = self.take(_WORD)[3]
        self.count_bytes = 8 if version == 5 else 4
        self.offset_bytes = 4 if version == 1 else 8

    def need(self, end: int) -> None:
        if end > self.size:
            raise InputError(
                f"{self.filename} is truncated: it has {self.size} bytes, and its header calls "
                f"for at least {end}. Copy or write it again."
            )

    def check(self, sound: bool, what: str) -> None:
        if not sound:
            raise InputError(
                f"the NetCDF header of {self.filename} is damaged: it has {what} before byte "
                f"{self.file.tell()}. Restore the file from a good copy."
            )

    def take(self, nbytes: int) -> bytes:
        self.need(self.file.tell() + _padded(nbytes))
        return self.file.read(_padded(nbytes))[:nbytes]

    def number(self, nbytes: int = _WORD) -> int:
        return int.from_bytes(self.take(nbytes), "big")

    def count(self) -> int:
        return self.number(self.count_bytes)

    def name(self) -> str:
        length = self.count()
        self.check(0 < length <= _LONGEST_TEXT, "a name of an impossible length")
        name = self.take(length).rstrip(b"\0")
        try:
            return name.decode()
        except UnicodeDecodeError:  # SciPy writes names in Latin-1
            return name.decode("latin-1")

    def entries(self, wanted: int) -> range:
        """Read the start of a list with the tag `wanted`, and count off its entries."""
        tag = self.number()
        length = self.count()
        self.check(tag == wanted or length == 0, "a list of an unknown kind")
        return range(length)

    def dtype(self) -> DType:
        code = self.number()
        self.check(0 < code <= len(_TYPES), "an unknown type")
        return np.dtype(_TYPES[code - 1])

    def attributes(self) -> dict[str, Any]:
        found = {}
        for _ in self.entries(_ATTRIBUTES):
            name = self.name()
            dtype = self.dtype()
            nbytes = self.count() * dtype.itemsize
            if nbytes > _LONGEST_TEXT:
                self.need(end := self.file.tell() + _padded(nbytes))
                self.file.seek(end)
                continue
            data = self.take(nbytes)
            found[name] = data.rstrip(b"\0") if dtype.kind == "S" else np.frombuffer(data, dtype)
        return found

    def variable(self, dimensions: list[tuple[str, int]]) -> Variable:
        """The next variable. The unlimited dimension has length 0 in `dimensions`, and so here."""
        name = self.name()
        ndim = self.count()
        self.check(ndim <= _MOST_AXES, "a variable with too many axes")
        numbers = [self.count() for _ in range(ndim)]
        self.check(all(number < len(dimensions) for number in numbers), "an unknown dimension")
        shape = tuple(dimensions[number][1] for number in numbers)
        self.check(0 not in shape[1:], "an unlimited dimension that is not the first")
        attributes = self.attributes()
        dtype = self.dtype()
        self.count()  # the variable's size is skipped, since this field may not hold over 4 GiB
        return Variable(
            name=name,
            dimensions=tuple(dimensions[number][0] for number in numbers),
            attributes=attributes,
            dtype=dtype,
            shape=shape,
            offset=self.number(self.offset_bytes),
            is_record=shape[:1] == (0,),
        )
