"""Finds where the fit took an object for the background, because it stayed for most of the film.

Such an object leaves a *ghost*: a patch that stands out, and keeps still, in the frames that it is
absent from. The outline tells a ghost from an object. An object has its edge in the frame, and a
ghost has it in the background. Under a ghost, the background is taken from those frames alone.

A lamp in view can look the same while the light changes. But an object follows the light around it.
"""

import numpy as np

from streamsor.common.types import Array

_CLEARER = 1.15  # how many times stronger the edge has to be in the background
_ABOVE_TEXTURE = 1.5  # and than the steps just outside it
_ENOUGH = 1.25  # the leads of all the frames have to add up to this
_LEAST_OUTLINE = 16  # cells
_LEAST_FRAMES = 3
_ENDS = 12  # an end of the film is one part in so many
_ACROSS = 2  # cells from just inside an outline to well outside it


def revealing(
    thumbnails: Array, background: Array, lamps: Array, threshold: float, least: int
) -> Array:
    """For each frame and cell, whether it shows what an object hides in the others.

    The arrays have the axes frame, channel, row and column. `lamps` marks the cells that do not
    follow the light. A cell has to be revealed in `least` frames, and in a few in any case.
    """
    from scipy import ndimage

    off, still = np.zeros((2, len(thumbnails), *lamps.shape), bool)
    before = None
    for index, residual in enumerate(map(np.subtract, thumbnails, background)):
        off[index] = _size(residual) > threshold
        if before is not None:
            still[index - 1 : index + 1] |= _size(residual - before) < threshold / 2
        before = residual
    still &= off
    revealed, balance = np.zeros_like(off), np.zeros(lamps.shape)
    for index in np.flatnonzero(still.sum(axis=(1, 2)) >= _LEAST_OUTLINE).tolist():
        labels, count = ndimage.label(still[index])
        leads = _leads(labels, count, off[index], thumbnails[index], background[index])
        balance += leads[labels]
        ghosts = leads > 0
        if ghosts.any():
            areas = np.bincount(labels.ravel())
            ghosts &= 2 * np.bincount(labels[lamps], minlength=count + 1) < areas
        if ghosts.any():
            # The ghost's faint parts, and the pixels between the cells, belong to it too.
            around = ndimage.binary_dilation(ghosts[labels], np.ones((3, 3)), iterations=2)
            revealed[index] = around & (ghosts[labels] | ~off[index])
    # An object passes for a ghost in a frame now and then, but not in most.
    upheld = ndimage.maximum_filter(balance >= _ENOUGH, 5) & (balance >= 0)
    # What rests for most of the film has arrived or left. It seldom steps aside for a moment, and
    # returns to the very same place, as it would if a passer-by were the background.
    times, few = revealed.sum(axis=0), max(_LEAST_FRAMES, len(off) // _ENDS)
    upheld &= revealed[:few].any(axis=0) | revealed[-few:].any(axis=0) | (times >= 3 * few)
    return revealed & upheld & (times >= max(least, _LEAST_FRAMES))


def _size(differences: Array) -> Array:
    return np.abs(differences).max(axis=-3)


def _leads(labels: Array, count: int, off: Array, frame: Array, background: Array) -> Array:
    """For each label: 1 if all of its edge is in the background, down to -1 if in the frame."""
    (height, width), cells = labels.shape, np.flatnonzero(labels)
    y, x = np.divmod(cells, width)
    down, right = _ACROSS * np.array([[1, -1, 0, 0], [0, 0, 1, -1]])[..., None]
    beyond, further = (
        np.clip(y + n * down, 0, height - 1) * width + np.clip(x + n * right, 0, width - 1)
        for n in (1, 2)
    )
    # Where an object happens to match the background, it has a hole, whose rim is no outline.
    ways, chosen = np.nonzero(~off.ravel()[beyond] & ~off.ravel()[further])
    inside, outside, further = cells[chosen], beyond[ways, chosen], further[ways, chosen]
    own = labels.ravel()[inside]

    def steps(picture: Array, start: Array) -> Array:
        flat = picture.reshape(len(picture), -1)
        return np.abs(flat.take(start, axis=1) - flat.take(outside, axis=1)).max(axis=0)

    # The ghost of a slow mover has one side in the frame, so the sides count by themselves.
    edges, texture = steps(background, inside), steps(background, further)
    lead = edges - steps(frame, inside)
    pro, con = (np.bincount(own, each.clip(0), count + 1) for each in (lead, -lead))
    long_enough = np.bincount(own, minlength=count + 1) >= _ACROSS * _LEAST_OUTLINE
    # A background has steps anyway, and those show no object.
    pro *= np.bincount(own, edges - _ABOVE_TEXTURE * texture, count + 1) > 0
    both = pro + _CLEARER * con
    return np.divide(
        pro - _CLEARER * con, both, np.zeros(count + 1), where=long_enough & (both > 0)
    )
