"""The pass behind `RpcaResult.split`, for a result of `background`."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from streamsor.algorithms.background.fitting.doubts import RAISED, about_raised
from streamsor.algorithms.background.layout import Layout
from streamsor.algorithms.background.model import Weigher
from streamsor.algorithms.background.samples import scattered
from streamsor.algorithms.background.subtraction import Known, Splitting
from streamsor.api.robust.background import parts
from streamsor.common.errors import InputWarning, warn
from streamsor.common.lazy_array import LazyArray, settle
from streamsor.common.types import Array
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
    rows, missing, layout = (
        operator.shape[0],
        missing_columns(record),
        Layout.of(record.frame_shape),
    )
    if threshold is not None:
        stretches = [each | {"threshold": threshold} for each in options["stretches"]]
        options = options | {"threshold": threshold, "stretches": stretches}
    fixed = options["threshold"] is not None or options["noise"] is not None
    rank = max(each["rank"] for each in options["stretches"])
    plan = parts.plan_for(job, operator, dtype, rank=rank, cache=keep or None)
    if not keep and not plan.filling:  # a single pass gains nothing from a copy
        plan = replace(plan, copy=None)
    with open_footage(job, operator, plan, dtype) as footage:
        a = footage.stream
        a.columns.fix(mean=None, scale=None, missing=missing)
        a.most_passes = a.passes + 1
        tiling = Tiling.by_rows((rows, record.rank + 1), rows)
        found = Copy(job, tiling, dtype, memory=a.plan.room // 4, name="weights")
        if found.folder:
            job.retained.add(found.folder)
        columns = scattered(layout, missing, options["seed"])
        columns = columns if missing is None else columns[~missing[columns]]
        marks = Marks(job, rows, layout.packed, memory=a.plan.room // 4)
        noise = None if fixed else record.noise
        splitting = Splitting(
            marker=parts.marker_for(
                operator,
                clean=options["clean"],
                black=options["black"],
                offset=record.offset,
                noise=noise,
            ),
            columns=columns,
            backgrounds=_backgrounds(job, replace(record, options=options), columns),
            adaptive=not fixed,
            marks=marks,
            found=found,
        )
        footage.walk(splitting)  # one pass
        frames = footage.rereading()
    left = LazyArray((rows, record.rank), dtype, found.read, owner=job.scratch)
    U = settle(with_blank_rows(left, a.columns.blank), job.resources.memory)
    background = Product(left=U, weights=record.s, right=record.Vt, mean=record.offset)
    lazy = parts.lazy_parts(job, operator_framing(operator), background, frames, marks, missing)
    made_from = origin(operator, a, parts=lazy, other_inputs=backing_of(record).inputs)
    made_from["_backing"] = replace(made_from["_backing"], frames=frames)
    raised = found.read((slice(0, rows), slice(record.rank, record.rank + 1))) > RAISED
    for doubt in (doubts := about_raised(np.flatnonzero(raised))):
        warn(f"{a.ledger.name}: {doubt}", InputWarning)
    made_from["notes"] += doubts
    parts.leave_to_output(job, footage.copy.memory_bytes if footage.copy else 0)
    return replace(
        record,
        U=U,
        sweeps=0,
        threshold=record.threshold if threshold is None else threshold,
        options=options,
        **made_from,
    )


def _backgrounds(job: Job, record: RpcaRecord, columns: Array) -> list[Known]:
    stretches, shelf = record.options["stretches"], Shelf()
    if isinstance(record.Vt, LazyArray) and len(stretches) > 1:
        shelf = Shelf(folder=job.folder("components", record.Vt.nbytes))
    known, first = [], 0
    for each in stretches:
        modes = slice(first, first := first + each["rank"])
        s, Vt = record.s[modes], np.ascontiguousarray(record.Vt[modes])
        weigh = Weigher(Vt[:, columns], s, each["noise"])
        known.append(
            Known(modes=modes, s=s, Vt=shelf.put(Vt), weigh=weigh, threshold=each["threshold"])
        )
    return known
