"""The pass behind `RpcaResult.split`, for a result of `background`."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from streamsor.algorithms.background.fitting.doubts import RAISED, about_new_frames, about_raised
from streamsor.algorithms.background.layout import Layout
from streamsor.algorithms.background.model import Threshold, Weigher
from streamsor.algorithms.background.samples import scattered
from streamsor.algorithms.background.subtraction import Known, Signs, Splitting
from streamsor.api.robust.background import parts
from streamsor.common.errors import InputWarning, warn
from streamsor.common.lazy_array import LazyArray, settle
from streamsor.common.types import Array, whole
from streamsor.engine.disk.filed import Shelf
from streamsor.engine.frames.footage import open_footage
from streamsor.engine.frames.marks import Marks
from streamsor.engine.runtime.job import Job
from streamsor.engine.tiles.copy import Copy
from streamsor.engine.tiles.tiling import Tiling
from streamsor.matrix.operator import Operator, as_dense, operator_framing
from streamsor.results.origin import origin
from streamsor.results.parts import Product, with_blank_rows
from streamsor.results.record import backing_of, missing_columns
from streamsor.results.robust import RpcaRecord

R = TypeVar("R", bound=RpcaRecord)


def split_frames(
    job: Job, record: R, operator: Operator, threshold: float | None, *, keep: bool
) -> R:
    """A record like `record`, but of these frames. With `keep`, a copy of them is kept."""
    operator, options, dtype = as_dense(operator), record.options, record.s.dtype
    rows, missing = operator.shape[0], missing_columns(record)
    if threshold is not None:  # the stretches go on describing the fit
        options = options | {"threshold": threshold}
        record = replace(record, options=options, threshold=threshold)
    rank = max(each["rank"] for each in options["stretches"])
    plan = parts.plan_for(job, operator, dtype, rank=rank, cache=keep or None)
    if not keep and not plan.filling:  # a single pass gains nothing from a copy
        plan = replace(plan, copy=None)
    with open_footage(job, operator, plan, dtype) as footage:
        a = footage.stream
        a.columns.fix(mean=None, scale=None, missing=missing)
        a.most_passes = a.passes + 1
        splitting = _splitting(job, record, operator, memory=a.plan.room // 4)
        footage.walk(splitting)  # one pass
        frames = footage.rereading(remedy="give the split an output")
    left = LazyArray((rows, record.rank), dtype, splitting.U.read, owner=job.scratch)
    U = settle(with_blank_rows(left, a.columns.blank), job.resources.memory)
    background = Product(left=U, weights=record.s, right=record.Vt, mean=record.offset)
    framing = operator_framing(operator)
    lazy = parts.lazy_parts(job, framing, background, frames, splitting.marks, missing)
    made_from = origin(operator, a, parts=lazy, other_inputs=backing_of(record).inputs)
    made_from["_backing"] = parts.with_frames(made_from["_backing"], frames, operator)

    signs = Signs(*splitting.signs.read(whole(splitting.signs.tiling.shape)).T)
    seen = np.isin(np.arange(rows), () if a.columns.blank is None else a.columns.blank, invert=True)
    failure = about_new_frames(signs.strength[seen], signs.height[seen], signs.share[seen])
    raised = np.flatnonzero(splitting.adaptive & (signs.height > RAISED))
    doubts = [failure] if failure else about_raised(raised)
    for doubt in doubts:
        warn(f"{a.ledger.name}: {doubt}", InputWarning)
    made_from["notes"] += doubts
    parts.leave_to_output(job, footage.copy.memory_bytes if footage.copy else 0)
    return replace(record, U=U, sweeps=0, converged=record.converged and not failure, **made_from)


def _splitting(job: Job, record: RpcaRecord, operator: Operator, *, memory: int) -> Splitting:
    """The masks may take `memory`, and so may U."""
    rows, layout, missing = (
        operator.shape[0],
        Layout.of(record.frame_shape),
        missing_columns(record),
    )
    columns = scattered(layout, missing, record.options["seed"])
    columns = columns if missing is None else columns[~missing[columns]]

    def store(name: str, width: int) -> Copy:
        tiling = Tiling.by_rows((rows, width), rows)
        copy = Copy(job, tiling, record.s.dtype, memory=memory, name=name)
        if copy.folder:
            job.retained.add(copy.folder)
        return copy

    return Splitting(
        marker=parts.marker_for(operator, record.options, record.offset, record.noise),
        columns=columns,
        backgrounds=_backgrounds(job, record, columns),
        adaptive=parts.adapts(record.options),
        marks=Marks(job, rows, layout.packed, memory=memory),
        U=store("weights", record.rank),
        signs=store("signs", len(Signs._fields)),
    )


def _backgrounds(job: Job, record: RpcaRecord, columns: Array) -> list[Known]:
    stretches, shelf = record.options["stretches"], Shelf()
    if isinstance(record.Vt, LazyArray) and len(stretches) > 1:
        shelf = Shelf(folder=job.folder("components", record.Vt.nbytes))
    known, given = [], record.options["threshold"]
    for each, modes in zip(stretches, parts.modes_of(stretches), strict=True):
        usual, least = (each["threshold"], each["least"]) if given is None else (given, given)
        s, Vt = record.s[modes], np.ascontiguousarray(record.Vt[modes])
        known.append(
            Known(
                modes=modes,
                s=s,
                Vt=shelf.put(Vt),
                weigh=Weigher(Vt[:, columns], s, each["noise"]),
                threshold=Threshold(usual, least),
                fitted=each["threshold"],
                size=each["size"],
                share=each["share"],
            )
        )
    return known
