"""What the user has to be told about a film that does not suit the model."""

from itertools import islice

import numpy as np

from streamsor.algorithms.background.fitting.camera import camera_moves
from streamsor.algorithms.background.fitting.film import Film
from streamsor.algorithms.background.fitting.stretches import Stays
from streamsor.algorithms.background.model import Model, Stretch
from streamsor.algorithms.background.samples import evenly
from streamsor.common.text import count
from streamsor.common.types import Array
from streamsor.engine.disk.filed import mapped

_FEWEST_FRAMES = 20
# The fit has failed if its typical residual is this share of the scene's contrast, and is no noise,
# because neighbours have the same sign in this share of the pairs.
_MISFIT, _ALIKE = 0.05, 0.75
_DIM, _MOST_DIFFERENT = 0.1, 0.25  # the limits for new frames
_LARGE = 0.1  # a sudden change to this share of the scene is named, however short the film
RAISED = 2  # a frame whose threshold is so many times the usual one is worth a word
_MOVING = (
    "so the mask cannot be trusted. `background` needs a fixed camera: stabilise the film first, "
    "or keep a part in which the camera rests with --frames (select in Python)"
)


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


def lesser(film: Film, model: Model, linger: int) -> list[str]:
    stays = (_stay(film, each, linger) for each in model.stretches)
    raised = [
        each.frames.start + np.flatnonzero(each.thresholds > RAISED * each.threshold.usual)
        for each in model.stretches
    ]
    return [*islice(filter(None, stays), 1), *about_raised(np.concatenate(raised))]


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


def about_new_frames(strengths: Array, shares: Array) -> str | None:
    """Why a split of new frames cannot be trusted, if it cannot.

    The arguments are those of `Signs`, in `subtraction.py`.
    """
    if not len(shares):
        return None
    if 0 < (strength := float(np.median(strengths))) < _DIM:
        return (
            f"the fitted film is {1 / strength:.3g} times as bright as these frames, so its "
            "threshold may miss everything. Bring them to its units, or run `background` on them"
        )
    if (share := float(np.median(shares))) > _MOST_DIFFERENT:
        return (
            f"in most of these frames, {share:.0%} or more of the scene differs from the fitted "
            "background, as if the camera, the light or the scene had changed. Run `background` "
            "on them"
        )
    return None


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


def _at_entries(film: Film, stretch: Stretch, numbers: Array) -> tuple[Array, Array]:
    """The values and the residual of these frames, at the scattered entries."""
    components = mapped(stretch.Vt)[:, film.samples.columns[film.searched]]
    background = (stretch.U[numbers - stretch.frames.start] * stretch.s) @ components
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
    if length <= linger:
        remedy = f"To make it background, set --linger (linger=) below {length} frames"
    if lasting.mean() >= _LARGE:
        remedy += ". If it is a light, set a higher --rank (rank=)"
    return (
        f"one background does not hold for the whole film: about {lasting.mean():.1%} of the "
        f"scene changes for good, and stays in the mask from about frame {first} to {last}. "
        + remedy
    )
