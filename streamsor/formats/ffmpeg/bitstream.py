"""What the first bytes of a coded packet say about the frames in it."""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import TYPE_CHECKING

from streamsor.formats.ffmpeg import h264_fields

if TYPE_CHECKING:
    from av import Packet, VideoStream


# In these codecs a packet is a frame, apart from the cases that `Bitstream.frames` looks for.
_REGULAR = re.compile(
    r"h26[134].*|hevc|mpeg[12]video|(ms)?mpeg4.*|wmv[123]|vc1|flv1|rv[1-4]0|theora|vp[689].*|av1"
    r"|ffv1|gif|a?png"
)
# In these codecs, a packet of up to this many bytes may only say that a frame is left out.
_SKIPPING = ("mpeg4", "wmv2", "wmv3", "vc1")
_SKIPPED_FRAME = 12
_HEADERS_ONLY = 128  # bytes; a packet of H.264 or H.265 that is this short may hold no picture
_START_CODE = re.compile(rb"\0\0\x01(?=.)", re.DOTALL)

# A packet of H.264 or H.265 is made of NAL units. These are the types of unit that matter here.
_H264_SLICES = range(1, 6)
_H264_IDR = 5  # a key frame that resets the decoder
_H264_SEQUENCE_PARAMETERS = 7
_HEVC_IDR = (19, 20)
_HEVC_FIRST_WITHOUT_PIXELS = 32
_HEVC_SPLICES = {16, 17, 18, 36, 37}  # broken links and ends of sequence, which may drop frames


class Bitstream:
    """Looks into the packets of one stream, in their order."""

    def __init__(self, stream: "VideoStream"):
        codec = stream.codec_context
        extra = codec.extradata or b""
        self.codec = codec.codec.canonical_name
        # Whether the frames of this codec can be counted from its packets.
        self.regular = codec.codec.intra_only or bool(_REGULAR.fullmatch(self.codec))
        # MP4 and Matroska put a length before each unit, and other containers a start code.
        # `prefix` is the bytes of that length, which the codec's extra data give, or else 0.
        place = 21 if self.codec == "hevc" else 4
        self.prefix = (extra[place] & 3) + 1 if len(extra) > place and extra[0] == 1 else 0
        self.first = True
        self.field_flag: int | None = None  # where interlaced H.264 flags a field, in each slice
        if self.codec == "h264":
            sets = [memoryview(extra)[8:]] if self.prefix else self._units(memoryview(extra))
            with suppress(ValueError):
                self._first_slice(unit for unit in sets if unit)

    def is_open(self, key: "Packet") -> bool:
        """Whether frames that follow this key frame may refer to frames before it."""
        units = self._units(memoryview(key))
        if self.codec == "h264":
            return not any(_h264_type(unit) == _H264_IDR for unit in units)
        return self.codec == "hevc" and not any(_hevc_type(unit) in _HEVC_IDR for unit in units)

    def frames(self, packet: "Packet") -> int | None:
        """How many frames the packet shows, or None if only its decoder can tell."""
        first, self.first = self.first, False
        if packet.is_discard:
            return 0
        if self.codec == "vp8":
            return memoryview(packet)[0] >> 4 & 1  # the show_frame bit
        if self.codec == "vp9":
            return sum(map(_vp9_is_shown, _vp9_first_bytes(memoryview(packet))))
        if self.codec not in ("h264", "hevc"):
            return None if self.codec in _SKIPPING and packet.size <= _SKIPPED_FRAME else 1
        data = memoryview(packet)
        if self.codec == "h264":
            return self._h264_frames(packet)
        # Most packets of H.265 need no search. The end of a sequence can only be a packet's last
        # unit, and a broken link can only be in a key frame.
        ends = bytes(data[-2:]) == b"\x48\x01"
        if packet.size > _HEADERS_ONLY and not packet.is_keyframe and not ends:
            return 1
        kinds = {_hevc_type(unit) for unit in self._units(data)}
        if kinds & _HEVC_SPLICES and not first:
            return None
        return int(min(kinds, default=0) < _HEVC_FIRST_WITHOUT_PIXELS)

    def _h264_frames(self, packet: "Packet") -> int | None:
        if self.field_flag is None and packet.size > _HEADERS_ONLY and not packet.is_keyframe:
            return 1
        try:
            unit = self._first_slice(self._units(memoryview(packet)))
            if unit is None or self.field_flag is None:
                return int(unit is not None)
            return None if h264_fields.is_field(unit, self.field_flag) else 1
        except ValueError:
            return None

    def _first_slice(self, units: Iterable[memoryview]) -> memoryview | None:
        """The first unit of H.264 that holds pixels. Sequence parameters before it are noted."""
        for unit in units:
            if _h264_type(unit) == _H264_SEQUENCE_PARAMETERS:
                self.field_flag = h264_fields.field_flag_offset(unit)
            elif _h264_type(unit) in _H264_SLICES:
                return unit
        return None

    def _units(self, data: memoryview) -> Iterator[memoryview]:
        """The data from the start of each NAL unit on."""
        if not self.prefix:
            yield from (data[match.end() :] for match in _START_CODE.finditer(data))
            return
        at = 0
        while at + self.prefix < len(data):
            yield data[at + self.prefix :]
            at += self.prefix + int.from_bytes(data[at : at + self.prefix])


def _h264_type(unit: memoryview) -> int:
    return unit[0] & 31


def _hevc_type(unit: memoryview) -> int:
    return unit[0] >> 1 & 63


def _vp9_first_bytes(data: memoryview) -> Iterator[int]:
    """The first byte of each frame. A packet of several frames ends in an index of their sizes."""
    marker = data[-1]
    width = (marker >> 3 & 3) + 1
    index = len(data) - 2 - width * ((marker & 7) + 1)
    if marker >> 5 != 6 or index < 0 or data[index] != marker:
        yield data[0]
        return
    at = 0
    for entry in range(index + 1, len(data) - 1, width):
        yield from data[at : at + 1]
        at += int.from_bytes(data[entry : entry + width], "little")


def _vp9_is_shown(byte: int) -> bool:
    """Whether show_existing_frame or show_frame is set. Profile 3 has one more bit before them."""
    return bool(byte & (0b0101 if byte & 0x30 == 0x30 else 0b1010))
