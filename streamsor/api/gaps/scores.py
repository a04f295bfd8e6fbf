"""The pass that finds the scores of rows with gaps, as the fit found those of its own."""

import numpy as np

from streamsor.algorithms.gaps.model import Model
from streamsor.api.orientation import as_array
from streamsor.common.errors import InputError
from streamsor.common.lazy_array import Sliceable
from streamsor.common.types import Array, DType, split
from streamsor.engine.bases.inputs import GivenRows
from streamsor.engine.blocks.choosing import feed_of
from streamsor.engine.gaps.plan import plan_regressions
from streamsor.engine.gaps.reading import Gapped
from streamsor.engine.gaps.regression import Places, Regression, normal_equations, regress
from streamsor.engine.kernels.gaps import Prior, outer, packed_size, solve
from streamsor.engine.kernels.linalg import epsilon
from streamsor.engine.passes.plan import Plan
from streamsor.engine.passes.stream import Stream
from streamsor.engine.runtime.job import Job
from streamsor.engine.side import WHOLE_FRAMES
from streamsor.matrix.operator import Operator
from streamsor.results.record import missing_columns
from streamsor.results.svd import DAMPING, SvdRecord

_STRIP_ROWS = 2**14
_SMALL_TABLE = 2**24  # bytes of the components' squares that are kept whatever the budget


def plan_scores(job: Job, record: SvdRecord, operator: Operator, dtype: DType) -> Plan:
    feed = feed_of(operator)
    # Whole rows are solved one by one. Otherwise all their equations are summed over the pass.
    rank, crosswise = record.rank, feed.side is not WHOLE_FRAMES
    return plan_regressions(feed, rank, dtype, job.resources, size=rank, crosswise=crosswise)


def scores_around_gaps(a: Stream, record: SvdRecord) -> Sliceable:
    """Make one pass. A row with no value has NaN, and one with no gap its plain projection."""
    if record.options["dtype"].startswith("complex") or a.dtype.kind == "c":
        raise InputError("gaps can be filled only in real values, and by real factors")
    a.columns.fix(mean=record.mean, scale=record.scale, missing=missing_columns(record))
    a.columns.weigh(record.weights)
    a.most_passes = a.passes + 1
    data, prior, rank = Gapped(feed=a.feed, table=a.columns.table()), _prior(record), record.rank
    if a.plan.side is not WHOLE_FRAMES:
        found = normal_equations(a, data, GivenRows(matrix=record.Vt.T, dtype=a.dtype), rank)
        with np.errstate(over="ignore"):  # only of the scores' squares, which are not used
            scores = prior.lifted(solve(found.grams, found.sums, prior).values)
        scores[~found.seen] = np.nan
        return scores
    loadings = np.nan_to_num(np.asarray(record.Vt).T.astype(a.dtype, order="C"), copy=False)
    nbytes = len(loadings) * packed_size(rank) * a.dtype.itemsize
    squares = outer(loadings) if nbytes <= _SMALL_TABLE or a.job.fits(2 * nbytes) else None
    places = Places(values=loadings, squares=squares, lifted=loadings)
    asked = Regression(
        data=data, size=rank, places=places, prior=prior, crosswise=False, factors=False
    )
    return as_array(a.job, regress(a, asked)[0].basis)


def _prior(record: SvdRecord) -> Prior:
    rows, centre = record.shape[0] - record.missing_rows, np.zeros(record.rank)
    if record.mean is None:
        for part in split(0, record.shape[0], _STRIP_ROWS):
            centre += np.nansum(record.U[part], axis=0, dtype=float) * record.s / rows
    damping = record.options.get(DAMPING) or _damping_without_gaps(record, rows, centre)
    damping = np.asarray(damping, float)
    return Prior(damping=damping, centre=centre, lift=damping, spread=0.0)


def _damping_without_gaps(record: SvdRecord, rows: int, centre: Array) -> Array:
    """For complete data, the model follows from the singular values and what they leave out."""
    missing, unit = missing_columns(record), record.norm or 1
    columns = record.shape[1] - (0 if missing is None else int(missing.sum()))
    free = max(rows - record.rank, 1) * max(columns - record.rank, 1)
    noise = max(record.relative_error, epsilon(record.s.dtype)) ** 2 / free
    variances = (record.s.astype(float) / unit) ** 2 / rows - (centre / unit) ** 2 - noise
    return Model(noise=noise, variances=variances, centre=centre, centred=False).on_rows().damping
