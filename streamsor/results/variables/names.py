"""Names for axes and coordinates that NetCDF, Zarr and every file system accept."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import replace

from streamsor.common.labels import Labels

_LONGEST = 200  # bytes; NetCDF and file systems allow about 255
_FORBIDDEN = re.compile(r'[\x00-\x1f\x7f-\x9f\ud800-\udfff/\\<>:"|?*]|[^\S ]|[ .]$')
# NetCDF wants a letter, a digit or an underscore first. It and Zarr keep the rest for themselves.
_BAD_START = re.compile(r"(?=[\x00-\x7f])\W|__|_nc4_|_PFNC_|zarr\.json$|$", re.IGNORECASE)


class Names:
    """Hands out names. No two differ only in case, since each may become that of a folder."""

    def __init__(self, taken: Iterable[str]):
        self._taken = {name.casefold() for name in taken}

    def claim(self, wanted: str) -> str:
        name = _legal(wanted)
        while name.casefold() in self._taken:
            name += "_"
        self._taken.add(name.casefold())
        return name


def _legal(name: str) -> str:
    name = unicodedata.normalize("NFC", _FORBIDDEN.sub("_", name))
    name = _FORBIDDEN.sub("_", name.encode()[:_LONGEST].decode(errors="ignore"))
    return f"x{name}" if _BAD_START.match(name) else name


class Renaming:
    """New names for the axes and coordinates of an array, whose every axis has its own already."""

    def __init__(self, labels: Labels, names: Names):
        self._dims = {name: names.claim(name) for name in labels.dims}
        self._coords = {}
        for name, each in labels.coords.items():
            if len(each.axes) == 1 and labels.dims[each.axes[0]] == name:
                self._coords[name] = self._dims[name]
            else:  # these are listed in an attribute, with spaces between them
                self._coords[name] = names.claim(name.replace(" ", "_"))

    def __call__(self, labels: Labels) -> Labels:
        """The labels of that array, or of one that was made from it, under the new names."""
        dims = tuple(self._dims.get(name, name) for name in labels.dims)
        coords = {self._coords.get(name, name): each for name, each in labels.coords.items()}
        return replace(labels, dims=dims, coords=coords)
