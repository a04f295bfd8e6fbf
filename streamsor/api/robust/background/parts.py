"""What a fit and a split of new frames share: their plan, their marker, and their lazy parts."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any

import numpy as np

from streamsor.algorithms.background.kernels.marking import Marker, memory_needs
from streamsor.algorithms.background.layout import Layout
from streamsor.api.delivery import Parts, beside_factors, lone_part
from streamsor.common.lazy_array import LazyArray, Sliceable
from streamsor.common.types import Array, Box, DType, box_shape, overlap, shifted, split
from streamsor.engine.disk.filed import Shelved, mapped
from streamsor.engine.frames.marks import Marks
from streamsor.engine.frames.plan import FramePlan, Needs, plan_frames
from streamsor.engine.frames.rereading import Rereading
from streamsor.engine.runtime.job import Job
from streamsor.matrix.framing import Framing
from streamsor.matrix.operator import Operator
from streamsor.results.outputs.output import Output
from streamsor.results.parts import Product, as_stack
from streamsor.results.record import Backing
from streamsor.results.robust import PARTS, mask_framing

_UNPACKED = 2**22  # bytes of masks at a time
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


def shown_part(output: Output | None, parts: Parts) -> str | None:
    """What the output holds that is made from the frames themselves, if anything."""
    if output is None:
        return None
    if name := lone_part("rpca", output, parts):
        return name if name in ("sparse", "panels") else None
    return (
        "sparse" if "sparse" in (PARTS if parts is None else beside_factors(parts) or ()) else None
    )


def modes_of(stretches: Sequence[Mapping[str, Any]]) -> list[slice]:
    """The place of each stretch's components among all."""
    stops = list(accumulate(each["rank"] for each in stretches))
    return list(map(slice, [0, *stops], stops))


def with_frames(backing: Backing, frames: Rereading, operator: Operator) -> Backing:
    return replace(backing, frames=frames, reach=255 if operator.dtype.itemsize == 1 else None)


def marker_for(
    operator: Operator, options: Mapping[str, Any], offset: Array | None, noise: Array | None
) -> Marker:
    """`options` are those that a result records."""
    highest = np.iinfo(operator.dtype).max if operator.dtype.kind in "iu" else math.inf
    return Marker(
        layout=Layout.of(operator.frame_shape),
        clean=options["clean"],
        offset=offset,
        noise=noise if adapts(options) else None,
        sigma=min(each["noise"] for each in options["stretches"]),
        black=options["black"],
        top=float(highest if options["top"] is None else options["top"]),
    )


def adapts(options: Mapping[str, Any]) -> bool:
    """Whether noisy pixels and frames get higher thresholds. What the user has set always holds."""
    return options["threshold"] is None and options["noise"] is None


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
    mask = _Mask(marks=marks, layout=layout, present=present, repeats=repeats)
    return {
        "sparse": as_stack(framing, background.weights.dtype, residual, job.scratch, axis=axis),
        "mask": as_stack(shape, np.dtype(bool), mask, job.scratch, axis=axis),
    }


@dataclass(frozen=True, kw_only=True)
class _Residual:
    frames: Rereading
    background: Product

    def __call__(self, box: Box) -> Array:
        frames, values = self.frames(box), self.background(box)
        return np.subtract(frames, values, out=values, casting="unsafe")


@dataclass(frozen=True, kw_only=True)
class _Mask:
    marks: Marks
    layout: Layout
    present: Array | None  # the pixels that are not missing
    repeats: int  # more than 1 if the mask has to keep an axis of colours

    def __call__(self, box: Box) -> Array:
        (frames, columns), width = box, self.layout.width
        line = width * self.repeats
        lines = slice(columns.start // line, math.ceil(columns.stop / line))
        out = np.empty(box_shape(box), bool)
        for some in split(frames.start, frames.stop, 1 + _UNPACKED // self.layout.columns):
            packed = self.marks.read(some)[:, lines]
            bits = np.unpackbits(packed, axis=2, count=width, bitorder="little")
            masks = bits.view(bool).reshape(len(bits), -1)
            if self.present is not None:
                masks &= self.present[lines.start * width : lines.stop * width]
            masks = masks if self.repeats == 1 else masks.repeat(self.repeats, axis=1)
            out[shifted(some, frames.start)] = masks[:, shifted(columns, lines.start * line)]
        return out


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
