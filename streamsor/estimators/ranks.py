"""What each kind of `n_components` asks of a PCA, and the fits that meet it."""

from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from streamsor.algorithms.svd.krylov.resolution import ZERO
from streamsor.api.arguments import working_dtype
from streamsor.api.svd.options import Arguments
from streamsor.api.svd.result import SvdResult
from streamsor.api.variances import present_columns
from streamsor.common.checks import optional_whole
from streamsor.common.errors import InputError
from streamsor.common.types import DType
from streamsor.engine.kernels.linalg import epsilon
from streamsor.engine.runtime.settings import Settings
from streamsor.estimators.evidence import likeliest_rank
from streamsor.estimators.solvers import Solver, solve
from streamsor.matrix.operator import Operator, step_passes

# scikit-learn keeps components until they explain more than the share, and not just as much.
_BEYOND_SHARE = 1e-14
_STORED_STEPS = 2  # an entry may be off by this many epsilons of its stored type


def given_rank(wanted: Any, shape: tuple[int, int], solver: str) -> int | None:
    """The number of components, or None if the data are to decide it.

    What scikit-learn refuses for a solver is refused here too, so that a program runs with either.
    """
    rows, columns = shape
    partial = solver in ("arpack", "randomized")
    if wanted is not None and not isinstance(wanted, Integral):
        if partial:
            raise InputError(
                f"n_components={wanted!r} is not for svd_solver='{solver}', which takes a number "
                "of components; give one, or use svd_solver='auto'"
            )
        if wanted == "mle" and rows < columns:
            raise InputError(
                f"n_components='mle' needs as many rows as columns, but n_samples={rows} and "
                f"n_features={columns}; give a number of components, or a share of the variance"
            )
        return None
    rank = min(shape) - (solver == "arpack") if wanted is None else int(wanted)
    if partial and rank < 1:
        raise InputError(f"svd_solver='{solver}' needs a component to find; use svd_solver='auto'")
    return checked_rank(rank, shape, solver)


def checked_rank(rank: int, shape: tuple[int, int], solver: str) -> int:
    limit = f"min(n_samples={shape[0]}, n_features={shape[1]})"
    if rank > min(shape):
        raise InputError(f"n_components={rank} must be at most {limit}")
    if rank == min(shape) and solver == "arpack":
        raise InputError(
            f"n_components={rank} must be below {limit} for 'arpack'; lower it, or use the "
            "default solver"
        )
    return rank


def fit_wanted(
    operator: Operator, wanted: Any, given: Arguments, solver: Solver, settings: Settings
) -> tuple[SvdResult, int]:
    """The fit, and how many of its components to keep. `given.k` is from `given_rank`."""
    cap, given = given.max_rank, replace(given, max_rank=None)
    if wanted is None:
        result = _all_components(operator, given, solver, settings)
        return result, result.rank
    if wanted == "mle":
        cap = optional_whole("max_rank", cap)
        # The choice rests on the smallest values, so no tolerance may loosen them.
        whole = replace(given, k=operator.shape[1])
        spectrum = _all_components(operator, whole, replace(solver, tol=None), settings)
        rank = _likeliest(spectrum, operator.dtype)
        del spectrum  # its U is as large as the data
        given = replace(given, k=min(rank, cap or rank))
    elif given.k is None:
        share = float(wanted) + min(_BEYOND_SHARE, (1 - float(wanted)) / 4)
        given = replace(given, explained=share, max_rank=cap)
    if given.k == 0:  # only the means and the norm are needed, and the least of fits finds those
        least = replace(
            solver, name="randomized", tol=0, passes=1 + bool(given.scale) + step_passes(operator)
        )
        return solve(operator, replace(given, k=1), least, settings), 0
    result = solve(operator, given, solver, settings)
    return result, result.rank


def _all_components(
    operator: Operator, given: Arguments, solver: Solver, settings: Settings
) -> SvdResult:
    """Missing columns can leave fewer components than the shape allows. Only a pass shows that."""
    assert given.k is not None
    try:
        return solve(operator, given, solver, settings)
    except InputError as error:
        if "hold data" not in str(error):
            raise
    present = present_columns(operator, working_dtype(operator.dtype), settings)
    return solve(operator, replace(given, k=min(given.k, present)), solver, settings)


def _likeliest(whole: SvdResult, stored: DType) -> int:
    """Variance that is only rounding, of the fit or of the stored entries, counts as none."""
    assert whole.mean is not None
    variances = whole.explained_variance
    mean = whole.mean if whole.scale is None else whole.mean / whole.scale
    squares = np.abs(mean) ** 2 + variances @ np.abs(np.asarray(whole.Vt)) ** 2  # of each column
    in_fit = (ZERO * epsilon(whole.s.dtype)) ** 2 * variances[0]
    # With the median, one huge column does not turn all the others into rounding.
    step = epsilon(stored if stored.kind in "fc" else np.dtype(float))
    in_entries = (_STORED_STEPS * step) ** 2 * np.nanmedian(squares)
    return likeliest_rank(variances, whole.shape[0], float(in_fit + in_entries))
