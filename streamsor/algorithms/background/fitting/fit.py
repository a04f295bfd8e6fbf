"""From the samples to the model: the stretches, and for each its components and weights."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from streamsor.algorithms.background.fitting import doubts
from streamsor.algorithms.background.fitting.courses import find_courses
from streamsor.algorithms.background.fitting.film import Film
from streamsor.algorithms.background.fitting.pixels import PixelFit, Share, guide_from, thread_bytes
from streamsor.algorithms.background.fitting.stretches import Draft, cut_up
from streamsor.algorithms.background.fitting.threshold import find_threshold
from streamsor.algorithms.background.kernels.regression import FLOOR_IN_SIGMAS
from streamsor.algorithms.background.model import (
    BRIGHT,
    Model,
    Stretch,
    Threshold,
    Weigher,
    sizes_of,
)
from streamsor.algorithms.background.samples import FRAMES, TILE, evenly
from streamsor.common.types import Array, split
from streamsor.engine.disk.filed import Shelf
from streamsor.engine.runtime.job import Job

MOST_RANK = 16  # unless the user sets the rank
_WILD = 1e3  # times the weights of the brighter frames
_FOR_THREADS = 0.25  # of the budget, though the fit may always have two threads
_ROWS = 128  # of the scattered entries, which are weighed together


@dataclass(frozen=True, kw_only=True)
class Options:
    """None stands for what is to be found."""

    rank: int | None
    noise: float | None
    threshold: float | None
    clean: bool
    linger: int
    seed: int

    @property
    def adaptive(self) -> bool:
        """Whether noisy pixels and frames get higher thresholds."""
        return self.threshold is None and self.noise is None


def fit_model(job: Job, film: Film, options: Options, *, affordable: int) -> Model:
    """`affordable` is the number of components that the budget has room for."""
    affordable = max(affordable, options.rank or 1)  # the plan has left room for those
    most = min(options.rank or MOST_RANK, affordable)
    drafts = cut_up(film, partial(_draft, film, options, most), options.linger)
    spare = (
        _FOR_THREADS * job.resources.memory / thread_bytes(film.samples.frames.dtype, film.dtype)
    )
    share = partial(job.runner.map, most=max(2, int(spare)))
    offset = _offset(share, film, drafts)
    noise = np.zeros(film.layout.columns, film.dtype)
    shelf, ranks = Shelf(), sum(draft.courses.rank for draft in drafts)
    if ranks > affordable or job.resources.cluster:
        shelf = Shelf(folder=job.folder("components", ranks * noise.nbytes, numbered=False))
    stretches = []
    for draft in drafts:
        components = _components(share, film, draft, offset, noise, options.linger)
        stretches.append(_stretch(share, film, draft, components, shelf, options))
        del components
    noise /= len(drafts)
    if options.noise is not None:
        noise[...] = options.noise
    if film.missing is not None:
        noise[film.missing] = np.nan
    model = Model(stretches=stretches, offset=offset, noise=noise, black=film.black, top=film.top)
    unfinished = max((d.courses.rank for d in drafts if d.courses.unfinished), default=0)
    shortfall = doubts.shortfall(unfinished, by_budget=unfinished == affordable)
    if failure := doubts.failure(film, model):  # a higher rank would not help then
        return replace(model, doubts=[failure], holds=False)
    found = doubts.lesser(film, model, options.linger, adaptive=options.adaptive)
    return replace(model, doubts=found, shortfall=shortfall, holds=not shortfall)


def _draft(film: Film, options: Options, most: int, frames: slice, kept: Array) -> Draft:
    values = film.entries(film.samples.numbers[kept], film.searched)
    search = film.search(len(kept), rank=options.rank, most=most, noise=options.noise)
    courses = find_courses(values, search)
    if options.noise is not None:
        courses = replace(courses, sigma=options.noise)
    threshold = find_threshold(
        film, values, courses, clean=options.clean, noise_given=options.noise
    )
    return Draft(frames=frames, kept=kept, courses=courses, threshold=threshold)


def _offset(share: Share, film: Film, drafts: list[Draft]) -> Array | None:
    """The values of the columns that are stuck, where the components could not hold them.

    They could not if the light changes, since a stuck value does not follow it. A huge value would
    leave the other columns no digits.
    """
    least = film.huge
    for draft in drafts:
        basis = draft.courses.basis
        misfit = float(np.abs(1 - basis @ basis.mean(axis=0)).max())
        least = min(least, draft.threshold.usual / 2 / misfit if misfit else math.inf)
    slack = 2 * min(draft.courses.sigma for draft in drafts)
    kept, offset = evenly(film.kept, 3 * FRAMES), np.zeros(film.layout.columns, film.dtype)
    stored = film.samples.frames.dtype
    if stored.kind in "iu" and least > np.iinfo(stored).max:
        return None

    def look(columns: slice) -> None:
        values = film.columns(kept, columns)
        low, high = values.min(axis=0).astype(float), values.max(axis=0).astype(float)
        stuck = (high - low <= slack) & (np.abs(low) > least)
        stuck |= (low > film.huge) | (high < -film.huge)
        offset[columns][stuck] = np.sort(values[:, stuck].T)[:, len(kept) // 2]

    share(look, split(0, len(offset), TILE))
    return offset if offset.any() else None


def _components(
    share: Share, film: Film, draft: Draft, offset: Array | None, noise: Array, linger: int
) -> Array:
    """Those that go with the draft's time courses. Each column's noise is added to `noise`."""
    layout, basis, guide = film.layout, draft.courses.basis, None
    floor = FLOOR_IN_SIGMAS * draft.courses.sigma
    if layout.is_picture:
        # What hides the background for longer than it may linger has become the background.
        hidden = len(basis) * linger / (draft.frames.stop - draft.frames.start)
        guide = guide_from(
            share,
            film.thumbnails(draft.kept, offset),
            basis,
            floor=floor,
            threshold=draft.threshold.usual,
            top=film.top,
            least=math.ceil(len(basis) - hidden),
        )
    fit = PixelFit(
        layout=layout,
        read=partial(film.columns, draft.kept, offset=offset),
        basis=basis,
        floor=floor,
        threshold=draft.threshold.usual,
        top=film.top,
        guide=guide,
        components=np.empty((basis.shape[1], layout.columns), film.dtype),
        noise=noise,
    )
    share(fit, split(0, layout.columns, TILE))
    return fit.components


def _stretch(
    share: Share,
    film: Film,
    draft: Draft,
    components: Array,
    shelf: Shelf,
    options: Options,
) -> Stretch:
    """Weigh each frame, and bring the product into the form of an SVD. `components` is used up."""
    columns, frames = film.samples.columns[film.present], draft.frames
    weigh = Weigher(components[:, columns], np.ones(len(components)), draft.courses.sigma)
    blank = film.blank[(frames.start <= film.blank) & (film.blank < frames.stop)] - frames.start

    def weighed(rows: slice) -> tuple[Array, Array]:
        entries = film.entries(np.arange(rows.start, rows.stop), film.present)
        return weigh(np.nan_to_num(entries, copy=False))[:2]

    parts = share(weighed, split(frames.start, frames.stop, _ROWS))
    weights, noise = (np.concatenate(each) for each in zip(*parts, strict=True))
    weights[blank] = 0
    # A frame of fill values would leave the others no digits in U, so it gets no background.
    sizes = sizes_of(weights)
    weights[sizes > (_WILD * np.quantile(sizes, 0.9, method="lower") or np.inf)] = 0
    some = film.entries(film.samples.numbers[evenly(draft.kept, 16)], film.present)
    left = np.abs(weigh(some).residual)
    U, s = _as_svd(weights, components)
    U[blank] = np.nan
    if film.missing is not None:
        components[:, film.missing] = np.nan
    size = float(np.nanquantile(sizes := sizes_of(U * s), BRIGHT))
    given = options.threshold
    threshold = draft.threshold if given is None else Threshold(given, given)
    noise *= options.adaptive
    thresholds = threshold.of_frames(sizes / (size or np.inf), noise, clean=options.clean)
    return Stretch(
        frames=frames,
        U=U,
        s=s,
        Vt=shelf.put(components),
        sigma=draft.courses.sigma,
        size=size,
        share=float(np.median(np.mean(left > threshold.usual, axis=1))),
        threshold=threshold,
        thresholds=thresholds,
    )


def _as_svd(weights: Array, components: Array) -> tuple[Array, Array]:
    """U and s of weights @ components. The components become Vt in place."""
    strips = list(split(0, components.shape[1], TILE))
    q, triangle = np.linalg.qr(weights.astype(float))
    unit = float(max(components.max(), -components.min())) or 1.0
    parts = (triangle @ (components[:, strip] / unit) for strip in strips)
    squares, turn = np.linalg.eigh(sum(part @ part.T for part in parts))
    s, turn = np.sqrt(squares[::-1].clip(0)), turn[:, ::-1]
    turn *= np.where((q @ turn).sum(axis=0) < 0, -1, 1)
    mix = np.divide(turn, s, out=np.zeros_like(turn), where=s > 0).T @ triangle
    for strip in strips:
        components[:, strip] = mix @ (components[:, strip] / unit)
    return (q @ turn).astype(weights.dtype), (s * unit).astype(weights.dtype)
