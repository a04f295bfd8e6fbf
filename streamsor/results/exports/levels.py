"""How values become the whole-number levels of a video, and the sentences that say so."""

import math
from dataclasses import dataclass
from decimal import ROUND_CEILING, ROUND_FLOOR, Context

import numpy as np

from streamsor.common.lazy_array import LazyArray
from streamsor.common.text import count
from streamsor.common.types import Array, Box, DType
from streamsor.results.exports.pieces import Maker
from streamsor.results.labelled import Labelled

# A fit to 8-bit pictures overshoots 0 to 255, but few of its values do so by more than a margin.
_MARGIN, _MOST_STRAYS, _FARTHEST = 16, 0.01, 255
_LEAST_SPAN = 64  # of values that are taken for grey levels
_LEAST_BALANCE = 0.1  # values are signed if each side of zero reaches this share of the other
_PEEK = 256  # values that show most pieces to be fractions, before all are looked at


@dataclass(frozen=True, kw_only=True)
class Levels:
    """value = origin + step * (level - zero), or else each picture has a step of its own."""

    bits: int
    origin: float = 0
    step: float | None = 1
    zero: int = 0
    sentences: tuple[str, ...] = ()

    @property
    def dtype(self) -> DType:
        return np.dtype(f"u{self.bits // 8}")

    def of(self, picture: Array) -> Array:
        if picture.dtype.kind == "b":
            return np.multiply(picture, np.uint8(255), order="C")
        if picture.dtype.kind in "iu" and self.step == 1:
            shift = np.uint64((self.zero - int(self.origin)) % 2**64).astype(self.dtype)
            return picture.astype(self.dtype, order="C") + shift  # both wrap around alike
        # Single precision is quicker, and enough for 256 levels unless the step is extreme.
        single = self.bits == 8 and picture.dtype == np.float32 and 1e-30 < (self.step or 1) < 1e30
        levels = picture.astype(np.float32 if single and not self.origin else float, order="C")
        absent = ~np.isfinite(levels)
        if gaps := absent.any():
            levels[absent] = 0
        if self.origin:
            levels -= self.origin
        if self.step != 1:
            levels /= self.step or float(np.abs(levels).max()) / (self.zero - 1) or 1
        levels += self.zero + 0.5
        if gaps:
            levels[absent] = 0
        return levels.clip(0, 2**self.bits - 1, out=levels).astype(self.dtype)


