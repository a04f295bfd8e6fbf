"""Turns what a library raises about a file into one error that names the file and the cause."""

import errno
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager

from streamsor.common.errors import InputError, MissingFileError, StreamsorError
from streamsor.storage.codecs import WrongSizeError
from streamsor.storage.remote.file import noting_failures
from streamsor.storage.remote.retry import ServerError, causes

# The libraries raise the same few types for every cause, so the cause is read from their words.
_LOCKED = re.compile(r"unable to lock|already open for write|locking flag", re.IGNORECASE)
_UNSUPPORTED = re.compile(
    r"not (yet )?(supported|implemented|available|registered|installed)|unsupported|encrypted"
    r"|requires the|decoder not found|plugin|no (appropriate|conversion)",
    re.IGNORECASE,
)
_DAMAGE = re.compile(
    r"truncat|corrupt|checksum|\bcrc|(bad|wrong|invalid) [\w -]*signature|unexpected end"
    r"|\beof\b|end of file|addr overflow|filter returned failure|decompression|bad_data",
    re.IGNORECASE,
)
_SYSTEM_REMEDIES = {
    errno.EMFILE: "Close other files, or raise the limit with `ulimit -n`.",
    errno.ENFILE: "Close other files, or raise the system's limit.",
    errno.ENOMEM: "Give a --memory (memory= in Python) that this machine has free.",
    **dict.fromkeys(
        (errno.ELOOP, errno.ENAMETOOLONG, errno.ENOTDIR, errno.EISDIR), "Check the path."
    ),
    **dict.fromkeys(
        (errno.EIO, errno.ESTALE, errno.ETIMEDOUT, errno.ENOTCONN, errno.ENODEV),
        "Check the disk or the network file system that holds it.",
    ),
}


@contextmanager
def naming(name: str) -> Iterator[None]:
    """Turn any failure to read `name` inside this context into an error that names it.

    A failed request to a server is reported as such, even if a library has turned it into another
    error or has ignored it.
    """
    with noting_failures() as failures:
        try:
            yield
        except MemoryError:
            raise
        except Exception as error:
            failures.reads += [each for each in causes(error) if isinstance(each, ServerError)]
            if not failures.reads:
                if failures.refusals and isinstance(error, InputError):
                    raise InputError(f"{error}\n({failures.refusals.pop(0)})") from error
                if isinstance(error, StreamsorError):
                    raise
                raise _explained(error, name) from error
    if failures.reads:
        raise InputError(str(failures.reads[0]))


def _explained(error: Exception, name: str) -> InputError:
    if isinstance(error, FileNotFoundError):
        return MissingFileError(f"{error.filename or name} does not exist; check the path")
    if isinstance(error, PermissionError):
        return InputError(f"no permission to read {name}; check its owner and mode")
    words = (str(error) or type(error).__name__).rstrip(".")
    said = words.replace(name, "")  # a file may be called "corrupt.h5"
    number = error.errno if isinstance(error, OSError) else None
    if number in _SYSTEM_REMEDIES:
        remedy = _SYSTEM_REMEDIES[number]
    elif number in (errno.EAGAIN, errno.EBUSY) or _LOCKED.search(said):
        remedy = "It is locked or held open elsewhere; close it there, or work on a copy."
    elif isinstance(error, NotImplementedError | ImportError) or _UNSUPPORTED.search(said):
        remedy = (
            "It uses a feature that the installed libraries do not read. Upgrade them, or write "
            "it again as plain HDF5, Zarr or .npy."
        )
    elif _DAMAGE.search(said) or isinstance(
        error, EOFError | WrongSizeError | zipfile.BadZipFile | zlib.error
    ):
        remedy = "It is truncated or damaged; restore it from a good copy."
    else:
        remedy = (
            "See whether the program that wrote it can read it. If so, export it as plain HDF5, "
            "Zarr or .npy; if not, restore it from a good copy."
        )
    return InputError(f"cannot read {name}: {words}. {remedy}")
