"""What a fit and a split of new frames share: their plan, their marker, and their lazy parts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from streamsor.algorithms.background.kernels.marking import Marker, memory_needs
from streamsor.algorithms.background.layout import Layout
from streamsor.api.delivery import Parts, beside_factors, lone_part
from streamsor.common.lazy_array import LazyArray, Sliceable
from streamsor.common.types import Array, Box, DType, box_shape, overlap, shifted
from streamsor.engine.disk.filed import Shelved, mapped
from streamsor.engine.frames.marks import Marks
from streamsor.engine.frames.plan import FramePlan, Needs, plan_frames
from streamsor.engine.frames.rereading import Rereading
from streamsor.engine.runtime.job import Job
from streamsor.matrix.framing import Framing
from streamsor.matrix.operator import Operator
from streamsor.results.outputs.output import Output
from streamsor.results.parts import Product, as_stack
from streamsor.results.robust import PARTS, mask_framing

BESIDE_COMPONENTS = 2  # vectors as long as a frame: the noise and the offset


def plan_for(
    job: Job, operator: Operator, dtype: DType, *, rank: int, cache: bool | None
) -> FramePlan:
    """`rank` is the least that there has to be room for."""
    layout = Layout.of(operator.frame_shape)
    frame, task = memory_needs(layout, operator.dtype, dtype)
    shared = (rank + BESIDE_COMPONENTS) * layout.columns * dtype.itemsize
    return plan_frames(
        operator,
        dtype,
        job.resources,
        Needs(frame=frame, task=task, shared=shared),
        cache=cache,
        on_disk=job.on_disk,
        scratch=lambda: job.scratch.root,
    )


def shows_frames(output: Output | None, parts: Parts) -> bool:
    """Whether the output holds something that is made from the frames themselves."""
    if output is None:
        return False
    if name := lone_part("rpca", output, parts):
        return name in ("sparse", "panels")
    return "sparse" in (PARTS if parts is None else beside_factors(parts) or ())


def marker_for(
    operator: Operator, *, clean: bool, black: float, offset: Array | None, noise: Array | None
) -> Marker:
    top = np.iinfo(operator.dtype).max if operator.dtype.kind in "iu" else math.inf
    layout = Layout.of(operator.frame_shape)
    return Marker(
        layout=layout, clean=clean, offset=offset, noise=noise, black=black, top=float(top)
    )


def leave_to_output(job: Job, held: int) -> None:
    """Writers count on the whole budget, of which the result holds so many bytes."""
    memory = job.resources.memory
    job.resources = replace(job.resources, memory=max(memory - held, memory // 2))
    job.workers = job.resources.threads


def lazy_parts(
    job: Job,
    framing: Framing,
    background: Product,
    frames: Rereading,
    marks: Marks,
    missing: Array | None,
) -> dict[str, LazyArray]:
    layout, axis = Layout.of(framing.frame_shape), framing.frame_axes[0]
    residual = _Residual(frames=frames, background=background)
    shape = mask_framing(framing)
    present = (
        None if missing is None else np.asarray((~missing).reshape(-1, layout.channels).any(1))
    )
    repeats = shape.matrix_shape[1] // (layout.height * layout.width)
    mask = _Mask(marks=marks, width=layout.width, present=present, repeats=repeats)
    return {
        "sparse": as_stack(framing, background.weights.dtype, residual, job.scratch, axis=axis),
        "mask": as_stack(shape, np.dtype(bool), mask, job.scratch, axis=axis),
    }


@dataclass(frozen=True, kw_only=True)
class _Residual:
    frames: Rereading
    background: Product

    def __call__(self, box: Box) -> Array:
        values = self.background(box)
        return np.subtract(self.frames(box), values, out=values, casting="unsafe")


@dataclass(frozen=True, kw_only=True)
class _Mask:
    marks: Marks
    width: int
    present: Array | None  # the pixels that are not missing
    repeats: int  # more than 1 if the mask has to keep an axis of colours

    def __call__(self, box: Box) -> Array:
        bits = np.unpackbits(self.marks.read(box[0]), axis=2, count=self.width, bitorder="little")
        masks = bits.view(bool).reshape(len(bits), -1)
        if self.present is not None:
            masks &= self.present
        return (masks if self.repeats == 1 else masks.repeat(self.repeats, axis=1))[:, box[1]]


def from_blocks(
    shape: tuple[int, int], dtype: DType, blocks: Sequence[tuple[Box, Shelved]], owner: object
) -> Sliceable:
    """The matrix that has these blocks in these places, and zero elsewhere."""
    if len(blocks) == 1 and isinstance(only := blocks[0][1], np.ndarray):
        return only
    wide = shape[1] > shape[0]
    return LazyArray(shape, dtype, _Blocks(blocks=blocks, dtype=dtype), axis=wide, owner=owner)


@dataclass(frozen=True, kw_only=True)
class _Blocks:
    blocks: Sequence[tuple[Box, Shelved]]
    dtype: DType

    def __call__(self, box: Box) -> Array:
        out = np.zeros(box_shape(box), self.dtype)
        for place, values in self.blocks:
            common = tuple(map(overlap, place, box))
            if min(box_shape(common)) > 0:
                inside, where = (
                    tuple(shifted(part, own.start) for part, own in zip(common, each, strict=True))
                    for each in (place, box)
                )
                out[where] = mapped(values)[inside]
        return out