@dataclass(frozen=True, kw_only=True)
class _Extent:
    low: float = math.inf  # of the finite values
    high: float = -math.inf
    gaps: int = 0  # values that are not finite
    outside: int = 0  # those that do not round to a level from 0 to 255
    strays: int = 0  # those that are outside by more than the margin
    whole: bool = True

    @classmethod
    def of(cls, box: Box, piece: Array) -> "_Extent":
        size, low, high = piece.size, piece.min(), piece.max()
        if not (np.isfinite(low) and np.isfinite(high)):
            piece = piece[np.isfinite(piece)]
            if not piece.size:
                return cls(gaps=size)
            low, high = piece.min(), piece.max()
        samples = piece.flat[:: max(piece.size // _PEEK, 1)], piece
        integers = piece.dtype.kind in "iu"
        number = int if integers else float

        def beyond(margin: float) -> int:
            below = np.count_nonzero(piece < -margin) if low < -margin else 0
            return int(below + (np.count_nonzero(piece >= 255 + margin) if high > 255 else 0))

        return cls(
            low=number(low),
            high=number(high),
            gaps=size - piece.size,
            outside=beyond(0.5),
            strays=beyond(_MARGIN),
            whole=integers or all(np.array_equal(np.rint(each), each) for each in samples),
        )

    def __add__(self, other: "_Extent") -> "_Extent":
        return _Extent(
            low=min(self.low, other.low),
            high=max(self.high, other.high),
            gaps=self.gaps + other.gaps,
            outside=self.outside + other.outside,
            strays=self.strays + other.strays,
            whole=self.whole and other.whole,
        )


def choose_levels(maker: Maker, part: Labelled, values: LazyArray, *, bits: int) -> Levels:
    """One scale for the whole film, in at most so many bits. Most kinds take a walk to find it."""
    dtype = values.dtype
    if dtype.kind == "b":
        return Levels(bits=8, sentences=("The mask is white (255) where it is set, else black.",))
    if part.name == "panels":
        return Levels(bits=8)  # these are levels already, and come with a sentence on their scale
    if dtype.kind == "u" and 8 * dtype.itemsize <= bits:
        return Levels(bits=8 * dtype.itemsize, sentences=(_unscaled(8 * dtype.itemsize),))
    if part.name == "components":
        zero = 2 ** (bits - 1)
        sentence = (
            f"Each component is scaled by itself to fill {bits} bits, with zero at mid-grey: to "
            f"get it back, subtract {zero} from its levels and divide by their norm. Level 0 "
            "(black) marks a missing value."
        )
        return Levels(bits=bits, step=None, zero=zero, sentences=(sentence,))
    if part.reach:
        return _stretched(_Extent(low=-part.reach, high=part.reach), bits, signed=True)
    found: list[_Extent] = []
    maker.walk(values, _Extent.of, lambda pieces: found.append(sum(pieces, _Extent())))
    extent = found[0]
    if extent.gaps == values.size:
        return Levels(bits=8, sentences=("No value is finite, so every picture is black.",))
    if part.name not in ("sparse", "scores"):
        if levels := _exact(extent, bits):
            return levels
        fitted = part.name != "data" or bits == 8
        if fitted and "units" not in part.labels.attrs and _are_grey_levels(extent, values.size):
            return _grey_levels(extent, values.size)
    return _stretched(extent, bits, signed=part.name == "sparse")


def _unscaled(bits: int) -> str:
    return f"The values are not scaled: value = level, in {bits} bits."


def _exact(extent: _Extent, most_bits: int) -> Levels | None:
    """Whole numbers that fit need only an offset, if that."""
    if not extent.whole:
        return None
    low, high = int(extent.low), int(extent.high)
    lowest = int(extent.gaps > 0)  # level 0 is kept for the gaps
    for bits in range(8, most_bits + 1, 8):
        if lowest <= low and high < 2**bits:
            return Levels(bits=bits, sentences=(_unscaled(bits), *_on_gaps(extent)))
        zero = 2 ** (bits - 1)
        if low < 0 and lowest - zero <= low and high < zero:
            sentence = f"Zero is mid-grey: value = level - {zero}, in {bits} bits."
            return Levels(bits=bits, zero=zero, sentences=(sentence, *_on_gaps(extent)))
    # An offset is worth its dark pictures only where the file is meant to be exact.
    if most_bits == 16 and high - low + lowest < 2**16 and max(-low, high) < 2**53:
        sentence = f"The values are shifted: value = level {_plus(low - lowest)}, in 16 bits."
        return Levels(bits=16, origin=low - lowest, sentences=(sentence, *_on_gaps(extent)))
    return None


def _are_grey_levels(extent: _Extent, size: int) -> bool:
    near = extent.low >= -_FARTHEST and extent.high <= 255 + _FARTHEST
    few = extent.strays <= _MOST_STRAYS * (size - extent.gaps)
    return near and few and extent.high - extent.low >= _LEAST_SPAN


def _grey_levels(extent: _Extent, size: int) -> Levels:
    sentences = ["The values look like 8-bit pictures, and are only rounded: value = level."]
    if extent.outside:
        sentences.append(
            f"They run from {extent.low:.4g} to {extent.high:.4g}, so {extent.outside:,} of them "
            f"({100 * extent.outside / size:.2g}%) had to be clipped to 0 or 255."
        )
    return Levels(bits=8, sentences=(*sentences, *_on_gaps(extent)))


def _stretched(extent: _Extent, bits: int, *, signed: bool) -> Levels:
    """The numbers are rounded outwards, so that the stated formula is the one that is used."""
    low, high = extent.low, extent.high
    peak = max(-low, high)
    if signed or min(-low, high) > _LEAST_BALANCE * peak:
        origin, zero = 0.0, 2 ** (bits - 1)
        step = _rounded(peak / (zero - 1), 4, ROUND_CEILING) or 1
        formula = f"with zero at mid-grey: value = (level - {zero}) * {step!r}"
    else:
        zero = int(extent.gaps > 0)
        # The origin needs more digits the narrower the range is beside its distance from zero.
        half_span = high / 2 - low / 2
        digits = 5 + int(math.log10(peak / 2 / half_span)) if half_span else 17
        origin = _rounded(low, digits, ROUND_FLOOR)
        top = 2**bits - 1 - zero
        step = _rounded(high / top - origin / top, 4, ROUND_CEILING) or 1
        level = "(level - 1)" if zero else "level"
        formula = f"from black to white: value = {level} * {step!r} {_plus(origin)}"
    sentence = f"The values are scaled to {bits} bits, {formula}."
    sentences = (sentence, *_on_gaps(extent))
    return Levels(bits=bits, origin=origin, step=step, zero=zero, sentences=sentences)


def _rounded(number: float, digits: int, rounding: str) -> float:
    return float(Context(prec=digits, rounding=rounding).create_decimal(repr(number)))


def _plus(number: float) -> str:
    return f"- {-number!r}" if number < 0 else f"+ {abs(number)!r}"


def _on_gaps(extent: _Extent) -> list[str]:
    if not extent.gaps:
        return []
    return [f"Level 0 (black) stands for {count(extent.gaps, 'missing or infinite value')}."]
