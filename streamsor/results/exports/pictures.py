"""Which axes of a part are time, depth, channels, rows, columns and colours."""

import math
from dataclasses import dataclass

from streamsor.common.errors import InputError
from streamsor.common.labels import Labels
from streamsor.common.text import printable
from streamsor.common.types import DType, Shape
from streamsor.matrix.framing import Framing
from streamsor.matrix.stack import is_colour

_CHANNEL_NAMES = ("c", "ch", "channel", "channels")


@dataclass(frozen=True, kw_only=True)
class Pictures:
    """Each group lists axes of the part, which are run through with the last of them fastest."""

    shape: Shape
    time: tuple[int, ...]
    depth: tuple[int, ...] = ()
    channels: tuple[int, ...] = ()
    plane: tuple[int, ...]  # a picture's rows and its columns
    colours: tuple[int, ...] = ()
    maps: bool = False  # the plane is made of frame axes, so each column is one picture

    def length(self, axes: tuple[int, ...]) -> int:
        return math.prod(self.shape[axis] for axis in axes)

    def order(self, *groups: tuple[int, ...]) -> list[int]:
        """The axes of these groups, after those of length 1 that belong to none."""
        listed = [axis for group in groups for axis in group]
        return [axis for axis in range(len(self.shape)) if axis not in listed] + listed

    def sentences(self, labels: Labels) -> list[str]:
        if not self.maps:
            return []
        rows, columns = (printable(labels.dims[axis]) for axis in self.plane)
        return [f"Each picture is a map of one column of the matrix, over {rows} and {columns}."]


def pictures_of(framing: Framing, labels: Labels | None = None) -> Pictures | None:
    """None if the part is a plain matrix. Only `depth` and `channels` depend on the labels."""
    shape, frames, inner = framing.shape, framing.frame_axes, list(framing.other_axes)
    for axis in framing.other_axes:
        if shape[axis] == 1 and len(inner) > 2:
            inner.remove(axis)
    if len(inner) < 2:
        if len(frames) < 2:
            return None
        return Pictures(shape=shape, time=(*inner, *frames[:-2]), plane=frames[-2:], maps=True)
    colours = (inner.pop(),) if is_colour(tuple(shape[axis] for axis in inner[-3:])) else ()
    named = [axis for axis in inner if labels and labels.dims[axis].lower() in _CHANNEL_NAMES]
    channels: tuple[int, ...] = ()
    if len(inner) > 2 and not colours and (named or len(inner) > 3):
        channels = (named[0] if named else inner[-3],)
        inner.remove(channels[0])
    return Pictures(
        shape=shape,
        time=frames,
        depth=tuple(inner[:-2]),
        channels=channels,
        plane=tuple(inner[-2:]),
        colours=colours,
    )


def check_real(name: str, framing: Framing, dtype: DType, medium: str) -> None:
    """Refuse values that no picture can show."""
    if dtype.kind == "c":
        raise refusal(name, medium, "its values are complex", ".npy or .csv")
    if 0 in framing.shape:
        raise refusal(name, medium, "it is empty", ".npy")


def refusal(name: str, medium: str, reason: str, suffixes: str) -> InputError:
    return InputError(
        f"'{printable(name)}' cannot be written as {medium}, because {reason}. "
        f"Choose an output that ends in {suffixes}."
    )
