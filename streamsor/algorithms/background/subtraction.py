"""The visitors that make masks: of the film that was fitted, and of new frames."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamsor.algorithms.background.kernels.marking import Marker
from streamsor.algorithms.background.model import Stretch, Threshold, Weigher, sizes_of
from streamsor.common.types import Array, overlap, shifted
from streamsor.engine.disk.filed import Shelved, mapped
from streamsor.engine.frames.marks import Marks
from streamsor.engine.tiles.copy import Copy


@dataclass(frozen=True, kw_only=True)
class Subtraction:
    """For the frames of the fit, whose weights are known."""

    marker: Marker
    stretches: Sequence[Stretch]
    marks: Marks

    def __call__(self, rows: slice, frames: Array) -> None:
        for stretch in self.stretches:
            common = overlap(rows, stretch.frames)
            if common.start < common.stop:
                own, these = shifted(common, stretch.frames.start), shifted(common, rows.start)
                weights, thresholds = stretch.U[own] * stretch.s, stretch.thresholds[own]
                masks = self.marker(frames[these], weights, mapped(stretch.Vt), thresholds)
                self.marks.put(common, masks)


@dataclass(frozen=True, kw_only=True)
class Known:
    """The background of one stretch, as new frames are split against it."""

    modes: slice  # its place among all the components
    s: Array
    Vt: Shelved
    weigh: Weigher
    threshold: Threshold
    fitted: float  # the usual threshold of the fit, even if another is given now
    size: float  # these two are as in `Stretch`
    share: float


class Signs(NamedTuple):
    """How well each new frame suits its background."""

    strength: Array  # the size of its weights over that in a bright frame of the fit
    height: Array  # its threshold over the usual one of the fit
    share: Array  # of its scattered entries that are beyond the fit's threshold, less the usual


@dataclass(frozen=True, kw_only=True)
class Splitting:
    """For new frames. Each is weighed first, and takes the background that leaves the least."""

    marker: Marker
    columns: Array  # of the scattered entries
    backgrounds: Sequence[Known]
    adaptive: bool  # whether a frame's noise may raise its threshold
    marks: Marks
    U: Copy
    signs: Copy  # a column for each of `Signs`

    def __call__(self, rows: slice, frames: Array) -> None:
        marker, dtype = self.marker, self.U.dtype
        entries = np.nan_to_num(frames[:, self.columns].astype(dtype))
        if marker.offset is not None:
            entries -= marker.offset[self.columns]
        fits = [each.weigh(entries) for each in self.backgrounds]
        cap = min(each.threshold.usual for each in self.backgrounds) or 1.0
        losses = [np.square(np.minimum(np.abs(f.residual), cap) / cap).mean(axis=1) for f in fits]
        chosen = np.argmin(losses, axis=0)
        U, signs = (np.zeros((len(frames), c.tiling.shape[1]), dtype) for c in (self.U, self.signs))
        masks = np.empty((len(frames), *marker.layout.packed), np.uint8)
        for index in np.unique(chosen):
            these = slice(None) if (chosen == index).all() else chosen == index
            known, (weights, noise, left) = self.backgrounds[index], (a[these] for a in fits[index])
            threshold, strength = known.threshold, sizes_of(weights) / (known.size or np.inf)
            limits = threshold.of_frames(strength, noise * self.adaptive, clean=marker.clean)
            masks[these] = marker(frames[these], weights, mapped(known.Vt), limits)
            U[these, known.modes] = weights / np.where(known.s, known.s, 1)
            signs[these] = np.transpose(
                Signs(
                    strength=strength,
                    height=limits / (known.fitted or 1),
                    share=np.mean(np.abs(left) > known.fitted, axis=1) - known.share,
                )
            )
        self.marks.put(rows, masks)
        for copy, values in ((self.U, U), (self.signs, signs)):
            copy.write((rows, slice(0, values.shape[1])), values)
