"""Lists the arrays of a .npz archive, each of which is a .npy file, stored or deflated."""

import math
import struct
import zipfile
import zlib
from functools import partial

import numpy as np

from streamsor.common.text import printable
from streamsor.formats import npy
from streamsor.formats.format import InputFile
from streamsor.formats.npz import sparse
from streamsor.formats.npz.deflated import deflated_source
from streamsor.formats.npz.inflater import Member
from streamsor.formats.sparse import arrays
from streamsor.sources.catalog import Catalog, Entry
from streamsor.sources.source import Source
from streamsor.storage.location import Location, read_into

SUFFIX = ".npy"
# A member's local header ends with the sizes of its name and its extra field, which follow it.
_LOCAL_HEADER = struct.Struct("<26xHH")
_ENCRYPTED = 1  # a bit in a member's flags


def catalog(file: InputFile, archive: zipfile.ZipFile) -> Catalog:
    members = {
        info.filename.removesuffix(SUFFIX): info
        for info in archive.infolist()
        # The archiver of macOS adds a file of attributes for each member, under the same suffix.
        if info.filename.endswith(SUFFIX) and not info.filename.startswith("__MACOSX/")
    }
    location = file.location
    result = Catalog(name=str(location), format="NumPy archive")
    part = partial(_sparse_part, location, archive, members)
    if sparse.is_sparse(members, part):
        result.format, result.default = "SciPy sparse archive", ""
        result.entries[""] = sparse.entry(location, part)
        members = {name: info for name, info in members.items() if name not in sparse.PARTS}
    if file.only in members:
        members = {file.only: members[file.only]}
    result.entries |= {name: _entry(location, archive, info) for name, info in members.items()}
    return result


class _UnreadableError(Exception):
    def __init__(self, description: str, problem: str):
        self.entry = Entry(description=description, problem=problem)


def _damaged(how: str) -> _UnreadableError:
    problem = f"is truncated or damaged ({how}); restore the file from a good copy"
    return _UnreadableError("unreadable", problem)


def _entry(location: Location, archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> Entry:
    try:
        header = _header(archive, info)
        entry = Entry.array(header.shape, header.dtype, partial(_source, location, info, header))
        if not entry.problem:
            _check_size(info, header)
    except _UnreadableError as error:
        return error.entry
    return entry


def _sparse_part(
    location: Location, archive: zipfile.ZipFile, members: dict[str, zipfile.ZipInfo], name: str
) -> arrays.Member | None:
    if (info := members.get(name)) is None:
        return None
    try:
        header = _header(archive, info)
        if header.dtype.hasobject:
            raise arrays.LayoutError.damaged(f"'{name}' holds objects, which are never unpickled")
        _check_size(info, header)
    except _UnreadableError as error:
        raise arrays.LayoutError(
            f"is a sparse matrix whose '{name}' {error.entry.problem}"
        ) from None
    return arrays.Member(
        shape=header.shape,
        dtype=header.dtype,
        build=partial(_source, location, info, header),
        read=lambda: np.frombuffer(archive.read(info)[header.nbytes :], header.dtype),
    )


def _header(archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> npy.Header:
    if info.flag_bits & _ENCRYPTED:
        raise _UnreadableError("encrypted", "is encrypted; unpack the archive")
    if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        problem = "is compressed by another method than deflate; unpack the archive"
        raise _UnreadableError("compressed", problem)
    try:
        with archive.open(info) as opened:
            return npy.read_header(opened)
    except (ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise _damaged(printable(error).rstrip(".")) from None


def _check_size(info: zipfile.ZipInfo, header: npy.Header) -> None:
    if min(header.shape, default=0) < 0:
        raise _damaged("its shape is negative")
    needed = header.nbytes + math.prod(header.shape) * header.dtype.itemsize
    stored = info.compress_type == zipfile.ZIP_STORED
    # Without this check, the rest of a short array would be taken from the next member.
    if (size := info.compress_size if stored else info.file_size) != needed:
        raise _damaged(f"it has {size} bytes, and its header declares {needed}")


def _source(location: Location, info: zipfile.ZipInfo, header: npy.Header) -> Source:
    local = bytearray(_LOCAL_HEADER.size)
    with location.open() as file:
        read_into(file, info.header_offset, memoryview(local))
    start = info.header_offset + len(local) + sum(_LOCAL_HEADER.unpack(local))
    if info.compress_type == zipfile.ZIP_STORED:
        return npy.raw_source(location, header, start)
    member = Member(
        location=location,
        name=info.filename.removesuffix(SUFFIX),
        start=start,
        stop=start + info.compress_size,
        nbytes=info.file_size,
        crc=info.CRC,
    )
    return deflated_source(member, header)
