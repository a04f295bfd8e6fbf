"""Creating and removing files, with errors that name the file and the remedy."""

import errno
import glob
import os
import re
import shutil
import socket
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import BinaryIO

import psutil

from streamsor.common.errors import StorageError, StreamsorError
from streamsor.common.text import format_size

SCRATCH_REMEDY = "Free some space, or choose another folder with --scratch (scratch= in Python)."


@contextmanager
def writing(path: str, remedy: str = SCRATCH_REMEDY) -> Iterator[None]:
    """Name `path` in any failure to write it."""
    try:
        yield
    except StreamsorError:
        raise
    except OSError as error:
        if error.errno == errno.ENOENT:
            remedy = "Its folder must exist and, on a cluster, be shared by every worker."
        elif error.errno in (errno.EACCES, errno.EROFS, errno.ENOTDIR):
            remedy = "Choose a folder that can be written."
        raise StorageError(f"cannot write {path}: {error.strerror or error}. {remedy}") from error


def require_space(folder: str, nbytes: int, purpose: str, remedy: str = SCRATCH_REMEDY) -> None:
    if (free := shutil.disk_usage(folder).free) < nbytes:
        raise StorageError(
            f"{purpose} needs {format_size(nbytes)} of disk space, but {folder} has only "
            f"{format_size(free)} free. {remedy}"
        )


def _host() -> str:
    """A name for the place in which process numbers are unique."""
    # Containers may share a host name and a disk, but not their process numbers.
    space = 0
    with suppress(OSError):
        space = os.stat("/proc/self/ns/pid").st_ino
    return re.sub(r"\W", "_", f"{socket.gethostname()[:32]}_{space:x}")


def owned_name(folder: str, prefix: str) -> str:
    """A new path in `folder`, whose name records this host and this process.

    Earlier paths with the same prefix are removed if their process is gone, because a process that
    is killed cannot clean up after itself.
    """
    start = os.path.join(folder, f"{prefix}{_host()}-")
    for path in glob.glob(glob.escape(start) + "*"):
        owner = re.fullmatch(r"(\d+)-[0-9a-f]{8}", path[len(start) :])
        if owner and not psutil.pid_exists(int(owner[1])):
            remove(path)
    return f"{start}{os.getpid()}-{uuid.uuid4().hex[:8]}"


def remove(path: str) -> None:
    if os.path.isdir(path) and not os.path.islink(path):
        shutil.rmtree(path, ignore_errors=True)
    else:
        with suppress(OSError):
            os.unlink(path)


def sync(file: BinaryIO) -> None:
    file.flush()
    os.fsync(file.fileno())
