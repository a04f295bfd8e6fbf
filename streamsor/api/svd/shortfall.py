"""The words of the warning for an SVD that fell short of what was asked."""

from streamsor.algorithms.svd.factors import Factors
from streamsor.api.svd.request import Request, Wishes
from streamsor.common.text import count
from streamsor.results.svd import SvdRecord


def shortfall(
    result: SvdRecord, factors: Factors, request: Request, wishes: Wishes, *, dtype_given: bool
) -> str | None:
    """What was missed and its remedy, or None if the caller got what they asked for."""
    if result.converged is not False:
        return None
    spent = result.sweeps >= request.passes
    allow_more = f"Allow more {'passes' if spent else 'memory'}"
    precision = result.s.dtype.name
    if precision == "float64":
        finer = "Lower the rank, or bring the columns to one size (--scale; scale= in Python)"
    elif dtype_given:
        finer = "Use --dtype float64 (dtype= in Python)"
    else:
        finer = f"{allow_more}, to go on in float64"

    if request.error and not factors.reached:
        if result.relative_error <= request.error or result.error_kind == "below_rounding":
            remedy = finer if precision == "float32" else "Measure it with `streamsor error`"
            return f"the target is too fine to be checked in {precision}. {remedy}."
        remedy = allow_more if wishes.any_rank else "Raise --max-rank (max_rank= in Python)"
        return (
            f"the target was not reached: rank {result.rank} explains "
            f"{result.explained_variance_ratio.sum():.4g} of the "
            f"{'variance' if request.center else 'energy'}, with relative error "
            f"{result.relative_error:.3g}. {remedy}."
        )
    # A caller who gave only a number of passes expects no tolerance to be met when they run out.
    asked = wishes.converge and bool(request.tol)
    if not factors.resolved and (asked or (request.tol and not spent)):
        return (
            f"{precision} cannot resolve the singular values, from {result.s[0]:.3g} down to "
            f"{result.s[-1]:.3g}, to a tolerance of {request.tol:g}. {finer}."
        )
    if not asked:
        return None
    remedy = "Allow more passes, or raise the tolerance."
    if note := flat_noise(result, factors):
        remedy = f"{note[0].upper()}{note[1:]}."
    return (
        f"the singular values did not converge to a tolerance of {request.tol:g} in "
        f"{_walks(result)}. {remedy}"
    )


def flat_noise(result: SvdRecord, factors: Factors) -> str | None:
    """The note for a search that crept because its last values are all much the same."""
    if (above := factors.above_noise) is None:
        return None
    which = f"the values after the first {above}" if above else "the values"
    lower = f"lower the rank to {above}, or " if above else ""
    return (
        f"the rank reaches into flat noise: {which} are all much the same, so they took "
        f"{_walks(result)} and their vectors mean little. For a faster run, {lower}raise the "
        "tolerance"
    )


def _walks(result: SvdRecord) -> str:
    return count(result.sweeps, "pass" if result.sweeps == result.passes else "sweep")
