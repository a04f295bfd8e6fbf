"""Finds the packets of H.264 that hold one field, which is half a frame. PyAV does not say.

The flag for a field follows others of varying length, so those are parsed in order to skip them.
"""

_HEADER_BYTES = 512
_HIGH_PROFILES = (44, 83, 86, 100, 110, 118, 122, 128, 134, 135, 138, 139, 244)


class _Bits:
    """Reads the start of a NAL unit. Past its end, the methods raise ValueError."""

    def __init__(self, unit: bytes):
        data = unit[1:].replace(b"\0\0\x03", b"\0\0")  # the 3 only breaks up a start code
        self.bits = f"{int.from_bytes(data):0{8 * len(data)}b}"
        self.at = 0

    def fixed(self, width: int) -> int:
        self.at += width
        return int(self.bits[self.at - width : self.at], 2)

    def golomb(self) -> int:
        """A number in the exponential Golomb code, whose leading zeros give its length."""
        return self.fixed(2 * (self.bits.index("1", self.at) - self.at) + 1) - 1

    def skip_golombs(self, count: int) -> None:
        for _ in range(count):
            self.golomb()


def field_flag_offset(sequence_parameters: memoryview) -> int | None:
    """The bits between a slice's parameter set and its field flag. None if it has no flag."""
    bits = _Bits(bytes(sequence_parameters[:_HEADER_BYTES]))
    profile, planes = bits.fixed(24) >> 16, 0
    bits.golomb()
    if profile in _HIGH_PROFILES:
        if full_chroma := bits.golomb() == 3:
            planes = 2 * bits.fixed(1)
        bits.skip_golombs(2)  # the depths
        if bits.fixed(2) & 1:
            for number in range(12 if full_chroma else 8):
                if bits.fixed(1):
                    _skip_scaling_list(bits, 16 if number < 6 else 64)
    frame_number, order = bits.golomb() + 4, bits.golomb()
    if order == 0:
        bits.golomb()
    elif order == 1:
        bits.fixed(1)
        bits.skip_golombs(2)
        bits.skip_golombs(bits.golomb())
    bits.golomb()  # the number of references
    bits.fixed(1)
    bits.skip_golombs(2)  # the size
    frames_only = bits.fixed(1)
    return None if frames_only else planes + frame_number


def _skip_scaling_list(bits: _Bits, length: int) -> None:
    scale = 8
    for _ in range(length):
        code = bits.golomb()
        scale = (scale + ((code + 1) // 2 if code % 2 else -code // 2)) % 256
        if not scale:
            return


def is_field(slice_unit: memoryview, offset: int) -> bool:
    bits = _Bits(bytes(slice_unit[:24]))
    bits.skip_golombs(3)  # the first macroblock, the slice's type and its parameter set
    return bool(bits.fixed(offset + 1) & 1)
