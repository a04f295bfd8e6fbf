"""The objects of an HDF5 file and their attributes, reached by following one link at a time.

Links are followed here, and never by HDF5. For a file at a URL, HDF5 would look for the target of
an external link in the same Python file object, which is the wrong file. For a local file, it
would open the target with the flags of the linking file, which fails if it is open with others.
"""

import os
import re
from collections.abc import Container
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import h5py

from streamsor.common.errors import InputError
from streamsor.common.text import printable
from streamsor.formats.hdf5.file import UNREADABLE, open_to_list
from streamsor.storage.location import Location

MAX_DEPTH = 16  # the longest chain of links that is followed, which is HDF5's own limit

Name = str | bytes  # h5py gives bytes for a name that is not UTF-8


class BrokenLinkError(InputError):
    """A link whose target cannot be opened."""

    def __init__(self, target: str, remedy: str = "Restore it, or choose another array"):
        super().__init__(target, remedy)
        self.target = target
        self.remedy = remedy

    def __str__(self) -> str:
        return f"links to {self.target}, which cannot be opened. {self.remedy}."


@dataclass(frozen=True)
class Node:
    """A group, dataset or named type, together with the way in which it was reached."""

    item: h5py.HLObject
    location: Location  # of the file that holds the item
    # The files opened so far, by path. All nodes from one root share this, so none opens twice.
    files: dict[str, tuple[h5py.File, Location]] = field(repr=False)
    # The group that the item was reached from, and its name there. If that name is a soft or
    # external link, these differ from `item.parent` and `item.name`.
    parent: "Node | None" = None
    name: Name = ""

    @classmethod
    def root(cls, location: Location, *, again: bool = False) -> "Node":
        file = open_to_list(location, again=again)
        return cls(item=file, location=location, files={location.path: (file, location)})

    def names(self) -> list[Name]:
        return list(self.item) if isinstance(self.item, h5py.Group) else []

    def holds(self, name: Name) -> bool:
        """Whether this group's member `name` is stored here, and is no soft or external link."""
        with suppress(*UNREADABLE):
            return self.item.id.links.get_info(_encoded(name)).type == h5py.h5l.TYPE_HARD
        return False

    def get(self, path: Name) -> "Node | None":
        """The object at `path`, if there is one that can be opened."""
        with suppress(*UNREADABLE):
            return self.find(path)
        return None

    def find(self, path: Name, depth: int = 0) -> "Node | None":
        """The object at `path`, or None if no link has that name.

        A link that leads nowhere raises `BrokenLinkError`. `depth` counts the links that led here.
        """
        path = _encoded(path)
        node = replace(self, item=self.item.file) if path.startswith(b"/") else self
        for name in path.split(b"/"):
            if name in (b"", b"."):
                continue
            if not (isinstance(node.item, h5py.Group) and node.item.id.links.exists(name)):
                return None
            node = replace(node._follow(name, depth), parent=node, name=name)
        return node

    def _follow(self, name: bytes, depth: int) -> "Node":
        """The object that this group's link `name` leads to."""
        links = self.item.id.links
        kind = links.get_info(name).type
        if kind == h5py.h5l.TYPE_HARD:
            return replace(self, item=self.item[name])
        if kind == h5py.h5l.TYPE_SOFT:
            filename = None
            path = links.get_val(name)
        elif kind == h5py.h5l.TYPE_EXTERNAL:
            filename, path = links.get_val(name)
        else:
            raise BrokenLinkError("a target that only its writer's software knows")
        target = f"'{printable(label(path))}'"
        if filename is not None:
            target += f" in the file {printable(label(filename))}"
        if depth >= MAX_DEPTH:
            raise BrokenLinkError(target, "The links form a loop; write the file again")
        start = self if filename is None else self._other_file(name, os.fsdecode(filename), target)
        try:
            found = start.find(path, depth + 1)
        except BrokenLinkError:
            raise
        except UNREADABLE:
            found = None
        if found is None:
            raise BrokenLinkError(target)
        return found

    def _other_file(self, name: bytes, filename: str, target: str) -> "Node":
        """The root of the file that the external link `name` leads to. `target` is for errors."""
        remote = self.location.remote
        remedy = "Download both files" if remote else "Put that beside this file"
        location = locate(filename, self.location, "HDF5_EXT_PREFIX")
        if location is None:
            raise BrokenLinkError(target, remedy)
        try:
            if location.path not in self.files:
                location = location.seekable()
                self.files[location.path] = open_to_list(location, linked=True), location
        except MemoryError:
            raise
        except Exception as error:
            # The error of a failed request is not passed on, since it may show the URL's token.
            if remote:
                raise BrokenLinkError(target, f"It was sought at {location}. {remedy}") from None
            reason = str(error).rstrip(".")
            raise BrokenLinkError(target, reason[:1].upper() + reason[1:]) from error
        file, location = self.files[location.path]
        root = Node(item=file, location=location, files=self.files)
        if remote and location.path != self.location.path and self._is_mirrored(name, root):
            raise BrokenLinkError(target, f"The server sends one file for both names. {remedy}")
        return root

    def _is_mirrored(self, name: bytes, root: "Node") -> bool:
        """Whether `root` seems to be this same file: it has this size, and the same link `name`.

        A server that picks the file by the URL's query alone sends one file for every path.
        """
        if root.item.id.get_filesize() != self.item.file.id.get_filesize():
            return False
        with suppress(*UNREADABLE):
            twin = root.item[self.item.name]
            return twin.id.links.get_val(name) == self.item.id.links.get_val(name)
        return False


