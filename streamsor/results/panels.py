"""A film to watch: each frame, its background and its foreground side by side, in 8 bits."""

from dataclasses import dataclass, replace

import numpy as np

from streamsor.common.errors import InputError
from streamsor.common.labels import Labels
from streamsor.common.lazy_array import LazyArray
from streamsor.common.text import format_shape
from streamsor.common.types import Array, Box, box_shape, shifted, split
from streamsor.matrix.framing import Framing
from streamsor.matrix.stack import is_colour
from streamsor.results.labelled import Labelled, labels_of, named
from streamsor.results.record import framing_of
from streamsor.results.robust import RpcaRecord, part

_NEEDED = ("sparse", "low_rank", "mask")
_STRIP_PIXELS = 2**17  # that are in floating point at a time
_FRAMES, _LINES = 5, 32  # so many lines of so many backgrounds decide the levels
_MARGIN, _LEAST_SPAN = 32, 32  # a background within these is taken for that of 8-bit pictures
_THRESHOLDS = 4  # how far objects are expected to reach beyond any other background
_LIFT = 64  # the foreground starts from this level, so that a black object shows on black


def panels_framing(framing: Framing) -> Framing:
    """The frames come first, and have at most three colours."""
    shape = framing.frame_shape
    colours = (3,) if is_colour(shape) else ()
    sides = [side for side in shape[: len(shape) - len(colours)] if side > 1]
    if len(sides) != 2:
        raise InputError(
            f"'panels' shows pictures side by side, and frames of {format_shape(shape)} are none. "
            "Choose another part."
        )
    return Framing.of((framing.matrix_shape[0], sides[0], 3 * sides[1], *colours), 0)


def panels(record: RpcaRecord) -> tuple[Labelled, str]:
    """The part, and a sentence on what it shows."""
    shown = panels_framing(framing_of(record))
    make = _Panels(
        framing=framing_of(record),
        width=shown.shape[2] // 3,
        parts={name: part(record, name) for name in _NEEDED},
    )
    numbers = np.unique(np.linspace(0, len(record.U) - 1, _FRAMES).astype(int))
    lines = list(split(0, shown.shape[1], 1))[:: 1 + shown.shape[1] // _LINES]
    seen = np.concatenate([make.lines("low_rank", n, y).ravel() for n in numbers for y in lines])
    seen = seen[np.isfinite(seen)]
    low, high = map(float, np.quantile(seen, [0.005, 0.995]) if len(seen) else (0, 255))
    if low > -_MARGIN and high < 255 + _MARGIN and high + record.threshold > _LEAST_SPAN:
        low, high = 0, 255
    else:
        room = _THRESHOLDS * record.threshold or 1
        low, high = max(low - room, 0) if low >= 0 else low - room, high + room
    values = LazyArray(shown.shape, np.dtype(np.uint8), replace(make, low=low, high=high))
    labels = replace(Labels.blank(len(shown.shape)), frame_rate=labels_of(record).frame_rate)
    sentence = (
        "The panels are the frame, its background, and the frame inside the mask, a little "
        f"brightened. Black is {low:.4g} and white is {high:.4g}."
    )
    return Labelled(
        name="panels", values=values, labels=named(labels, shown), frame_axes=(0,)
    ), sentence


@dataclass(frozen=True, kw_only=True)
class _Panels:
    framing: Framing
    width: int  # of one panel
    parts: dict[str, LazyArray]
    low: float = 0
    high: float = 255

    def lines(self, name: str, number: int, lines: slice) -> Array:
        """Some lines of a frame, with the axes row, column and colour."""
        values, index = self.parts[name], np.unravel_index(number, self.framing.rows_shape)
        down = next(axis for axis in self.framing.other_axes if self.framing.shape[axis] > 1)
        places = dict(zip(self.framing.frame_axes, index, strict=True)) | {down: lines}
        key = tuple(places.get(axis, slice(None)) for axis in range(values.ndim))
        return values[key].reshape(lines.stop - lines.start, self.width, -1)[..., :3]

    def __call__(self, box: Box) -> Array:
        out, (frames, lines) = np.empty(box_shape(box), np.uint8), box[:2]
        for picture, number in zip(out, range(frames.start, frames.stop), strict=True):
            for some in split(lines.start, lines.stop, 1 + _STRIP_PIXELS // self.width):
                strip = self._strip(number, some)
                strip = strip if out.ndim == 4 else strip[..., 0]
                picture[shifted(some, lines.start)] = strip[(slice(None), *box[2:])]
        return out

    def _strip(self, number: int, lines: slice) -> Array:
        # The sparse part comes first, because reading its frames may be what makes the mask.
        sparse, background, mask = (self.lines(name, number, lines) for name in _NEEDED)
        frame = self._levels(sparse + background)
        lifted = frame - (frame >> 2)
        lifted += _LIFT - 1
        lifted *= mask[..., :1]
        return np.hstack([frame, self._levels(np.array(background)), lifted])

    def _levels(self, values: Array) -> Array:
        """`values` are used up. What is missing becomes black."""
        if (self.low, self.high) != (0, 255):
            values -= self.low
            values *= 255 / (self.high - self.low)
        values += 0.5
        return np.fmin(np.fmax(values, 0, out=values), 255, out=values).astype(np.uint8)
