"""Finds where the fit took an object for the background, because it stayed for most of the film.

Such an object leaves a *ghost*: a patch that stands out, and keeps still, in the frames that it is
absent from. The outline tells a ghost from an object. An object has its edge in the frame, and a
ghost has it in the background. Under a ghost, the background is taken from those frames alone.
"""

import numpy as np

from streamsor.common.types import Array

_CLEARER = 2.0  # how many times stronger the edge has to be in the background
_LEAST_OUTLINE = 16  # cells
_LEAST_FRAMES = 3
_ACROSS = 2  # cells from just inside an outline to well outside it


def revealing(thumbnails: Array, background: Array, threshold: float, least: int) -> Array:
    """For each frame and cell, whether it shows what an object hides in the others.

    The arrays have the axes frame, channel, row and column. A cell has to be revealed in `least`
    frames, and in a few in any case.
    """
    from scipy import ndimage

    residual = thumbnails - background
    off = _size(residual) > threshold
    steady = _size(residual[1:] - residual[:-1]) < threshold / 2
    still = np.zeros_like(off)
    still[1:] = steady
    still[:-1] |= steady
    still &= off
    revealed = np.zeros_like(off)
    for index in np.flatnonzero(still.sum(axis=(1, 2)) >= _LEAST_OUTLINE):
        labels, count = ndimage.label(still[index])
        ghosts = _ghosts(labels, count, off[index], thumbnails[index], background[index])
        if ghosts.any():
            # The ghost's faint parts, and the pixels between the cells, belong to it too.
            around = ndimage.binary_dilation(ghosts[labels], np.ones((3, 3)), iterations=2)
            revealed[index] = around & (ghosts[labels] | ~off[index])
    return revealed & (revealed.sum(axis=0) >= max(least, _LEAST_FRAMES))


def _size(differences: Array) -> Array:
    return np.abs(differences).max(axis=-3)


def _ghosts(labels: Array, count: int, off: Array, frame: Array, background: Array) -> Array:
    """For each label, whether its patch is a ghost."""
    (height, width), (y, x) = labels.shape, np.nonzero(labels)
    seen, hidden, outline = np.zeros((3, count + 1))
    for down, right in ((1, 0), (-1, 0), (0, 1), (0, -1)):
        v, u = (y + _ACROSS * down).clip(0, height - 1), (x + _ACROSS * right).clip(0, width - 1)
        edge = ~off[v, u]
        own, inside, outside = labels[y[edge], x[edge]], (y[edge], x[edge]), (v[edge], u[edge])
        for total, picture in ((seen, frame), (hidden, background)):
            step = np.abs(picture[:, *inside] - picture[:, *outside]).max(axis=0)
            total += np.bincount(own, step, count + 1)
        outline += np.bincount(own, minlength=count + 1)
    return (hidden > _CLEARER * seen) & (outline >= _ACROSS * _LEAST_OUTLINE)
