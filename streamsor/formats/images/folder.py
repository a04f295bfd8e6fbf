"""A folder of images, each of which is one frame, in natural order."""

import os
from collections.abc import Container

from streamsor.common.errors import InputError, require
from streamsor.common.text import count, format_shape, printable
from streamsor.common.types import Array, Box, box_shape
from streamsor.formats.images import headers, stills
from streamsor.formats.images.channels import channel_notes
from streamsor.formats.labels.pictures import pictures_labeller
from streamsor.formats.tiff.signature import TIFF_MAGIC
from streamsor.sources.catalog import Catalog, Entry, single
from streamsor.sources.source import ReadCost, Source, Traits
from streamsor.storage.buffers import Buffers
from streamsor.storage.location import Location, stamp_of

# A file with one of these suffixes is a frame even if its first bytes are damaged, because
# skipping it would silently drop a frame. Revision 0 of this reader knew only the common ones.
_COMMON = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".pgm", ".ppm", ".webp", ".gif")
_RARE = (".apng", ".pbm", ".pnm", ".pam", ".pfm", ".jp2", ".j2k", ".jxl", ".avif", ".exr", ".tga")
_FORMAT = "image folder"


def _frame(path: str) -> stills.Still:
    try:
        return stills.read(path)
    except InputError:
        raise
    except stills.StackError:
        raise InputError(
            f"{printable(path)} holds several frames, but most of the files are one frame each. "
            "Pass this stack on its own, or move it away."
        ) from None
    except Exception as error:
        raise InputError(
            f"cannot read {printable(path)} as a frame: {error}. Replace it or move it away."
        ) from error


def _is_rare(path: str) -> bool:
    """Whether revision 0 of this reader left the file out."""
    if path.lower().endswith(_COMMON):
        return False
    with open(path, "rb") as file:
        return not file.read(8).startswith(TIFF_MAGIC + headers.COMMON_MAGIC)


def has_image_suffix(path: str) -> bool:
    return path.lower().endswith(_COMMON + _RARE)


def _files_in(folder: str) -> list[str]:
    names = [name for name in os.listdir(folder) if not name.startswith(".")]
    return [path for name in names if os.path.isfile(path := os.path.join(folder, name))]


def images_in(folder: str, *, but: Container[str] = ()) -> list[str]:
    """The folder's images, by suffix or by content. The paths in `but` are known to be none."""
    paths = [path for path in _files_in(folder) if path not in but]
    return [path for path in paths if has_image_suffix(path) or stills.is_image(path)]


def are_stacks(paths: list[str]) -> bool:
    """Whether the usual file among these images holds several frames. One of middle size tells."""
    try:
        stills.read(sorted(paths, key=os.path.getsize)[len(paths) // 2])
    except stills.StackError:
        return True
    except Exception:  # the reader of frames says what is wrong with it
        return False
    return False


def frames(name: str, paths: list[str]) -> Source:
    """These images as frames, in this order."""
    source = _Frames(name, paths)
    source.traits.format = _FORMAT
    return source


def catalog(location: Location) -> Catalog:
    paths = images_in(location.path)
    if not paths:
        raise InputError(
            f"{location} is a folder with no Zarr metadata, no images and no file whose suffix is "
            "that of data; pass a file inside it, or a glob"
        )
    natsort = require("natsort", "images", "Reading a folder of images")
    paths = natsort.natsorted(paths, key=os.path.basename, alg=natsort.IGNORECASE)
    source = _Frames(str(location), paths)
    source.traits.files = (location.path, *paths)
    if len({os.path.splitext(path)[1] for path in paths}) > 1:
        source.traits.revision |= any(map(_is_rare, paths))
    source.traits.notes = channel_notes(paths)
    if ignored := len(_files_in(location.path)) - len(paths):
        source.traits.notes += (f"{count(ignored, 'file')} in the folder ignored: not images",)
    entry = Entry.array(source.shape, source.dtype, lambda: source)
    return single(str(location), _FORMAT, entry)


class _Frames(Source):
    def __init__(self, name: str, paths: list[str]):
        # A file that holds a stack is refused when a pass reaches it. The largest file is the
        # likeliest to be one, so it is tried now, along with the first.
        largest = max(paths, key=os.path.getsize)
        tried = [_frame(path) for path in dict.fromkeys((paths[0], largest))]
        first = tried[0].values
        ends = [printable(os.path.basename(path)) for path in (paths[0], paths[-1])]
        traits = Traits(
            layout=" to ".join(ends),
            frame_axis=0,
            files=tuple(paths),
            labeller=pictures_labeller((len(paths), *first.shape)),
            revision=int(any(still.revised for still in tried)),
            overhead=3 * first.nbytes,
            read_cost=ReadCost.DEAR,
        )
        shape = (len(paths), *first.shape)
        super().__init__(name, shape, first.dtype, (1, *first.shape), traits)
        self.paths = paths

    def read(self, box: Box, buffers: Buffers) -> Array:
        out = buffers.get("band", box_shape(box), self.dtype)
        for row, path in zip(out, self.paths[box[0]], strict=True):
            frame = _frame(path).values
            if frame.shape != self.shape[1:] or frame.dtype.newbyteorder("=") != self.dtype:
                raise InputError(
                    f"{printable(path)} is {format_shape(frame.shape)} {frame.dtype.name}, but "
                    f"{printable(self.paths[0])} is {format_shape(self.shape[1:])} "
                    f"{self.dtype.name}. Every frame must be alike; move the others away."
                )
            row[...] = frame[box[1:]]
        return out

    def stamp(self) -> str | None:
        return stamp_of(self.paths)
