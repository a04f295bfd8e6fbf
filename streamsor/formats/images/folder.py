"""A folder of images, each of which is one frame, in natural order."""

import os

from streamsor.common.errors import InputError, require
from streamsor.common.text import count, format_shape, printable
from streamsor.common.types import Array, Box, box_shape
from streamsor.formats.images import headers, stills
from streamsor.formats.tiff.signature import TIFF_MAGIC
from streamsor.sources.catalog import Catalog, Entry, single
from streamsor.sources.source import ReadCost, Source, Traits
from streamsor.storage.buffers import Buffers
from streamsor.storage.location import Location, stamp_of

# A file with one of these suffixes is a frame even if its first bytes are damaged, because
# skipping it would silently drop a frame. Revision 0 of this reader knew only the common ones.
_COMMON = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".pgm", ".ppm", ".webp", ".gif")
_RARE = (".apng", ".pbm", ".pnm", ".pam", ".pfm", ".jp2", ".j2k", ".jxl", ".avif", ".exr", ".tga")


def _frame(path: str) -> stills.Still:
    try:
        return stills.read(path)
    except InputError:
        raise
    except stills.StackError:
        raise InputError(
            f"{printable(path)} holds several frames, but each file in a folder is one frame. "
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


def catalog(location: Location) -> Catalog:
    names = [name for name in os.listdir(location.path) if not name.startswith(".")]
    paths = [path for name in names if os.path.isfile(path := os.path.join(location.path, name))]
    named = {path for path in paths if path.lower().endswith(_COMMON + _RARE)}
    others = {path for path in paths if path not in named and stills.is_image(path)}
    frames = [path for path in paths if path in named or path in others]
    if not frames:
        raise InputError(
            f"{location} is a folder with no Zarr metadata and no images; pass a file inside it"
        )
    natsort = require("natsort", "images", "Reading a folder of images")
    frames = natsort.natsorted(frames, key=os.path.basename, alg=natsort.IGNORECASE)
    source = _Frames(location, frames)
    if len({os.path.splitext(path)[1] for path in frames}) > 1:
        source.traits.revision |= any(map(_is_rare, frames))
    if ignored := len(paths) - len(frames):
        source.traits.notes = (f"{count(ignored, 'file')} in the folder ignored: not images",)
    entry = Entry.array(source.shape, source.dtype, lambda: source)
    return single(str(location), "image folder", entry)


class _Frames(Source):
    def __init__(self, location: Location, paths: list[str]):
        # A file that holds a stack is refused when a pass reaches it. The largest file is the
        # likeliest to be one, so it is tried now, along with the first.
        largest = max(paths, key=os.path.getsize)
        tried = [_frame(path) for path in dict.fromkeys((paths[0], largest))]
        first = tried[0].values
        ends = [printable(os.path.basename(path)) for path in (paths[0], paths[-1])]
        traits = Traits(
            layout=" to ".join(ends),
            frame_axis=0,
            files=(location.path, *paths),
            revision=int(any(still.revised for still in tried)),
            overhead=3 * first.nbytes,
            read_cost=ReadCost.DEAR,
        )
        shape = (len(paths), *first.shape)
        super().__init__(str(location), shape, first.dtype, (1, *first.shape), traits)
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