def _encoded(name: Name) -> bytes:
    return name.encode(errors="surrogateescape") if isinstance(name, str) else name


def label(name: Name) -> str:
    """A name as text, with escapes for any bytes that are not UTF-8."""
    return name if isinstance(name, str) else name.decode(errors="backslashreplace")


def attribute(item: h5py.HLObject | None, name: str) -> Any:
    """The attribute's value, or None if it is absent, empty or unreadable."""
    try:
        value = item.attrs[name] if item is not None and name in item.attrs else None
    except UNREADABLE:
        return None
    return None if isinstance(value, h5py.Empty) else value


def attributes(item: h5py.HLObject, names: Container[str]) -> dict[str, Any]:
    """Those of the item's attributes that are among `names`."""
    with suppress(*UNREADABLE):
        return {name: attribute(item, name) for name in item.attrs if name in names}
    return {}


def has_attribute(item: h5py.HLObject, name: str) -> bool:
    try:
        return h5py.h5a.exists(item.id, name.encode())  # several times as fast as `in item.attrs`
    except UNREADABLE:
        return False


def locate(filename: str, master: Location, prefix_variable: str) -> Location | None:
    """Where the file is that the file `master` refers to as `filename`, or None if nowhere.

    Local folders are searched in the order of HDF5's own `H5F_prefix_open_file`, including those
    that the environment variable `prefix_variable` lists. A URL is not checked for existence.
    """
    if master.remote:
        if "::" in filename or "://" in filename:  # fsspec would read that as another file system
            return None
        # An absolute path is one on the writer's machine, so only its last part is of use here.
        path = filename.replace("\\", "/")
        is_absolute = re.match(r"/|[a-zA-Z]:/", path)
        return master.sibling(path.rpartition("/")[2] if is_absolute else path)
    folder = os.path.dirname(master.path)
    places = []
    if os.path.isabs(filename):
        places.append(filename)
        filename = os.path.basename(filename)
    for prefix in filter(None, os.environ.get(prefix_variable, "").split(os.pathsep)):
        places.append(os.path.join(prefix.replace("${ORIGIN}", folder), filename))
    places += [os.path.join(folder, filename), filename]
    places.append(os.path.join(os.path.dirname(os.path.realpath(master.path)), filename))
    found = next(filter(os.path.isfile, places), None)
    if found is None:
        return None
    # `abspath` drops ".." by the text alone, which leads elsewhere after a symbolic link.
    tidy = os.path.abspath(found)
    same = os.path.exists(tidy) and os.path.samefile(tidy, found)
    return Location(tidy if same else os.path.realpath(found))
