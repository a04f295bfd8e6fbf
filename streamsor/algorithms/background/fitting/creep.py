"""Whether frames are shifted from their background, by too little for `camera.py` to notice.

A camera that creeps, turns or zooms by a pixel or two makes one side of every edge brighter and
the other darker. An object knows nothing of the edges behind it, so it shows no such pattern. What
the components or the stretches have taken in is in the background, and does not count.
"""

import numpy as np

from streamsor.algorithms.background.fitting.film import Film
from streamsor.algorithms.background.kernels.marking import NOISE_SIGMAS
from streamsor.algorithms.background.layout import Layout
from streamsor.algorithms.background.model import Model, Stretch
from streamsor.algorithms.background.samples import evenly
from streamsor.common.types import Array
from streamsor.engine.disk.filed import mapped

_FRAMES, _FEWEST_FRAMES = 16, 4  # so many are looked at, and so many of those must be shifted
# One movement of the whole picture has to give the sign of the residual at all of its edges, even
# at those that stay under the threshold. Chance gives an agreement of 0, and the most is 1.
_AGREEMENT = 0.5
# The cells of the mask that it explains have to be so many, and to spread over this share of the
# picture's height and width, so that a swaying object is not enough.
_FEWEST_CELLS, _SPREAD = 20, 0.25
# They also have to matter, by being this share of the picture, or else of the mask.
_OF_PICTURE, _OF_MASK = 0.02, 0.3


def shifted_frames(film: Film, model: Model, *, adaptive: bool) -> list[int]:
    """Some of the frames that are, or none. `adaptive` says that noise raises the thresholds."""
    if not film.layout.is_picture:
        return []
    chosen, found = evenly(film.kept, _FRAMES), []
    for stretch in model.stretches:
        if len(kept := np.intersect1d(chosen, film.within(stretch.frames))):
            found += _in_stretch(film, model, stretch, kept, adaptive)
    return found if len(found) >= _FEWEST_FRAMES else []


def _in_stretch(
    film: Film, model: Model, stretch: Stretch, kept: Array, adaptive: bool
) -> list[int]:
    layout, numbers = film.layout, film.samples.numbers[kept]
    own, green = numbers - stretch.frames.start, layout.channels // 2
    weights, components = stretch.U[own] * stretch.s, mapped(stretch.Vt)
    y, x = np.indices(layout.grid).reshape(2, -1) * layout.step + layout.step // 2

    def columns(y: Array, x: Array) -> Array:
        return np.ravel_multi_index((y, x, green), layout.shape, mode="clip")

    values = film.thumbnails(kept, model.offset)[:, green].reshape(len(kept), -1)
    residuals = film.unsaturated(values, values - weights @ components[:, columns(y, x)])
    residuals, thresholds = np.nan_to_num(residuals), stretch.thresholds[own, None]
    least = adaptive * NOISE_SIGMAS * model.noise[columns(y, x)]
    masks, found = np.abs(residuals) > np.maximum(least, thresholds), set()
    for reach in {1, max(layout.step, 3)}:  # a slope shows shifts of about its own reach
        down, right = (
            weights @ (components[:, columns(y + i, x + j)] - components[:, columns(y - i, x - j)])
            for i, j in ((reach, 0), (0, reach))
        )
        steepness = np.hypot(down, right)
        for n, edges in enumerate((steepness > thresholds) & np.isfinite(steepness)):
            needed = max(_FEWEST_CELLS, min(_OF_PICTURE * len(y), _OF_MASK * masks[n].sum()))
            if np.count_nonzero(masks[n] & edges) >= needed:
                at = (each[edges] for each in (y, x, down[n], right[n], residuals[n], masks[n]))
                if _explained(layout, *at) >= needed:
                    found.add(int(numbers[n]))
    return sorted(found)


def _explained(
    layout: Layout, y: Array, x: Array, down: Array, right: Array, residual: Array, mask: Array
) -> float:
    """The cells of the mask whose sign the best shift, turn and zoom gives, less the others.

    The arguments are those at one frame's edges, where `down` and `right` are the slopes.
    """
    steepness, side = np.hypot(down, right), max(layout.height, layout.width)
    down, right, signs = down / steepness, right / steepness, np.sign(residual)
    effects = np.stack([down, right, (down * x - right * y) / side, (down * y + right * x) / side])
    expected = np.linalg.lstsq(effects @ effects.T, effects @ signs)[0] @ effects
    if expected @ signs <= _AGREEMENT * np.abs(expected).sum():
        return 0
    votes = signs * np.sign(expected) * mask
    spread = min(_span(y, votes) / layout.height, _span(x, votes) / layout.width)
    return float(votes.sum()) if spread >= _SPREAD else 0


def _span(places: Array, votes: Array) -> int:
    """The pixels along one axis that hold the middle four fifths of the votes."""
    sums = np.bincount(places, votes).cumsum()
    return int(np.argmax(sums >= 0.9 * sums[-1]) - np.argmax(sums >= 0.1 * sums[-1]))
