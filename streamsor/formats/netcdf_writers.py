"""Files that netCDF4-python, perhaps under xarray, has open for writing in this process."""

import gc
import os
import sys
from contextlib import suppress
from pathlib import PurePath

import psutil


def sync_writers(path: str) -> bool:
    """Have such writers of `path` empty their buffers into it. False if there is none."""
    kind = getattr(sys.modules.get("netCDF4"), "Dataset", None)
    if kind is None or not _open_for_writing(path):
        return False
    found = False
    # The library keeps no list of its open files.
    for writer in gc.get_objects():
        if issubclass(type(writer), kind):
            with suppress(RuntimeError, OSError, ValueError, AttributeError):
                if writer.isopen() and _is_named(path, writer.filepath()):
                    writer.sync()
                    found = True
    return found


def _is_named(path: str, name: str) -> bool:
    """Whether the writer that was given `name` has `path`, and not a namesake in another folder."""
    if os.path.exists(name) and os.path.samefile(name, path):
        return True
    if os.path.isabs(name) or _open_for_writing(name):
        return False
    # The working folder has changed since the writer was opened, so only the name's end is known.
    parts = tuple(part for part in PurePath(os.path.normpath(name)).parts if part != os.pardir)
    return PurePath(path).parts[-len(parts) :] == parts


def _open_for_writing(path: str) -> bool:
    real = os.path.realpath(path)
    try:
        files = psutil.Process().open_files()
    except (psutil.Error, OSError):
        return True
    # Only Linux reports the mode.
    return any(file.path == real and getattr(file, "mode", None) != "r" for file in files)
