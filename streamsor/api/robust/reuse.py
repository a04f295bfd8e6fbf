"""The pass behind `RpcaResult.split`: new frames are split against a known background."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from streamsor.algorithms.robust import foreground
from streamsor.api.robust.checks import doubts_about_thin
from streamsor.common.errors import InputWarning, warn
from streamsor.common.lazy_array import LazyArray, settle
from streamsor.common.types import DType
from streamsor.engine.blocks.choosing import feed_of
from streamsor.engine.gaps.plan import block_copies
from streamsor.engine.gaps.reading import Gapped
from streamsor.engine.gaps.walks import visit
from streamsor.engine.passes.opening import open_stream
from streamsor.engine.passes.plan import Demand, plan_passes
from streamsor.engine.runtime.job import Job
from streamsor.engine.side import WHOLE_FRAMES
from streamsor.engine.tiles.copy import Copy, lasting_copy
from streamsor.engine.tiles.tiling import Tiling
from streamsor.matrix.operator import Operator, as_dense, operator_framing
from streamsor.results.origin import origin
from streamsor.results.parts import SparsePart, as_stack, with_blank_rows
from streamsor.results.record import backing_of, missing_columns
from streamsor.results.robust import RpcaRecord

R = TypeVar("R", bound=RpcaRecord)


def split_frames(job: Job, record: R, operator: Operator, threshold: float) -> R:
    """A record like `record`, but of the frames of `operator`."""
    (rows, columns), dtype = operator.shape, record.s.dtype
    operator, missing = as_dense(operator), missing_columns(record)
    copies = foreground.BLOCK_COPIES
    if record.options.get("missing"):
        copies += block_copies(record.rank, columns) - 1
    demand = Demand(vectors=record.rank, itemsize=dtype.itemsize, block_copies=copies)
    plan = plan_passes(feed_of(operator, WHOLE_FRAMES), demand, job.resources)
    with open_stream(job, operator, plan, dtype) as a:
        a.columns.fix(mean=record.offset, scale=None, missing=missing)
        a.columns.skip_missing_rows()
        weights = _new_matrix(job, (rows, record.rank), dtype)
        sparse = _new_matrix(job, (rows, columns), dtype)
        vectors = np.nan_to_num(np.asarray(record.Vt))
        reach = foreground.reach(vectors, record.s)
        separator = foreground.Separator(
            vectors=vectors,
            values=record.s,
            reach=reach,
            iterations=foreground.iterations_for(reach),
            lam=record.options["lam"],
            weights=weights,
            sparse=sparse,
        )
        if record.options.get("missing"):
            data = Gapped(feed=a.feed, table=a.columns.table())
            counts = visit(a, data, separator.around_gaps)  # one pass
            a.columns.note_absent(rows=np.flatnonzero(counts == 0))
            for doubt in doubts_about_thin(record, rows=counts):
                a.columns.notes.append(doubt)
                warn(f"{a.ledger.name}: {doubt}", InputWarning)
        else:
            a.scan(separator)  # one pass
    left = LazyArray((rows, record.rank), dtype, weights.read, owner=job.scratch)
    sparse_part = SparsePart(state=sparse, limit=0.0, missing=missing, blank=a.columns.blank)
    parts = {"sparse": as_stack(operator_framing(operator), dtype, sparse_part, job.scratch)}
    return replace(
        record,
        U=settle(with_blank_rows(left, a.columns.blank), job.resources.memory),
        sweeps=0,
        missing_share=None,
        resumed_iterations=0,
        threshold=threshold,
        **origin(operator, a, parts=parts, other_inputs=backing_of(record).inputs),
    )


def _new_matrix(job: Job, shape: tuple[int, int], dtype: DType) -> Copy:
    """A matrix of one tile for the pass to fill, which outlives the job."""
    return lasting_copy(job, Tiling.by_rows(shape, shape[0]), dtype)
