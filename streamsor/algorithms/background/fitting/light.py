"""How the light changes across a picture, as a start for the fit of each pixel.

Someone who stands still while a lamp is on looks, at those pixels, just like the lamp. But light is
smooth: beside the first component, the others are about the same in neighbouring pixels. So their
ratios to the first are taken from a wide neighbourhood, in which the person is a minority.
"""

import numpy as np

from streamsor.algorithms.background.kernels.regression import regress
from streamsor.common.types import Array

_THINNED = 3  # one cell in so many, along each side, is enough for something smooth
_WINDOWS = 5  # so many of the neighbourhoods fit across the picture
_LARGEST_RATIO = 4


def light_ratios(thumbnails: Array, basis: Array, floor: float) -> Array:
    """Each component over the first, with the axes component, channel, row and column."""
    from scipy import ndimage

    rank = basis.shape[1]
    ratios = np.ones((rank, *thumbnails.shape[1:]), basis.dtype)
    if rank == 1:
        return ratios
    thin = thumbnails[..., ::_THINNED, ::_THINNED]
    loads = regress(thin.reshape(len(thin), -1), basis, floor=floor).coefficients
    lit = np.abs(loads[0]) > floor
    window = [2 * round(side / _WINDOWS / 2) + 1 for side in thin.shape[2:]]
    rows, columns = (np.arange(side) // _THINNED for side in thumbnails.shape[2:])
    for ratio, load in zip(ratios[1:], loads[1:], strict=True):
        own = (load[lit] / loads[0, lit]).clip(-_LARGEST_RATIO, _LARGEST_RATIO)
        field = np.full(len(lit), np.median(own) if lit.any() else 0, basis.dtype)
        field[lit] = own
        smooth = ndimage.median_filter(field.reshape(thin.shape[1:]), (1, *window), mode="nearest")
        ratio[...] = smooth[:, rows][..., columns]
    return ratios
