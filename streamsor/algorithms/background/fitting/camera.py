"""Whether the camera moves, from the shifts between some of the whole frames."""

import numpy as np

from streamsor.algorithms.background.fitting.film import Film
from streamsor.algorithms.background.samples import evenly
from streamsor.common.types import Array

_PAIRS = 8
_SIDE, _LEAST_SIDE = 48, 12  # of a patch, in pixels or in cells of a thumbnail
_BETTER = 0.75  # a shift is real if it brings the median difference down to this share
_SHARE = 0.3  # of the pairs of frames; a camera that is knocked once does not count as moving


def camera_moves(film: Film) -> bool:
    """It does if, time and again, most quarters of the picture are shifted from an earlier frame.

    Patches of the frames show a shake, and patches of the thumbnails a pan. Frames that are close
    in time show a fast one, and others a slow one.
    """
    layout = film.layout
    if not layout.is_picture:
        return False
    firsts, green = evenly(np.arange(len(film.kept) - 1), _PAIRS), layout.channels // 2
    sharp, wide = [], []
    for kept in film.kept[np.stack([firsts, firsts + 1], axis=1)]:
        frames = film.columns(kept, slice(0, layout.columns)).reshape(2, *layout.shape)
        sharp.append(_patches(frames[..., green]))
        wide.append(_patches(layout.thumbnails(frames)[:, green]))
    for patches in map(np.stack, [sharp, wide] if layout.step > 1 else [sharp]):
        if patches.shape[-1] >= _LEAST_SIDE:
            near, far = (patches[:, 0], patches[:, 1]), (patches[:-1, 0], patches[1:, 0])
            if max(np.mean(_shifted(*each).sum(axis=1) >= 3) for each in (near, far)) >= _SHARE:
                return True
    return False


def _patches(pictures: Array) -> Array:
    """One from each quarter of each picture, with the light and any hot pixels taken out."""
    height, width = pictures.shape[1:]
    side = min(_SIDE, height // 2, width // 2) // 2 * 2
    tops, lefts = ([i * length // 4 - side // 2 for i in (1, 3)] for length in (height, width))
    cut = [pictures[:, y : y + side, x : x + side] for y in tops for x in lefts]
    patches = np.stack(cut, axis=1).astype(float)
    ordered = np.sort(patches[..., ::2, ::2].reshape(len(pictures), 4, 1, 1, -1))
    low, middle, high = (ordered[..., int(q * ordered.shape[-1])] for q in (0.1, 0.5, 0.9))
    return ((patches - middle) / np.where(high > low, high - low, np.inf)).clip(-1, 1)


def _shifted(first: Array, second: Array) -> Array:
    """For each pair of patches, whether the second is the first, moved."""
    side = first.shape[-1]
    window = np.outer(np.hanning(side), np.hanning(side))
    cross = np.fft.rfft2(second * window) * np.fft.rfft2(first * window).conj()
    # The root keeps some of the weight of the strong waves, which noise does not reach.
    correlation = np.fft.irfft2(cross / np.maximum(np.sqrt(np.abs(cross)), 1e-30))
    found = np.zeros(first.shape[:2], bool)
    for pair in np.ndindex(found.shape):
        peak = np.unravel_index(correlation[pair].argmax(), (side, side))
        shift = [(int(place) + side // 2) % side - side // 2 for place in peak]
        if any(shift):
            before = tuple(slice(max(-by, 0), side - max(by, 0)) for by in shift)
            after = tuple(slice(max(by, 0), side - max(-by, 0)) for by in shift)
            moved, still = (_spread(second[pair][after] - first[pair][x]) for x in (before, after))
            found[pair] = moved < _BETTER * still
    return found


def _spread(differences: Array) -> float:
    """What moves over less than half of the patch does not count."""
    return float(np.median(np.abs(differences - np.median(differences))))
