"""What the result of a fit around gaps says about itself: its notes and its warnings."""

import math
from collections.abc import Iterator

from streamsor.algorithms.gaps.alternation import Iterate
from streamsor.algorithms.gaps.fit import Choice
from streamsor.algorithms.gaps.pattern import APART
from streamsor.algorithms.gaps.units import FEWEST_TO_SCALE, Units
from streamsor.algorithms.svd.accuracy import ErrorKind
from streamsor.api.svd.request import Request, Wishes
from streamsor.api.svd.run import Outcome
from streamsor.common.text import count
from streamsor.common.types import DType
from streamsor.engine.kernels import linalg
from streamsor.results.svd import SvdRecord

_NO_BETTER = 0.999
_RUNAWAY = 1.5
_ROUNDINGS = 100  # an error of fewer epsilons is the rounding of the fit itself
_LIMITS = {
    "max_rank": "Raise --max-rank (max_rank= in Python)",
    "passes": "Allow more passes",
    "memory": "Allow more memory",
}


def error_kind(last: Iterate, error: float, dtype: DType) -> ErrorKind:
    if not last.sure or 0 < error < _ROUNDINGS * linalg.epsilon(dtype):
        return "below_rounding"
    return "estimate" if last.measured else "exact"


def shortfall(result: SvdRecord, units: Units, request: Request, wishes: Wishes) -> str | None:
    """The words of a warning, if there is cause for one."""
    if not units.fits_in(dtype := result.s.dtype):
        finer = "Use --dtype float64 (dtype= in Python) if there is memory for it, or b"
        return (
            f"{dtype.name} cannot resolve the usual column beside one that is {units.contrast:.2g} "
            f"times as large. {finer if dtype.itemsize < 8 else 'B'}ring the columns to one size "
            "(--scale; scale= in Python)."
        )
    if result.converged or not (wishes.converge and request.tol):
        return None
    return (
        f"the fit around the gaps did not settle to a tolerance of {request.tol:g} in "
        f"{count(result.sweeps, 'sweep')}. Allow more passes, lower the rank, or raise the "
        "tolerance."
    )


def _doubts(result: SvdRecord, units: Units) -> Iterator[str]:
    fit, means = result.held_out_error, result.held_out_error_of_means
    if fit is not None and means and fit >= _NO_BETTER * means:
        yield (
            f"the fit predicts held-out values no better than the columns' means do (rms error "
            f"{fit:.4g} against {means:.4g}), so its components and what it fills in mean little"
        )
    if not units.missing_share:
        return
    if units.blockiness > APART:
        yield (
            "the rows fall into groups that share next to no columns, so what the fit puts in the "
            "gaps between them is a guess, which no held-out value tests. Fit each group by itself"
        )
    size = linalg.norm(result.s) / units.unit / math.sqrt(units.rows * units.mean_squares or 1)
    if size > _RUNAWAY:
        yield (
            f"the fit is {size:.2g} times as large as the observed values suggest, so it has "
            "probably run away in the gaps. Lower the rank, or crop the emptiest rows"
        )
    if units.unscaled:
        yield (
            f"{count(units.unscaled, 'column')} with under {FEWEST_TO_SCALE} values cannot be "
            "scaled, and got no weight in the fit"
        )
    if any(step["step"] == "normalized" for step in result.steps):
        yield (
            "each row was normalised by the sum of its observed values, so rows with more gaps "
            "came out larger, and a component may show only that. Fit the values as they are"
        )


def completed(outcome: Outcome, choice: Choice | None, units: Units) -> Outcome:
    """Add what every result with `missing="fit"` has, whether or not there were gaps."""
    result = outcome.result
    result.options["missing"] = "fit"
    if choice:
        result.held_out_error = units.unit * choice.held_out.fit
        result.held_out_error_of_means = units.unit * choice.held_out.means
    doubts = list(_doubts(result, units))
    result.notes += doubts
    warning = outcome.warning
    if choice and choice.limit:
        result.converged = False
        warning = (
            f"rank {result.rank} is the best that was tried, but a higher one may predict the "
            f"held-out values better. {_LIMITS[choice.limit]}, or give the rank."
        ) + (f" Also, {warning}" if warning else "")
    return outcome._replace(warning=warning, doubts=doubts)
