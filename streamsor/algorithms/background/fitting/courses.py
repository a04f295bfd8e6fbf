"""The rank of the background, and the time course of each component, from scattered entries.

The fit starts from each entry's median, and alternates between the two sides. A further component
starts from the residual, clipped so that the foreground counts for little. It is kept if it lowers
the clipped residual, and is light and not an object: either it changes most of the scene, or the
texture stays the same where it changes a part, or it wholly explains a large part that has none.
The entries that an object's component covers are left out, and the search goes on without them.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from streamsor.algorithms.background.kernels.regression import FLOOR_IN_SIGMAS, orthogonal, regress
from streamsor.common.types import Array

_CLIP = 3.0  # in deviations of the residual
_WIDE = 0.8  # a wider clip leaves this share of an entry's residuals as they are
_GAIN = 0.1  # the share by which a component has to lower the mean clipped residual
# One that gains this much is kept only if a later one gains enough. Each of many equal components
# gains little, until the last few.
_SOME_GAIN = 0.02
_MOST_OBJECTS = 3
_WIDESPREAD = 0.4  # of the entries
_SAME_TEXTURE = 0.75  # of the pairs of neighbours keep their order; chance gives a half
_FLATTER = 8  # a step that is so many times smaller has lost its order
# In a picture, a component that leaves most of the residual has to move some entries by this share
# of the contrast. Fainter ones are a codec's errors, which repeat from frame to frame.
_MOST_GAIN, _VISIBLE = 0.5, 0.02
_BRIGHT = 0.08  # of the contrast
_FAR, _FAINT = 20, 0.25  # an outlier is so many deviations off, and this share of them is faint


@dataclass(frozen=True, kw_only=True)
class Courses:
    """values = basis @ loads + noise + outliers."""

    basis: Array  # orthogonal, with a mean square of 1
    loads: Array
    sigma: float  # the noise's standard deviation in a typical entry
    unfinished: bool = False  # it has as many components as were allowed, and needs more

    @property
    def rank(self) -> int:
        return len(self.loads)

    def residual(self, values: Array) -> Array:
        return values - self.basis @ self.loads


@dataclass(frozen=True, kw_only=True)
class Search:
    paired: bool  # whether each entry of the second half is a neighbour of one in the first
    least: float  # no noise is taken to be smaller
    coarse: float  # the most noise that a picture without any is taken to have, or else 0
    rank: int | None  # if the user has set it
    most: int


def find_courses(values: Array, search: Search) -> Courses:
    """`values` has a row for each of some frames."""
    whole, fit = values, _first(values, search.least)
    # Where there is next to no noise, a light is so far beyond it that the search could not cross
    # the gap. So it first runs as if there were some.
    coarse = _coarse(values, fit, search)
    for least in [coarse] * (fit.sigma < coarse) + [search.least]:
        start = replace(fit, sigma=max(fit.sigma, least))
        values, kept = _grown(values, start, replace(search, least=least))
        fit = _alternated(values, kept, search.least, 1)
    if fit.sigma < 2 * search.least:  # the same holds for the fit of each pixel and each frame
        fit = replace(fit, sigma=max(fit.sigma, _coarse(values, fit, search)))
    if values is not whole:
        loads, _ = regress(whole, fit.basis, floor=FLOOR_IN_SIGMAS * fit.sigma)
        fit = replace(fit, loads=loads)
    return replace(fit, unfinished=kept.unfinished)


def _coarse(values: Array, fit: Courses, search: Search) -> float:
    """The noise to reckon with where there is none. Faint objects have to stand out from it too."""
    if fit.sigma >= search.coarse:
        return 0.0
    sizes = np.abs(fit.residual(values))
    far = sizes[sizes > _FAR * fit.sigma]
    return min(search.coarse, float(np.quantile(far, _FAINT)) / _FAR if len(far) else np.inf)


def _grown(values: Array, start: Courses, search: Search) -> tuple[Array, Courses]:
    """The entries that no object covers, and their fit with all the components that it needs."""
    kept = trial = start
    objects = 0
    while trial.rank != search.rank and (search.rank or _leaves_much(values, trial, search.least)):
        before, trial = trial, _with_one_more(values, trial, search.least)
        gain, covered, is_light, is_bright = _judge(values, before, trial, search)
        if gain > _SOME_GAIN and not is_light and objects < _MOST_OBJECTS:
            others = ~(covered | np.roll(covered, len(covered) // 2) & search.paired)
            if others.mean() > 0.25:
                values, objects = values[:, others], objects + 1
                kept, trial = (replace(c, loads=c.loads[:, others]) for c in (kept, before))
                continue
        if not search.rank and (gain < _SOME_GAIN or not is_light):
            break
        needed = bool(search.rank) or gain >= _GAIN or is_bright
        if trial.rank > search.most:
            return values, replace(before, unfinished=True) if needed else kept
        kept = trial if needed else kept
    return values, kept


def _leaves_much(values: Array, fit: Courses, least: float) -> bool:
    """Even where most entries fit exactly, a light may be changing the others."""
    return fit.sigma > least or bool(
        np.mean(abs(fit.residual(values)) > _CLIP * least) > _SOME_GAIN
    )


def _first(values: Array, least: float) -> Courses:
    median = np.sort(values.T)[:, len(values) // 2]
    if not median.any():
        ones = np.ones((len(values), 1), values.dtype)
        return Courses(basis=ones, loads=median[None], sigma=least)
    picture, _ = orthogonal(median[:, None], np.ones((1, 1)))
    gains, noise = regress(values.T, picture, floor=FLOOR_IN_SIGMAS * least)
    start = Courses(basis=gains.T, loads=picture.T, sigma=max(float(np.median(noise)), least))
    return _alternated(values, start, least, 2)


def _alternated(values: Array, start: Courses, least: float, rounds: int) -> Courses:
    """Fit the two sides in turn, so many times, and then until the noise has settled."""
    (basis, loads), sigma = orthogonal(start.basis, start.loads), start.sigma
    turned = np.ascontiguousarray(values.T)
    for done in range(1, 30):
        before, floor = sigma, FLOOR_IN_SIGMAS * sigma
        loads, noise = regress(values, basis, floor=floor, start=loads, rescale=False, rounds=4)
        pictures, weights = orthogonal(loads.T, basis.T)
        weights, _ = regress(turned, pictures, floor=floor, start=weights, rescale=False, rounds=4)
        basis, loads = orthogonal(weights.T, pictures.T)
        sigma = max(float(np.median(noise)), least)
        # Without noise, it can leap up in a round, from the pull of the outliers in the one before.
        if done >= rounds and 0.9 * before < sigma < 2 * before:
            break
    return Courses(basis=basis, loads=loads, sigma=sigma)


def _with_one_more(values: Array, fit: Courses, least: float) -> Courses:
    residual = fit.residual(values)
    clipped = (residual / fit.sigma).clip(-_CLIP, _CLIP)
    clipped -= fit.basis @ (fit.basis.T @ clipped) / len(values)
    course = np.linalg.eigh(clipped @ clipped.T)[1][:, -1:]
    # A start that is clipped at the noise would never reach a light that is far above it.
    wide = np.maximum(np.sort(np.abs(residual).T)[:, int(_WIDE * len(values))], _CLIP * fit.sigma)
    load = course.T @ residual.clip(-wide, wide)
    start = replace(fit, basis=np.hstack([fit.basis, course]), loads=np.vstack([fit.loads, load]))
    return _alternated(values, start, least, 3)


class _Verdict(NamedTuple):
    gain: float
    covered: Array  # the entries that the component improves
    is_light: bool
    is_bright: bool = False  # so that it matters even if it lasts for only a few frames


def _judge(values: Array, before: Courses, after: Courses, search: Search) -> _Verdict:
    """On the component that the second fit has, and the first has not."""
    misses = [np.abs(fit.residual(values)) / before.sigma for fit in (before, after)]
    old, new = (np.minimum(each, _CLIP) for each in misses)
    # A frame that is shown several times has its noise only once.
    distinct = 1 + int((values[1:] != values[:-1]).any(axis=1).sum())
    frames, entries = distinct if before.sigma > search.least else len(values), values.shape[1]
    chance = (frames**-0.5 + entries**-0.5) ** 2 / 2  # any component fits this much of the noise
    gain = 1 - float(new.mean()) / (float(old.mean()) or 1) - chance
    gains = (old - new).mean(axis=0)
    # An object's component gains all in a few entries, and light gains alike in many.
    covered = gains > max(gains.mean() / 2, 0)
    if not search.paired or not covered.any():
        return _Verdict(gain, covered, is_light=covered.mean() > _WIDESPREAD / 2)
    # The frame in which it explains the most shows best what it is.
    frame = int(np.argmax(np.where(new < old, misses[0] - misses[1], 0) @ covered))
    usual, changed = (fit.basis[frame] @ fit.loads for fit in (before, after))
    contrast = np.subtract(*np.quantile(usual, [0.99, 0.01]))
    effect = np.quantile(np.abs(changed - usual)[covered], 0.8)
    if gain < _MOST_GAIN and effect < _VISIBLE * contrast:
        return _Verdict(0.0, covered, is_light=False)
    textured = _keeps_texture(before, after, covered)
    # Without texture, light is what one component explains wholly, unlike something that moves.
    far = [np.count_nonzero(each[:, covered] > 2 * _CLIP) for each in misses]
    plain = textured is None and 4 * far[1] < far[0]
    is_light = bool(textured or covered.mean() > _WIDESPREAD / (1 + plain))
    is_bright = bool((textured or plain) and effect > _BRIGHT * contrast)
    return _Verdict(gain, covered, is_light, is_bright)


def _keeps_texture(before: Courses, after: Courses, covered: Array) -> bool | None:
    """From the frame where the new component is weakest to its strongest. None if all is plain."""
    added = after.basis - before.basis @ (before.basis.T @ after.basis) / len(after.basis)
    course = added[:, np.square(added).sum(axis=0).argmax()]
    ends = after.basis[[course.argmin(), course.argmax()]] @ after.loads
    pairs = np.logical_and(*np.split(covered, 2))
    steps = np.subtract(*np.split(ends, 2, axis=1))[:, pairs]
    steps = steps[:, np.abs(steps).max(axis=0) > after.sigma]
    orders = np.sign(steps) * (np.abs(steps) > np.abs(steps[::-1]) / _FLATTER)
    if np.count_nonzero(orders[0] == orders[1]) > _SAME_TEXTURE * max(steps.shape[1], 8):
        return True
    return None if 4 * steps.shape[1] < pairs.sum() else False
