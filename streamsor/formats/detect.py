"""Tells a file's format by its content, and opens it."""

import os
import re
import zipfile
from collections.abc import Mapping
from contextlib import closing, suppress
from dataclasses import replace
from importlib.util import find_spec
from typing import Any

from streamsor.common.errors import InputError, missing_extra
from streamsor.formats import matlab, npy
from streamsor.formats.images import folder as images
from streamsor.formats.images.signatures import TIFF_MAGIC
from streamsor.formats.netcdf3 import catalog as netcdf3
from streamsor.formats.objects.choose import object_source
from streamsor.formats.tiff import catalog as tiff
from streamsor.formats.video import catalog as video
from streamsor.formats.zarr.store import METADATA, RemoteStore, Store, ZipStore
from streamsor.formats.zarr.tree import Tree
from streamsor.sources.catalog import SPARSE, Catalog
from streamsor.sources.source import Source
from streamsor.storage.faults import naming
from streamsor.storage.location import Location
from streamsor.storage.remote.file import page_error
from streamsor.storage.remote.retry import ServerError
from streamsor.storage.remote.web import Reply, is_page

_HEAD_BYTES = 4096
_ROOT_KEY = re.compile(r"/(zarr\.json|\.zarray|\.zgroup)(?=: )")
_HDF5 = b"\x89HDF\r\n\x1a\n"
_HDF5_OFFSETS = (0, *(2**power for power in range(9, 24)))
_NPY, _NETCDF3 = b"\x93NUMPY", (b"CDF\x01", b"CDF\x02", b"CDF\x05")
_SAVE = "Load it in Python and pass the array, or save that as .npy, HDF5 or Zarr."
_PICKLE = (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")
_OTHERS: dict[bytes | tuple[bytes, ...], str] = {
    b"%%MatrixMarket matrix coordinate": f"{SPARSE}.",
    b"\x0e\x03\x13\x01": "is HDF4. Convert it with `h4toh5`.",
    (b"\x1f\x8b", b"BZh", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd"): "is a compressed archive. Unpack it.",
    b"PAR1": f"is a Parquet table. {_SAVE}",
    b"SIMPLE  =": f"is a FITS file. {_SAVE}",
    _PICKLE: f"is a Python pickle. {_SAVE}",
    b"version https://git-lfs": "is a Git LFS pointer, not the data. Run `git lfs pull`.",
    images.IMAGE_MAGIC: "is a single image. Pass the folder of frames.",
}


def open_source(
    data: Any, dataset: str | None = None, storage_options: Mapping[str, Any] | None = None
) -> Source:
    if not isinstance(data, str | os.PathLike):
        if dataset is not None:
            raise InputError("dataset= picks an array inside a file; pass the file's path with it")
        if storage_options is not None and storage_options != {}:
            raise InputError("storage_options= is for a URL; leave it out for an array in memory")
        return object_source(data)
    location = Location.of(data, storage_options)
    with naming(str(location)):
        source = list_arrays(location, dataset).choose(dataset)
    source.traits.files = tuple(dict.fromkeys((*location.files, *source.traits.files)))
    source.name = str(location)
    return source


def list_arrays(location: Location, only: str | None = None) -> Catalog:
    """The file's arrays; with `only`, possibly just that one."""
    with naming(str(location)):
        if location.remote:
            return _remote(location, only)
        if os.path.isdir(location.path):
            if any(os.path.exists(location.child(name).path) for name in METADATA):
                return _zarr(Tree(Store(location)), only)
            return images.catalog(location)
        if os.path.exists(location.path) and not os.path.isfile(location.path):
            raise InputError(f"{location} is a pipe or a device; save its data to a file first")
        return _file(location, only)


def _zarr(tree: Tree, only: str | None) -> Catalog:
    from streamsor.formats.zarr import catalog as zarr_catalog

    return zarr_catalog.catalog(tree, only)


def _remote(location: Location, only: str | None) -> Catalog:
    """A server does not say whether a URL is a file or a folder, so both are tried."""
    start = None
    if not str(location).endswith(("/", ".zarr")):
        with suppress(ServerError, FileNotFoundError), closing(location.server()) as server:
            start = server.get(span=(0, _HEAD_BYTES), once=True)
    if start and _is_data(start):
        known = replace(location, length=start.length) if start.ranged else location
        return _file(known.seekable(), only, start.data)
    tree = failure = None
    try:
        tree = Tree(RemoteStore(location))
    except ServerError as error:
        # The URL may be a file's, for which the name of a Zarr key would only mislead.
        failure = ServerError(_ROOT_KEY.sub("", str(error), count=1))
        failure.refused = error.refused
    if tree and tree.root:
        return _zarr(tree, only)
    try:
        with closing(location.server()) as server:
            lasting = failure is not None and not failure.refused
            start = server.get(span=(0, _HEAD_BYTES), once=lasting)
    except (ServerError, FileNotFoundError) as error:
        # A folder's own URL may well be absent or refused, so its metadata's failure says more.
        raise failure or error from None
    if failure and not _is_data(start):
        raise failure
    if start.page or is_page(start.data):
        raise page_error(str(location))
    return _file(location.seekable(), only)


def _is_data(start: Reply) -> bool:
    """Whether a reply is the start of a binary file, and not of a folder's listing."""
    return not (start.page or _is_text(start.data)) or start.data.startswith(b"YUV4M")


def _file(location: Location, only: str | None, head: bytes | None = None) -> Catalog:
    if head is None:
        with location.open(buffered=True) as file:
            head = file.read(_HEAD_BYTES)
    if _is_hdf5(location, head):
        from streamsor.formats.hdf5 import catalog as hdf5_catalog

        return hdf5_catalog.catalog(location, only, is_matlab=head.startswith(b"MATLAB"))
    if _is_pickled_sparse(head):
        raise InputError(f"{location} {SPARSE}.")
    if head.startswith(_NPY):
        return npy.catalog(location)
    if head[124:128] in (b"\0\x01IM", b"\x01\0MI"):
        return matlab.catalog(location)
    if head.startswith(_NETCDF3):
        return netcdf3.catalog(location)
    if head.startswith(TIFF_MAGIC):
        return tiff.catalog(location)
    if head.startswith(b"PK"):
        with location.open(buffered=True) as file, zipfile.ZipFile(file) as archive:
            names = archive.namelist()
        if any(name.rpartition("/")[2] in METADATA for name in names):
            return _zarr(Tree(ZipStore(location)), only)
        raise InputError(f"{location} {_describe_zip(names)}")
    if _may_be_video(head) and video.recognises(location, head):
        return video.catalog(location)
    raise InputError(f"{location} {_describe(head)}")


def _is_pickled_sparse(head: bytes) -> bool:
    """`numpy.save` of a sparse matrix pickles it inside an array of objects."""
    pickled = head.startswith(_PICKLE) or (head.startswith(_NPY) and b"'|O'" in head[:64])
    return pickled and b"scipy.sparse" in head


def _may_be_video(head: bytes) -> bool:
    """FFmpeg finds frames in much that is known to be something else."""
    if head.startswith((b"YUV4M", *images.IMAGE_MAGIC)):
        return True
    return not (_is_text(head) or any(map(head.startswith, _OTHERS)))


def _is_hdf5(location: Location, head: bytes) -> bool:
    """The signature stands at byte 0, or after a user block of 512 bytes times a power of two."""
    if any(head.startswith(_HDF5, offset) for offset in _HDF5_OFFSETS):
        return True
    # The search costs megabytes at a URL, which a file with another array's signature is spared.
    if location.remote and head.startswith((_NPY, *_NETCDF3, *TIFF_MAGIC)):
        return False
    with location.open(buffered=True) as file:
        for offset in _HDF5_OFFSETS:
            file.seek(offset)
            if file.read(len(_HDF5)) == _HDF5:
                return True
    return False


def _is_text(head: bytes) -> bool:
    if head.startswith((b"\xff\xfe", b"\xfe\xff")):
        return True
    for blank, letters in ((head[::2], head[1::2]), (head[1::2], head[::2])):
        if not any(blank):  # UTF-16 without its mark
            head = letters
    return not any(byte < 9 or 13 < byte < 26 for byte in head)


def _describe_zip(names: list[str]) -> str:
    if "format.npy" in names:
        return f"{SPARSE}."
    if any(name.endswith(".npy") for name in names):
        return "is a NumPy .npz archive. Unzip it and pass one of its .npy files."
    if "[Content_Types].xml" in names or "content.xml" in names:
        return f"is a spreadsheet or an office document. {_SAVE}"
    return "is a zip archive with no Zarr store in it. Unpack it."


def _describe(head: bytes) -> str:
    if not head:
        return "is empty. Copy or write it again."
    for magic, description in _OTHERS.items():
        if head.startswith(magic):
            animated = head.startswith((b"\x89PNG", b"RIFF", b"GIF8"))
            return description + (_video_hint("an animation") if animated else "")
    if _is_text(head):
        return f"is text (a table such as CSV, perhaps), which cannot be read in blocks. {_SAVE}"
    return (
        "is in no format that streamsor reads (HDF5, Zarr, .npy, MATLAB, NetCDF, TIFF, a folder "
        "of images, video). For raw binary data, pass a numpy.memmap from Python."
    ) + _video_hint("a video")


def _video_hint(kind: str) -> str:
    if find_spec("av"):
        return ""
    return f" If it is {kind}: {missing_extra('video', 'reading it')}"
