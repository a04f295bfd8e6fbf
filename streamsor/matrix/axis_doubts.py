"""Doubts about a frame axis that the user did not choose. They change nothing that is read."""

import math

from streamsor.common.text import format_shape
from streamsor.common.types import Shape
from streamsor.sources.source import Source

_SMALLEST_PICTURE = 8  # pixels a side
_SMALLEST_SCAN = 32  # positions a side; fewer may well be as many planes as time points
_ASPECTS = ((4, 3), (3, 2), (16, 9), (16, 10), (5, 4))


def axis_notes(source: Source, axis: int) -> list[str]:
    shape = source.shape
    option = "--frame-axis (frame_axis= in Python)"
    if shape[axis] == 1 and math.prod(shape) > 1:
        longer = ", ".join(f"axis {i} has {n}" for i, n in enumerate(shape) if n > 1)
        return [
            f"there is only one time point (axis {axis}), so the matrix has one row. "
            f"Pick another frame axis with {option}: {longer}"
        ]
    if source.traits.frame_axis is not None:
        return []
    if _may_be_a_scan(source):
        return [
            f"nothing says which axes of {format_shape(shape)} number the frames, so axis 0 is "
            "taken. If the first two are the positions of a scan, pass --frame-axis 0,1 "
            "(frame_axis=(0, 1) in Python). If time is last or elsewhere, pass its axis's number"
        ]
    if _time_looks_last(source):
        return [
            f"the shape {format_shape(shape)} suggests that time is last, but frames are taken "
            f"along axis 0. If time is last, pass --frame-axis {len(shape) - 1} "
            f"(frame_axis={len(shape) - 1} in Python)"
        ]
    return []


def _may_be_a_scan(source: Source) -> bool:
    """Whether four or more axes start with a picture's two, and no axis is one of colours.

    That may be a picture at each place of a scan, or volumes with time last. No shape tells which.
    """
    shape = source.shape
    if len(shape) < 4 or min(shape[2], shape[-1]) <= 4:
        return False
    two_squares = shape[0] == shape[1] >= _SMALLEST_SCAN and shape[2] == shape[3]
    return two_squares or _time_looks_last(source)


def _time_looks_last(source: Source) -> bool:
    """Whether the first two axes look like a picture's, while the last two do not."""
    shape = source.shape
    if source.traits.format.startswith("MATLAB"):  # MATLAB's users put time last by custom
        return True
    if len(shape) > 3 and shape[-1] <= 4:  # the last axis is colour
        return False
    first, last = shape[:2], shape[-2:]
    if min(first) < _SMALLEST_PICTURE:
        return False
    usual_end = 0.7 <= last[1] / last[0] <= 2
    if len(shape) > 3 and usual_end and min(last) > max(first):
        return False  # each time point holds several planes or channels
    if first[0] == first[1] != shape[-1]:
        return True
    if _has_common_aspect(last) and not _has_common_aspect(first):
        return False
    return 0.5 <= first[1] / first[0] <= 2 and not usual_end


def _has_common_aspect(sides: Shape) -> bool:
    """Whether a camera's frame or a global grid has these sides, either way up."""
    short, long = sorted(sides)
    # A global grid is twice as wide as high, give or take a repeated meridian or a second pole.
    return any(long * b == short * a for a, b in _ASPECTS) or abs(long - 2 * short) <= 2
