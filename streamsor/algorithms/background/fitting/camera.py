"""Whether the camera moves, from the shifts between some of the whole frames."""

import numpy as np

from streamsor.algorithms.background.fitting.film import Film
from streamsor.algorithms.background.samples import evenly
from streamsor.common.types import Array

_FRAMES = 9
_PATCH = 64  # pixels, or cells of a thumbnail
_LEAST_SIDE = 16
_CLEAR_PEAK = 7  # in deviations of the correlation
_SHARE = 0.3  # of the pairs of frames; a camera that is knocked once does not count as moving


def camera_moves(film: Film) -> bool:
    """It does if, time and again, most corners of the picture are shifted from an earlier frame.

    Patches of the frames show a shake, and patches of the thumbnails a pan.
    """
    layout = film.layout
    if not layout.is_picture or len(film.kept) < 4:
        return False
    firsts = evenly(np.arange(len(film.kept) - 1), _FRAMES)
    whole = slice(0, layout.columns)
    patches = []
    for kept in film.kept[np.stack([firsts, firsts + 1], axis=1)]:
        frames = film.columns(kept, whole).reshape(2, *layout.shape)
        small = np.moveaxis(film.thumbnails(kept, None), 1, 3)
        patches.append([_spectra(each[..., layout.channels // 2]) for each in (frames, small)])
    for scale in zip(*patches, strict=True):
        if (spectra := np.stack(scale)).size:
            near, far = (spectra[:, 0], spectra[:, 1]), (spectra[:-1, 0], spectra[1:, 0])
            if max(_shifted(*near).mean(), _shifted(*far).mean()) >= _SHARE:
                return True
    return False


def _spectra(pictures: Array) -> Array:
    """Of a patch in each quarter of each picture. There are none if the pictures are too small."""
    height, width = pictures.shape[1:]
    side = min(_PATCH, height // 2, width // 2) // 2 * 2
    if side < _LEAST_SIDE:
        return np.empty(0)
    corners = [
        (y * height // 4 - side // 2, x * width // 4 - side // 2) for y in (1, 3) for x in (1, 3)
    ]
    cut = np.stack([pictures[:, y : y + side, x : x + side] for y, x in corners], 1).astype(float)
    # Hot pixels stay in place, and would outweigh all that moves.
    cut = cut.clip(*np.quantile(cut[..., ::3, ::3], [0.02, 0.98], axis=(2, 3), keepdims=True))
    cut -= cut.mean(axis=(2, 3), keepdims=True)
    return np.fft.rfft2(cut * np.outer(np.hanning(side), np.hanning(side)))


def _shifted(first: Array, second: Array) -> Array:
    """For each pair, whether its patches are clearly shifted, and none is clearly in place."""
    first, second = (each / (np.abs(each).max() or 1) for each in (first, second))
    cross = first * second.conj()
    # The root keeps some of the weight of the strong waves, which noise does not reach.
    correlation = np.fft.irfft2(cross / np.maximum(np.sqrt(np.abs(cross)), 1e-30) ** 1.5)
    flat = correlation.reshape(*correlation.shape[:2], -1)
    clear = flat.max(axis=2) > _CLEAR_PEAK * flat.std(axis=2)
    moved = (clear & (flat.argmax(axis=2) > 0)).sum(axis=1)
    return (moved >= 2) & (moved > 2 * (clear.sum(axis=1) - moved))
