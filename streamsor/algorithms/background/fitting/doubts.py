"""What the user has to be told about a film that does not suit the model."""

import numpy as np

from streamsor.algorithms.background.fitting.camera import camera_moves
from streamsor.algorithms.background.fitting.creep import shifted_frames
from streamsor.algorithms.background.fitting.film import Film
from streamsor.algorithms.background.fitting.stretches import Stays
from streamsor.algorithms.background.fitting.threshold import MOST_SHARE
from streamsor.algorithms.background.model import Model, Stretch, sizes_of
from streamsor.algorithms.background.samples import FRAMES, evenly
from streamsor.common.text import count
from streamsor.common.types import Array
from streamsor.engine.disk.filed import mapped

_FEWEST_FRAMES = 20
# The fit has failed if its typical residual is this share of the scene's contrast, and is no noise,
# because neighbours have the same sign in this share of the pairs.
_MISFIT, _ALIKE = 0.05, 0.75
_MOST_DIFFERENT = 0.25  # of the scene, in new frames
_DIM = 0.1  # of the brightness of the film's brighter frames
_TOO_HIGH = 2.5  # times the threshold that would suit their brightness
# These shares of a film and of new frames may be too dark, as in a fade. The second is larger,
# because new frames are also judged where signed values cross zero.
_FEW_DARK, _FEW_NEW_DARK = 0.1, 0.25
_LARGE = 0.1  # a sudden change to this share of the scene is named, however short the film
_BLACK = 0.1  # of the scene's highest brightness
_FEWEST_LIT, _MOST_LIT = 4, 0.5  # a black scene has from so many lit entries to this share of them
RAISED = 2  # a frame whose threshold is so many times the usual one is worth a word
_STABILISE = (
    "`background` needs a fixed camera: stabilise the film first, or keep a part in which the "
    "camera rests with --frames (select in Python)"
)
_MOVING = f"so the mask cannot be trusted. {_STABILISE}"


def failure(film: Film, model: Model) -> str | None:
    """Why the mask cannot be trusted at all, if it cannot."""
    if (frames := film.length - len(film.blank)) < _FEWEST_FRAMES:
        return (
            f"too few frames: with {frames}, the background cannot be told from what moves over "
            f"it. Use {_FEWEST_FRAMES} or more, or split these against the fit of a longer film"
        )
    if camera_moves(film):
        return f"the camera seems to move, {_MOVING}"
    if film.layout.is_picture and any(_misfits(film, each) for each in model.stretches):
        return f"no background fits the film, as with a moving camera, {_MOVING}"
    return None


def lesser(film: Film, model: Model, linger: int, *, adaptive: bool) -> list[str]:
    stays = (_in_the_dark(film, each) or _stay(film, each, linger) for each in model.stretches)
    # Shifted edges would pass for lasting changes too, whose remedies do not help with them.
    cause = _creep(film, model, adaptive) or next(filter(None, stays), None)
    raised = [
        each.frames.start + np.flatnonzero(each.thresholds > RAISED * each.threshold.usual)
        for each in model.stretches
    ]
    return [*filter(None, [cause, _night(film, model)]), *about_raised(np.concatenate(raised))]


def about_raised(frames: Array) -> list[str]:
    """`frames` are those whose threshold had to be raised far."""
    if not len(frames):
        return []
    return [
        f"the background does not fit {count(len(frames), 'frame')} (the first is frame "
        f"{frames[0]}), as with a flash, much more noise, a shifted camera or a very large object. "
        "The threshold was raised there, so the mask may miss objects; a --threshold (threshold=) "
        "that you give holds in every frame"
    ]


def about_new_frames(strengths: Array, heights: Array, shares: Array) -> str | None:
    """Why a split of new frames cannot be trusted, if it cannot.

    The arguments are those of `Signs`, in `subtraction.py`.
    """
    if not len(shares):
        return None
    if len(dark := _too_dark(strengths, heights, _FEW_NEW_DARK)):
        return (
            f"the fitted film is {1 / float(np.median(strengths[dark])):.3g} times as bright as "
            f"{len(dark)} of these frames, so its threshold may miss everything in them. Bring "
            "them to its units, or run `background` on them"
        )
    if (share := float(np.median(shares))) > _MOST_DIFFERENT:
        return (
            f"in most of these frames, {share:.0%} or more of the scene differs from the fitted "
            "background, as if the camera, the light or the scene had changed. Run `background` "
            "on them"
        )
    return None


def _too_dark(strengths: Array, heights: Array, few: float) -> Array:
    """The dark frames whose threshold has not come down with them, unless they are few."""
    dark = (strengths > 0) & (strengths < _DIM) & (heights > _TOO_HIGH * strengths)
    return np.flatnonzero(dark & (dark.mean() > few))


def _night(film: Film, model: Model) -> str | None:
    size = max(each.size for each in model.stretches)
    level = size / film.layout.columns**0.5  # of a pixel in a bright frame
    if not film.layout.is_picture or not level or film.black < -_BLACK * level:
        return None  # such values are no brightness
    strengths = np.concatenate([sizes_of(each.U * each.s) for each in model.stretches]) / size
    heights = np.concatenate([each.thresholds for each in model.stretches]) / (MOST_SHARE * level)
    if not len(dark := _too_dark(strengths, heights, _FEW_DARK)):
        return None
    return (
        f"{count(len(dark), 'frame')} (the first is frame {dark[0]}) are too dark for the "
        "threshold, so the mask may miss objects in them. Fit them by themselves with --frames "
        "(select in Python), or give a lower --threshold (threshold=)"
    )


