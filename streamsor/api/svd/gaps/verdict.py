"""What the result of a fit around gaps says about itself: its notes and its warnings."""

from streamsor.algorithms.gaps.alternation import Iterate
from streamsor.algorithms.gaps.fit import Choice
from streamsor.algorithms.gaps.units import Units
from streamsor.algorithms.svd.accuracy import ErrorKind
from streamsor.api.svd.request import Request, Wishes
from streamsor.api.svd.run import Outcome
from streamsor.common.text import count
from streamsor.common.types import DType
from streamsor.engine.kernels.linalg import epsilon
from streamsor.results.svd import SvdRecord

_NO_BETTER = 0.999
_ROUNDINGS = 100  # an error of fewer epsilons is the rounding of the fit itself
_LIMITS = {
    "max_rank": "Raise --max-rank (max_rank= in Python)",
    "passes": "Allow more passes",
    "memory": "Allow more memory",
}


def error_kind(last: Iterate, error: float, dtype: DType) -> ErrorKind:
    if not last.sure or 0 < error < _ROUNDINGS * epsilon(dtype):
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


def no_better(result: SvdRecord) -> str | None:
    fit, means = result.held_out_error, result.held_out_error_of_means
    if fit is None or not means or fit < _NO_BETTER * means:
        return None
    return (
        f"the fit predicts held-out values no better than the columns' means do (rms error "
        f"{fit:.4g} against {means:.4g}), so its components and what it fills in mean little"
    )


def completed(outcome: Outcome, choice: Choice | None, units: Units) -> Outcome:
    """Add what every result with `missing="fit"` has, whether or not there were gaps."""
    result = outcome.result
    result.options["missing"] = "fit"
    if choice is None:
        return outcome
    result.held_out_error = units.unit * choice.held_out.fit
    result.held_out_error_of_means = units.unit * choice.held_out.means
    result.notes += filter(None, [no_better(result)])
    if choice.limit is None:
        return outcome
    result.converged = False
    warning = (
        f"rank {result.rank} is the best that was tried, but a higher one may predict the held-out "
        f"values better. {_LIMITS[choice.limit]}, or give the rank."
    )
    return outcome._replace(warning=" ".join(filter(None, [warning, outcome.warning])))
