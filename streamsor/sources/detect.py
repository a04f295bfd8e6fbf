"""Tells a file's format by its content, and opens it."""

import os
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from streamsor._errors import InputError, MissingFileError, StreamsorError
from streamsor.sources import images, matlab, netcdf3, npy, tiff, video
from streamsor.sources.arraylike import object_source
from streamsor.sources.base import Source
from streamsor.sources.catalog import SPARSE, Catalog
from streamsor.sources.location import Location
from streamsor.sources.zarr_store import METADATA, RemoteStore, Store, ZipStore

_HDF5 = b"\x89HDF\r\n\x1a\n"
_SAVE = "Load it in Python and pass the array, or save that as .npy, HDF5 or Zarr."
_OTHERS: dict[bytes | tuple[bytes, ...], str] = {
    b"%%MatrixMarket matrix coordinate": f"{SPARSE}.",
    b"CDF\x05": "is NetCDF's CDF-5 variant. Convert it with `nccopy -k nc4`.",
    b"\x0e\x03\x13\x01": "is HDF4. Convert it with `h4toh5`.",
    (b"\x1f\x8b", b"BZh", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd"): "is a compressed archive. Unpack it.",
    b"PAR1": f"is a Parquet table. {_SAVE}",
    b"SIMPLE  =": f"is a FITS file. {_SAVE}",
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): f"is a Python pickle. {_SAVE}",
    b"version https://git-lfs": "is a Git LFS pointer, not the data. Run `git lfs pull`.",
    (*images.IMAGE_MAGIC, b"P5\n", b"P6\n"): "is a single image. Pass the folder of frames.",
}


@contextmanager
def naming(name: str) -> Iterator[None]:
    """Report whatever a library raises about a file as one error that names the file."""
    try:
        yield
    except (StreamsorError, MemoryError):
        raise
    except FileNotFoundError as error:
        missing = error.filename or name
        raise MissingFileError(f"{missing} does not exist; check the path") from error
    except PermissionError as error:
        raise InputError(f"no permission to read {name}; check its owner and mode") from error
    except Exception as error:
        raise InputError(
            f"cannot read {name}: {error or type(error).__name__}. "
            "If it is truncated or damaged, restore it from a good copy."
        ) from error


def open_source(
    data: Any, dataset: str | None = None, storage_options: Mapping[str, Any] | None = None
) -> Source:
    if not isinstance(data, str | os.PathLike):
        if dataset is not None:
            raise InputError("dataset= picks an array inside a file; pass the file's path with it")
        return object_source(data)
    location = Location.of(data, storage_options)
    with naming(str(location)):
        source = list_arrays(location, dataset).choose(dataset)
    source.files = tuple(dict.fromkeys((*location.files, *source.files)))
    source.name = str(location)
    return source


def list_arrays(location: Location, only: str | None = None) -> Catalog:
    """The file's arrays; with `only`, possibly just that one."""
    with naming(str(location)):
        if location.remote:
            system, path = location.filesystem()
            keys = [] if "?" in path else [f"{path.rstrip('/')}/{name}" for name in METADATA]
            if any(map(system.exists, keys)):
                return _zarr(RemoteStore(location), only)
            system.info(path)
        elif os.path.isdir(location.path):
            if any(os.path.exists(location.child(name).path) for name in METADATA):
                return _zarr(Store(location), only)
            return images.catalog(location)
        elif os.path.exists(location.path) and not os.path.isfile(location.path):
            raise InputError(f"{location} is a pipe or a device; save its data to a file first")
        return _file(location.seekable(), only)


def _zarr(store: Store, only: str | None) -> Catalog:
    from streamsor.sources import zarr_catalog

    return zarr_catalog.catalog(store, only)


def _file(location: Location, only: str | None) -> Catalog:
    with location.open(buffered=True) as file:
        head = file.read(4096)
        hdf5 = _has_hdf5_signature(file)
    if hdf5:
        from streamsor.sources import hdf5_catalog

        return hdf5_catalog.catalog(location, only, is_matlab=head.startswith(b"MATLAB"))
    if head.startswith(b"\x93NUMPY"):
        return npy.catalog(location)
    if head[124:128] in (b"\0\x01IM", b"\x01\0MI"):
        return matlab.catalog(location)
    if head.startswith((b"CDF\x01", b"CDF\x02")):
        return netcdf3.catalog(location)
    if head.startswith(images.TIFF_MAGIC):
        return tiff.catalog(location)
    if head.startswith(b"PK"):
        with location.open(buffered=True) as file, zipfile.ZipFile(file) as archive:
            names = archive.namelist()
        if any(name.rpartition("/")[2] in METADATA for name in names):
            return _zarr(ZipStore(location), only)
        raise InputError(f"{location} {_describe_zip(names)}")
    if video.is_video(head) and (head.startswith(b"YUV4M") or not _is_text(head)):
        return video.catalog(location)
    raise InputError(f"{location} {_describe(head)}")


def _has_hdf5_signature(file: Any) -> bool:
    """It stands at byte 0, or after a user block of 512 bytes times a power of two."""
    offset, size = 0, file.seek(0, os.SEEK_END)
    while offset < min(size, 2**24):
        file.seek(offset)
        if file.read(len(_HDF5)) == _HDF5:
            return True
        offset = max(512, 2 * offset)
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
            return description
    if _is_text(head):
        return f"is text (a table such as CSV, perhaps), which cannot be read in blocks. {_SAVE}"
    return (
        "is in no format that streamsor reads (HDF5, Zarr, .npy, MATLAB, NetCDF, TIFF, a folder "
        "of images, video). For raw binary data, pass a numpy.memmap from Python."
    )
