"""How the light changes across a picture, as a start for the fit of each pixel.

Someone who stands still while a lamp is on looks, at those pixels, just like the lamp. But light is
smooth: beside the first component, the others are about the same in neighbouring pixels. So their
ratios to the first are taken from a wide neighbourhood, in which the person is a minority.

A lamp that is in view, or a wall right beside one, does not follow its neighbourhood. Such a pixel
gets a light of its own, if that explains nearly all the frames that the smooth light does not.
"""

import numpy as np

from streamsor.algorithms.background.kernels.regression import regress
from streamsor.common.types import Array

_THINNED = 3  # one cell in so many, along each side, is enough for something smooth
_WINDOWS = 5  # so many of the neighbourhoods fit across the picture
_LARGEST_RATIO = 4
_FEWER = 4  # a light of its own leaves a pixel so many times fewer outliers, and so many fewer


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


def own_light(values: Array, basis: Array, loads: Array, floor: float, threshold: float) -> Array:
    """Refit the columns of `loads` that need a light of their own, and return their numbers."""

    def outliers(columns: Array | slice, fit: Array) -> Array:
        return np.count_nonzero(np.abs(values[:, columns] - basis @ fit) > threshold, axis=0)

    before = outliers(slice(None), loads)
    tried = np.flatnonzero(before > _FEWER)
    # At so wide a scale nothing is an outlier but hot values, so the start does not matter.
    own = regress(values[:, tried], basis, floor=_FEWER * threshold, rounds=3).coefficients
    hopeful = 2 * outliers(tried, own) < before[tried]  # most are just often covered
    tried, own = tried[hopeful], own[:, hopeful]
    own = regress(values[:, tried], basis, floor=floor, start=own, rescale=False).coefficients
    better = _FEWER * (outliers(tried, own) + 1) < before[tried]
    loads[:, tried[better]] = own[:, better]
    return tried[better]
