"""Files that netCDF4-python, perhaps under xarray, has open for writing in this process."""

import gc
import os
import sys
from contextlib import suppress

import psutil


def sync_writers(path: str) -> bool:
    """Have such writers of `path` empty their buffers into it. False if there is none."""
    kind = getattr(sys.modules.get("netCDF4"), "Dataset", None)
    if kind is None or not _open_for_writing(path):
        return False
    found = False
    # The library keeps no list of its open files. Their names may be relative to another folder.
    for writer in gc.get_objects():
        if issubclass(type(writer), kind):
            with suppress(RuntimeError, OSError, ValueError, AttributeError):
                if writer.isopen() and _is_named(path, writer.filepath()):
                    writer.sync()
                    found = True
    return found


def _is_named(path: str, name: str) -> bool:
    return os.path.basename(name) == os.path.basename(path) or os.path.samefile(name, path)


def _open_for_writing(path: str) -> bool:
    real = os.path.realpath(path)
    try:
        files = psutil.Process().open_files()
    except (psutil.Error, OSError):
        return True
    # Only Linux reports the mode.
    return any(file.path == real and getattr(file, "mode", None) != "r" for file in files)
