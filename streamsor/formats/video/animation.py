"""The animations that FFmpeg cannot decode, or whose values it would change."""

import statistics
from collections.abc import Generator
from contextlib import closing, suppress
from itertools import islice
from typing import TYPE_CHECKING, Any

from streamsor.common.errors import require
from streamsor.common.types import Array
from streamsor.formats.images import headers, netpbm, stills
from streamsor.formats.labels.pictures import pictures_labeller
from streamsor.formats.video.sequence import Sequential
from streamsor.storage.location import Location

if TYPE_CHECKING:
    from PIL.Image import Image


_PNG_HEADERS = 2**22  # bytes; colour profiles and text may come before the animation's header
_TIMED_FRAMES = 3  # a frame's duration is known only once it is decoded, so few are asked


def announced(location: Location, head: bytes) -> bool:
    """Whether this is a PNG or a WebP whose header says that it has several frames."""
    kind = headers.image_kind(head)
    if kind == "png":
        with location.open(buffered=True) as file:
            head = file.read(_PNG_HEADERS)
    return kind in ("png", "webp") and headers.is_animated(head)


def recognises(location: Location, head: bytes) -> bool:
    """Whether this file has several frames, and is for `Animation` to read."""
    kind = headers.image_kind(head)
    if kind == "png":  # FFmpeg stretches samples of under 8 bits, and cannot blend them
        return head[headers.PNG_BITS : headers.PNG_BITS + 1] < b"\x08" and announced(location, head)
    if kind == "webp":
        return announced(location, head)
    try:
        if kind == "gif":
            # FFmpeg reads the other GIFs. Under transparent pixels it would put a colour of its
            # own, and not the palette's.
            with location.open(buffered=True) as file, stills.pillow(file) as image:
                return _shows_through(image) and image.is_animated
        if kind in ("netpbm", "jpegxl"):
            with closing(_frames(location, head)) as frames:
                return len(list(islice(frames, 2))) == 2
    except (ImportError, ValueError, RuntimeError, OSError):
        return False
    return False


def _shows_through(image: "Image") -> bool:
    """Whether any pixel of a GIF's first frame is transparent."""
    clear = image.info.get("transparency")
    return clear is not None and image.histogram()[clear] > 0


def _frames(location: Location, head: bytes) -> Generator[Array]:
    kind = headers.image_kind(head)
    with location.open(buffered=True) as file:
        if kind == "netpbm":
            yield from netpbm.images(file, str(location))
        elif kind == "jpegxl":
            yield from _jpegxl_frames(location, file.read())
        else:
            with stills.pillow(file) as image:
                # An APNG may begin with a picture for viewers that cannot play it.
                for number in range(bool(image.info.get("default_image")), image.n_frames):
                    image.seek(number)
                    grey = kind == "png" and image.mode in ("1", "L")
                    yield stills.values(image if grey else image.convert("RGB"), head)


def _jpegxl_frames(location: Location, data: bytes) -> Generator[Array]:
    codecs = require("imagecodecs", "images", f"Reading {location}")
    # The decoder starts again for each frame that it is asked for, so it is asked for all.
    samples = codecs.jpegxl_decode(data)
    yield from samples if stills.is_sequence(samples) else [samples]


def _frame_rate(image: Any) -> float | None:
    """By the middle duration among the first frames, since a title may be shown for longer."""
    durations = []
    with suppress(Exception):  # a pass reports any damage
        for number in range(bool(image.info.get("default_image")), image.n_frames)[:_TIMED_FRAMES]:
            image.seek(number)
            image.load()
            durations.append(image.info["duration"])
        return 1000 / statistics.median_low(durations)
    return None


class Animation(Sequential[Array]):
    def __init__(self, location: Location, head: bytes):
        kind = headers.image_kind(head)
        frame_rate = None
        with closing(_frames(location, head)) as frames:
            first = next(frames)
            if kind in ("netpbm", "jpegxl"):
                length = 1 + sum(1 for _ in frames)
            else:
                with location.open(buffered=True) as file, stills.pillow(file) as image:
                    length = image.n_frames - bool(image.info.get("default_image"))
                    frame_rate = _frame_rate(image)
        super().__init__(location, (length, *first.shape), first.dtype)
        self.head = head
        self.traits.layout = f"{kind} frames"
        self.traits.labeller = pictures_labeller(self.shape, frame_rate)
        self.traits.revision = 1
        self.traits.overhead = 8 * first.nbytes
        if kind in ("webp", "jpegxl"):  # their decoders take the whole file
            self.traits.resident = location.size()
        if kind == "jpegxl":  # and this one returns all the frames at once
            self.traits.resident += length * first.nbytes

    def decode(self, threads: int) -> Generator[Array]:
        return _frames(self.location, self.head)

    def values(self, frame: Array) -> tuple[Array, int]:
        return frame, 0
