"""The visitors that make masks: of the film that was fitted, and of new frames."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamsor.algorithms.background.kernels.marking import Marker
from streamsor.algorithms.background.model import Stretch, Weigher, frame_thresholds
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
    threshold: float


@dataclass(frozen=True, kw_only=True)
class Splitting:
    """For new frames. Each is weighed first, and takes the background that leaves the least."""

    marker: Marker
    columns: Array  # of the scattered entries
    backgrounds: Sequence[Known]
    adaptive: bool  # whether a frame's noise may raise its threshold
    marks: Marks
    # This receives each frame's row of U, and then its threshold over that of its background.
    found: Copy

    def __call__(self, rows: slice, frames: Array) -> None:
        entries = np.nan_to_num(frames[:, self.columns].astype(self.found.dtype))
        if self.marker.offset is not None:
            entries -= self.marker.offset[self.columns]
        fits = [each.weigh(entries) for each in self.backgrounds]
        cap = min(each.threshold for each in self.backgrounds) or 1.0
        losses = [np.square(np.minimum(np.abs(f.residual) / cap, 1)).mean(axis=1) for f in fits]
        chosen = np.argmin(losses, axis=0)
        found = np.zeros((len(frames), self.found.tiling.shape[1]), self.found.dtype)
        masks = np.empty((len(frames), *self.marker.layout.packed), np.uint8)
        for index in np.unique(chosen):
            known, (weights, noise, _) = self.backgrounds[index], fits[index]
            these = slice(None) if (chosen == index).all() else chosen == index
            thresholds = frame_thresholds(known.threshold, noise[these] * self.adaptive)
            masks[these] = self.marker(frames[these], weights[these], mapped(known.Vt), thresholds)
            found[these, known.modes] = weights[these] / np.where(known.s, known.s, 1)
            found[these, -1] = thresholds / (known.threshold or 1)
        self.marks.put(rows, masks)
        self.found.write((rows, slice(0, found.shape[1])), found)
