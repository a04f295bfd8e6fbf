"""Recognises a video or an animation, without asking FFmpeg about files that are neither.

The rest of this folder is imported only when it is needed, so other formats do not wait for it.
"""

from streamsor.formats.format import Format, InputFile
from streamsor.formats.images.headers import IMAGE_MAGIC
from streamsor.formats.refusals import is_known_unreadable
from streamsor.sources.catalog import Catalog

# A Y4M video has a header of text, and its uncompressed pixels can pass for text too.
Y4M_MAGIC = b"YUV4M"


def _recognises(file: InputFile) -> bool:
    # FFmpeg finds frames in text and in many other kinds of file, so it is not shown those. It is
    # shown images, because an animation starts like a single image.
    may_be_video = file.head.startswith((Y4M_MAGIC, *IMAGE_MAGIC))
    if not may_be_video and is_known_unreadable(file.head):
        return False
    from streamsor.formats.video.recognition import recognises

    return recognises(file.location, file.head)


def _catalog(file: InputFile) -> Catalog:
    from streamsor.formats.video.catalog import catalog

    return catalog(file.location)


FORMAT = Format(recognises=_recognises, catalog=_catalog)
