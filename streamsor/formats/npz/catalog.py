"""Lists the arrays of a .npz archive, each of which is a .npy file, stored or deflated."""

import math
import struct
import zipfile
import zlib
from functools import partial

from streamsor.common.errors import InputError
from streamsor.common.text import printable
from streamsor.formats import npy
from streamsor.formats.format import InputFile
from streamsor.formats.npz.deflated import deflated_source
from streamsor.formats.npz.inflater import Member
from streamsor.sources.catalog import SPARSE, Catalog, Entry
from streamsor.sources.source import Source
from streamsor.storage.location import Location, read_into

SUFFIX = ".npy"
# A member's local header ends with the sizes of its name and its extra field, which follow it.
_LOCAL_HEADER = struct.Struct("<26xHH")
_ENCRYPTED = 1  # a bit in a member's flags
# A sparse matrix is saved as "data" and "shape", and one of these sets of indices.
_SPARSE_INDICES = (
    {"indices", "indptr"},
    {"format", "row", "col"},
    {"format", "offsets"},
    {"coords", "format"},
    {"coords", "fill_value"},
)


def catalog(file: InputFile, archive: zipfile.ZipFile) -> Catalog:
    members = {
        info.filename.removesuffix(SUFFIX): info
        for info in archive.infolist()
        # The archiver of macOS adds a file of attributes for each member, under the same suffix.
        if info.filename.endswith(SUFFIX) and not info.filename.startswith("__MACOSX/")
    }
    if any(members.keys() >= {"data", "shape", *indices} for indices in _SPARSE_INDICES):
        raise InputError(f"{file.location} {SPARSE}.")
    if file.only in members:
        members = {file.only: members[file.only]}
    entries = {name: _entry(file.location, archive, info) for name, info in members.items()}
    return Catalog(name=str(file.location), format="NumPy archive", entries=entries)


def _entry(location: Location, archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> Entry:
    if info.flag_bits & _ENCRYPTED:
        return Entry(description="encrypted", problem="is encrypted; unpack the archive")
    if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        problem = "is compressed by another method than deflate; unpack the archive"
        return Entry(description="compressed", problem=problem)
    try:
        with archive.open(info) as opened:
            header = npy.read_header(opened)
    except (ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        return _damaged(printable(error).rstrip("."))
    entry = Entry.array(header.shape, header.dtype, partial(_source, location, info, header))
    if entry.problem:
        return entry
    if min(header.shape) < 0:
        return _damaged("its shape is negative")
    needed = header.nbytes + math.prod(header.shape) * header.dtype.itemsize
    stored = info.compress_type == zipfile.ZIP_STORED
    # Without this check, the rest of a short array would be taken from the next member.
    if (size := info.compress_size if stored else info.file_size) != needed:
        return _damaged(f"it has {size} bytes, and its header declares {needed}")
    return entry


def _damaged(how: str) -> Entry:
    problem = f"is truncated or damaged ({how}); restore the file from a good copy"
    return Entry(description="unreadable", problem=problem)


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
