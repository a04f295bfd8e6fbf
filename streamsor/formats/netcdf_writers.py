"""Flushes a file that netCDF4-python, perhaps under xarray, is writing in this same process."""

import gc
import os
import sys
from contextlib import suppress
from pathlib import PurePath

import psutil


def sync_writers(path: str) -> bool:
    """Make each open `netCDF4.Dataset` of `path` write out its buffers. False if there is none."""
    writer_type = getattr(sys.modules.get("netCDF4"), "Dataset", None)
    if writer_type is None or not _open_for_writing(path):
        return False
    found = False
    # The library keeps no list of its open files, so they are sought among all live objects.
    for writer in gc.get_objects():
        if issubclass(type(writer), writer_type):
            with suppress(RuntimeError, OSError, ValueError, AttributeError):
                if writer.isopen() and _is_named(path, writer.filepath()):
                    writer.sync()
                    found = True
    return found


def _is_named(path: str, name: str) -> bool:
    """Whether a writer that was opened as `name` writes `path`, and not a namesake elsewhere."""
    if os.path.exists(name) and os.path.samefile(name, path):
        return True
    if os.path.isabs(name) or _open_for_writing(name):
        return False
    # The working folder has changed since the writer was opened, so only the name's end is known.
    parts = tuple(part for part in PurePath(os.path.normpath(name)).parts if part != os.pardir)
    return PurePath(path).parts[-len(parts) :] == parts


def _open_for_writing(path: str) -> bool:
    """Whether this process may have `path` open for writing. True if that cannot be found out."""
    real = os.path.realpath(path)
    try:
        files = psutil.Process().open_files()
    except (psutil.Error, OSError):
        return True
    # Only Linux reports the mode. Elsewhere any open file counts.
    return any(file.path == real and getattr(file, "mode", None) != "r" for file in files)
