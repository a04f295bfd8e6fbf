"""Temporary files: where they go, and that they go away again."""

import os
import tempfile
import weakref
from collections.abc import Callable

import psutil

from streamsor.common.errors import InputError
from streamsor.engine.disk.writing import owned_name, remove, writing

_PREFIX = "streamsor-scratch-"


def default_parent() -> str:
    """The temporary folder, unless that is held in memory."""
    folder = tempfile.gettempdir()
    mounts = [m for m in psutil.disk_partitions(all=True) if m.mountpoint == folder]
    in_memory = any(mount.fstype == "tmpfs" for mount in mounts)
    if in_memory and "TMPDIR" not in os.environ and os.access("/var/tmp", os.W_OK):
        return "/var/tmp"
    return folder


class Scratch:
    """A private folder, made when first needed and removed when nothing refers to it.

    A checkpoint's folder is given as `root`. It is kept until `expire` is called.
    """

    def __init__(self, parent: str | None = None, *, root: str | None = None):
        if parent is not None and os.path.exists(parent) and not os.path.isdir(parent):
            raise InputError(f"the scratch folder {parent} is a file; give a folder")
        self._parent = parent
        self._root = root
        self._finalizer: Callable[[], object] | None = None

    @property
    def root(self) -> str:
        if self._root is None:
            parent = os.path.abspath(self._parent or default_parent())
            with writing(parent):
                os.makedirs(parent, exist_ok=True)
                self._root = owned_name(parent, _PREFIX)
                self.expire()
                os.mkdir(self._root, 0o700)
        return self._root

    def expire(self) -> None:
        """From now on the folder lasts only as long as this object."""
        if self._root is not None and self._finalizer is None:
            self._finalizer = weakref.finalize(self, _remove_own, self._root, os.getpid())

    def folder(self, name: str) -> str:
        path = os.path.join(self.root, name)
        with writing(path):
            os.makedirs(path, exist_ok=True)
        return path

    def keep_only(self, folders: set[str]) -> None:
        """Remove all but these folders, which then last as long as this object."""
        if self._root is None:
            return
        self.expire()
        if not folders:
            self.close()
            return
        for entry in os.scandir(self._root):
            if entry.path not in folders:
                remove(entry.path)

    def close(self) -> None:
        if self._finalizer is not None:
            self._finalizer()

    def __reduce__(self) -> tuple[type["Scratch"], tuple[()]]:
        return Scratch, ()  # a pickled copy, such as a worker's, must not remove the folder


def _remove_own(path: str, owner: int) -> None:
    if os.getpid() == owner:  # a forked child must leave its parent's folder alone
        remove(path)
