"""Cleans the mask of one frame, from the codes that `marking.py` gives its pixels."""

import math
from typing import NamedTuple

import numpy as np

from streamsor.common.types import Array

SOLID, STRONG = 254, 255
RATIO_STEPS = 200  # a code below SOLID is this many times the ratio of a pixel to its background
_FAINT = 140  # from this code on, a pixel is taken for shadow whatever its neighbours are
# A deeper shadow must be even: pixels so far apart have codes that differ by at most so much.
_APART, _ALIKE = 2, 8
# Where so many of 25 pixels are solid, the others are a dark object and no shadow. Any fewer would
# let an object grow into its shadow.
_SOME = 11
_LONE = 4  # a blob has nothing that could cast it if less than one part in so many is solid


class Sizes(NamedTuple):
    gap: int  # the radius of the gaps that are closed
    reach: int  # the radius within which solid pixels take back the shadow between them
    holes: int  # the largest area that is filled


def sizes(height: int, width: int) -> Sizes:
    """They grow with the picture, as the objects in it do."""
    side = math.sqrt(height * width)
    gap, reach = max(1, round(side / 150)), max(1, round(side / 30))
    return Sizes(gap=gap, reach=reach, holes=max(16, height * width // 100))


def cleaned(codes: Array) -> Array:
    from scipy import ndimage

    if not codes.any():
        return codes > 0
    gap, reach, holes = sizes(*codes.shape)
    # Speckle goes, and what may be shadow. A small object stays if it is strong.
    deep = (codes > 0) & (codes < _FAINT)
    solid, blobs = (
        (codes >= SOLID) | deep & ~(_even(codes) & _even(codes.T).T),
        _majority(codes > 0, 2),
    )
    mask = blobs & (_counts(solid, 2) >= _SOME)
    mask |= _without_specks(codes == STRONG)

    # Shadow comes back where it lies inside an object, or where there is no object to cast it.
    blobs |= _without_specks(codes % 2 == 1)
    mask |= blobs & _closed(mask, reach)
    labels, count = ndimage.label(blobs)
    marked = np.bincount(labels[mask], minlength=count + 1)
    mask |= blobs & (_LONE * marked < np.bincount(labels.ravel()))[labels]

    mask = _closed(mask, gap)
    labels, _ = ndimage.label(~mask)
    filled = np.bincount(labels.ravel()) <= holes
    filled[labels[[0, -1]]] = filled[labels[:, [0, -1]]] = False
    return mask | filled[labels]


def _without_specks(strong: Array) -> Array:
    return strong & _dilated(_majority(strong, 1), 1)


def _even(codes: Array) -> Array:
    """Where a pixel further up or down has about the same code."""
    alike = np.abs(codes[_APART:].astype(np.int16) - codes[:-_APART]) <= _ALIKE
    even = np.zeros(codes.shape, bool)
    even[_APART:] = alike
    even[:-_APART] |= alike
    return even


def _majority(mask: Array, radius: int) -> Array:
    return _counts(mask, radius) > (2 * radius + 1) ** 2 // 2


def _counts(mask: Array, radius: int) -> Array:
    (height, width), side = mask.shape, 2 * radius + 1
    padded = np.pad(mask.view(np.uint8), radius)
    rows = np.add.reduce([padded[i : i + height] for i in range(side)], dtype=np.uint8)
    return np.add.reduce([rows[:, i : i + width] for i in range(side)], dtype=np.uint8)


def _dilated(mask: Array, radius: int) -> Array:
    from scipy import ndimage

    return ndimage.maximum_filter(mask, 2 * radius + 1, mode="constant")


def _closed(mask: Array, radius: int) -> Array:
    return ~_dilated(~_dilated(mask, radius), radius)
