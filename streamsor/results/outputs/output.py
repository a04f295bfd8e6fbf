"""Where an output may go, and how it gets there whole or not at all."""

import ctypes
import json
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

from streamsor.common.errors import InputError, MissingFileError, OutputExistsError
from streamsor.engine.disk.writing import owned_name, remove, require_space, writing
from streamsor.results.record import ARRAY_FIELDS
from streamsor.results.robust import PARTS
from streamsor.storage.location import Location

REMEDY = "Free some space, or choose another output. Any earlier output is unchanged."
SUFFIXES = {".h5": "hdf5", ".hdf5": "hdf5", ".zarr": "zarr", ".nc": "netcdf", ".h5ad": "h5ad"}
OWN_GROUP = "streamsor"  # this holds what only `load` needs, where xarray does not show it
MEMBERS = "members"  # the attribute in which a Zarr group lists all that was written into it
# A folder that has no such list is replaced only if it holds nothing but these.
_OUR_ENTRIES = {"zarr.json", "c", *ARRAY_FIELDS, *PARTS}
_AT_FDCWD, _RENAME_EXCHANGE = -100, 2  # Linux's constants for renameat2


class Output:
    """An output path, checked before any work is done."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        overwrite: bool,
        inputs: Iterable[str],
        formats: dict[str, str] = SUFFIXES,
    ):
        location = Location.of(path)
        if location.remote:
            raise InputError(f"the output {location} is a URL; write to disk, then upload it")
        self.name = location.path
        self.path = os.path.realpath(location.path)
        self._overwrite = overwrite
        self._inputs = tuple(inputs)
        check_apart(self.name, "output", self._inputs)
        suffix = os.path.splitext(self.name)[1].lower()
        if suffix not in formats:
            listed = f"{', '.join(list(formats)[:-1])} or {list(formats)[-1]}"
            hint = " For a picture, save the result and use `streamsor plot`."
            hint = hint if suffix in (".png", ".pdf", ".svg") else ""
            raise InputError(f"the output {self.name} must end in {listed}.{hint}")
        self.format = formats[suffix]
        self.folder = os.path.dirname(self.path)
        if not os.path.isdir(self.folder):
            raise MissingFileError(f"the folder {self.folder} does not exist; create it first")
        if not os.access(self.folder, os.W_OK):
            raise InputError(f"the folder {self.folder} cannot be written; choose another output")
        self._check_existing()

    def check_space(self, nbytes: int) -> None:
        """Refuse arrays that will not fit. Zarr compresses them, so there nobody can tell."""
        if self.format != "zarr":
            require_space(self.folder, nbytes, self.name, REMEDY)

    def _check_existing(self) -> None:
        if not os.path.lexists(self.path):
            return
        if not self._overwrite:
            raise OutputExistsError(
                f"{self.name} exists; pass --overwrite (overwrite=True in Python) to replace it"
            )
        if not (os.path.isfile(self.path) or _is_our_folder(self.path)):
            raise OutputExistsError(
                f"{self.name} is not just a streamsor result, so it will not be replaced. "
                "Choose another output, or remove it yourself."
            )

    @contextmanager
    def staging(self) -> Iterator[str]:
        """A path beside the output, which takes the output's place if all goes well."""
        draft = owned_name(self.folder, ".streamsor-partial-")
        try:
            with writing(self.name, REMEDY):
                yield draft
                _flush(draft)
                self._check_existing()
                _swap_in(draft, self.path)
        finally:
            remove(draft)


def check_apart(path: str, role: str, inputs: Iterable[str]) -> None:
    """Refuse a path that is an input under any name, or lies inside one, or holds one."""
    real = os.path.realpath(path)
    above = [_inode(folder) for folder in _ancestors(real)]
    own = _inode(real)
    for source in inputs:
        if (inode := _inode(source)) is None:
            continue
        if inode == own:
            relation = "is"
        elif inode in above:
            relation = "lies inside"
        elif role == "output" and own and own in map(_inode, _ancestors(os.path.realpath(source))):
            relation = "holds"
        else:
            continue
        raise InputError(
            f"the {role} {path} {relation} the input {source}, and inputs are never written to. "
            "Choose another place."
        )


def _ancestors(path: str) -> Iterator[str]:
    while (parent := os.path.dirname(path)) != path:
        yield (path := parent)


def _inode(path: str) -> tuple[int, int] | None:
    with suppress(OSError):
        status = os.stat(path)
        return status.st_dev, status.st_ino
    return None


def _is_our_folder(path: str) -> bool:
    with suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
        if not _entries(path):
            return True
        with open(os.path.join(path, "zarr.json"), "rb") as file:
            attrs = json.load(file)["attributes"]
        if not attrs["creator"].startswith("streamsor "):
            return False
        if MEMBERS not in attrs:
            return _entries(path) <= _OUR_ENTRIES
        return _holds_only(path, attrs[MEMBERS])
    return False


def _holds_only(group: str, members: list[str]) -> bool:
    """Whether a Zarr group holds nothing but the arrays at these paths."""
    for name in _entries(group) - {"zarr.json"}:
        path = os.path.join(group, name)
        below = [each.partition("/")[2] for each in members if each.startswith(f"{name}/")]
        is_array = name in members and _entries(path) <= {"zarr.json", "c"}
        if not (is_array or (below and _holds_only(path, below))):
            return False
    return True


def _entries(folder: str) -> set[str]:
    return set(os.listdir(folder)) - {".DS_Store"}


def _flush(draft: str) -> None:
    """Get the data onto the disk, so that a power cut cannot leave the new name without them."""
    inside = (os.path.join(folder, name) for folder, _, names in os.walk(draft) for name in names)
    for path in inside if os.path.isdir(draft) else [draft]:
        with open(path, "r+b") as file:
            os.fsync(file.fileno())


def _swap_in(draft: str, path: str) -> None:
    """Move `draft` to `path`. Whatever was there ends up at `draft`, or is gone."""
    if not os.path.lexists(path) or not (os.path.isdir(draft) or os.path.isdir(path)):
        os.replace(draft, path)
        return
    if sys.platform == "linux" and (exchange := getattr(ctypes.CDLL(None), "renameat2", None)):
        names = os.fsencode(draft), os.fsencode(path)
        if exchange(_AT_FDCWD, names[0], _AT_FDCWD, names[1], _RENAME_EXCHANGE) == 0:
            return
    # With no atomic exchange, a kill between these two leaves the old result under this name.
    aside = f"{path}.replaced-{os.getpid()}"
    os.rename(path, aside)
    try:
        os.rename(draft, path)
    except BaseException:
        os.rename(aside, path)
        raise
    remove(aside)