def shortfall(rank: int, *, by_budget: bool) -> str | None:
    """`rank` is that of a fit which needs more components, or else 0."""
    if not rank:
        return None
    if by_budget:
        return f"the memory budget held the background's rank at {rank}; raise it, or set the rank"
    return (
        f"the background needs more than {count(rank, 'component')}, the most that are sought in "
        "so many frames. Set --rank (rank= in Python), or use `rpca`"
    )


def _background(film: Film, stretch: Stretch, numbers: Array, which: Array) -> tuple[Array, Array]:
    """That of these frames at these scattered entries, and its components there."""
    components = mapped(stretch.Vt)[:, film.samples.columns[which]]
    return (stretch.U[numbers - stretch.frames.start] * stretch.s) @ components, components


def _at_entries(film: Film, stretch: Stretch, numbers: Array) -> tuple[Array, Array]:
    """The values and the residual of these frames, at the scattered entries."""
    background, components = _background(film, stretch, numbers, film.searched)
    values = film.entries(numbers, film.searched)
    residual = film.unsaturated(values, values - background)
    residual[:, ~components.any(axis=0)] = 0  # these columns are stuck, and have an offset
    return values, residual


def _misfits(film: Film, stretch: Stretch) -> bool:
    numbers = film.samples.numbers[evenly(film.within(stretch.frames), 16)]
    values, residual = _at_entries(film, stretch, numbers)
    contrast = np.subtract(*np.quantile(values, [0.99, 0.01]))
    alike = np.mean(np.equal(*np.split(residual > 0, 2, axis=1)))
    large = max(_MISFIT * contrast, film.least_noise)
    return bool(np.median(np.abs(residual)) > large and alike > _ALIKE)


def _creep(film: Film, model: Model, adaptive: bool) -> str | None:
    if not (shifted := shifted_frames(film, model, adaptive=adaptive)):
        return None
    return (
        f"the camera or the whole scene seems to shift a little, as in frame {shifted[0]}, so "
        f"edges of the scene can show in the mask. {_STABILISE}"
    )


def _in_the_dark(film: Film, stretch: Stretch) -> str | None:
    """A black ground shows no light, so an object that rests on it is just like a lamp."""
    if not film.layout.is_picture:
        return None
    numbers = film.samples.numbers[evenly(film.within(stretch.frames), FRAMES)]
    background = _background(film, stretch, numbers, film.present)[0]
    below, above = (_highest(each.max(axis=0)) for each in (-background, background))
    if min(below, above) > _BLACK * max(below, above):
        return None  # zero is not black where the values swing to both sides of it
    sizes = np.abs(background)
    most, least = sizes.max(axis=0), sizes.min(axis=0)
    lit = most > max(stretch.threshold.usual, _BLACK * _highest(most))
    if lit.sum() < _FEWEST_LIT or lit.mean() > _MOST_LIT:
        return None
    goes_out = np.abs(film.entries(numbers, film.present[lit])).min(axis=0) < _BLACK * most[lit]
    if np.mean(goes_out & ((most - least)[lit] > stretch.threshold.usual)) < 0.5:
        return None
    return (
        f"the scene is black but for {lit.mean():.1%} of it, which comes and goes. That part is "
        "taken for light, so the mask may miss it. If it is an object, add a constant of about its "
        "brightness to the film"
    )


def _highest(values: Array) -> float:
    """A few hot pixels do not count."""
    return float(np.sort(values)[-_FEWEST_LIT:][0])


def _stay(film: Film, stretch: Stretch, linger: int) -> str | None:
    """Words on a lasting change that is in the mask, if there is one."""
    numbers = film.samples.numbers[film.within(stretch.frames)]
    stays = Stays.of(numbers, _at_entries(film, stretch, numbers)[1], stretch.threshold.usual)
    length, lasting = stretch.frames.stop - stretch.frames.start, stays.lasting(linger)
    if not lasting.any():
        # Even in a short film, so much that changes at once is more likely a light than an object.
        lasting = stays.sudden()
        if lasting.mean() < _LARGE:
            return None
    middle = np.flatnonzero(lasting)[np.argsort(stays.first[lasting])[lasting.sum() // 2]]
    first, last = numbers[[stays.first[middle], stays.stop[middle] - 1]]
    remedy = "Fit that part of the film by itself, with --frames (select in Python)"
    if (longest := min(length, int(stays.lingers()[middle]))) <= linger:
        remedy = f"To make it background, set --linger (linger=) below {longest} frames"
    if lasting.mean() >= _LARGE:
        remedy += ". If it is a light, set a higher --rank (rank=)"
    return (
        f"one background does not hold for the whole film: about {lasting.mean():.1%} of the "
        f"scene changes {'for good' if stays.at_an_end[middle] else 'for a while'}, and stays in "
        f"the mask from about frame {first} to {last}. {remedy}"
    )
