"""Opens an HDF5 file, whoever else has it open, and reads attributes that may be unreadable."""

import errno
import os
from typing import Any

import h5py

from streamsor.common.errors import InputError
from streamsor.formats.netcdf_writers import sync_writers
from streamsor.storage.location import Location

# What h5py raises for an object, a type or a link that it cannot make sense of.
UNREADABLE = (KeyError, OSError, RuntimeError, TypeError, ValueError)
# HDF5 shares one handle among all who open a file in a process, and they must agree on this.
LOCKINGS = (None, False, True, "best-effort")
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)


def open_file(location: Location, locking: bool | str | None = None) -> h5py.File:
    """The file for reading."""
    if location.remote:
        return h5py.File(location.open(buffered=True), "r")
    if sync_writers(location.path):  # they have their own copy of HDF5, whose lock keeps ours out
        locking = False
    lockings = [locking, *(other for other in LOCKINGS if other != locking)]
    swmr = False
    while True:
        try:
            file = h5py.File(location.path, "r", locking=lockings[0], swmr=swmr)
        except OSError as error:
            if "SWMR" in str(error) and "not the same" in str(error) and not swmr:
                swmr = True
            elif (error.errno in _NO_LOCKS or _locking_differs(error)) and len(lockings) > 1:
                del lockings[0]
            elif error.errno == errno.EAGAIN or "already open for write" in str(error):
                raise InputError(
                    f"{location} is locked by a program that is writing it. Wait for that to "
                    "close the file; if it crashed, `h5clear -s` removes the mark."
                ) from error
            else:
                raise
        else:
            return file


def flags_differ(error: OSError) -> bool:
    """Whether HDF5 refused a file because this process has it open in another way."""
    others = ("already open for read-only", "not the same for file that is already open")
    return _locking_differs(error) or any(words in str(error) for words in others)


def _locking_differs(error: OSError) -> bool:
    return "locking" in str(error) and "don't match" in str(error)


def is_writable(file: h5py.File) -> bool:
    """Whether the handle is shared with a writer in this process."""
    return bool(file.id.get_intent() & h5py.h5f.ACC_RDWR)


def flush_pending(dataset: h5py.Dataset) -> None:
    """Put on disk what a writer in this process has written, which our own readers would miss."""
    if is_writable(dataset.file):
        dataset.flush()
        dataset.file.flush()


def is_found_by_name(dataset: h5py.Dataset) -> bool:
    """Whether the names of an open dataset and of its file still lead to it."""
    file = dataset.file
    try:
        named = os.stat(file.filename)
        # On Windows the handle is not one of Python's, and an open file cannot be replaced.
        same_file = os.name == "nt" or os.path.samestat(os.fstat(file.id.get_vfd_handle()), named)
        return same_file and file[dataset.name] == dataset
    except UNREADABLE:
        return False


def attribute(node: h5py.HLObject | None, name: str) -> Any:
    """The attribute's value, or None if it is absent, empty or unreadable."""
    try:
        value = node.attrs[name] if node is not None and name in node.attrs else None
    except UNREADABLE:
        return None
    return None if isinstance(value, h5py.Empty) else value


def has_attribute(node: h5py.HLObject, name: str) -> bool:
    try:
        return name in node.attrs
    except UNREADABLE:
        return False
