"""Turns a solver of scikit-learn's into a run of `svd` that is as accurate.

There are two kinds of run. A direct one multiplies by as many vectors as the short side has, so its
one pass is a QR of the whole matrix, and is exact as LAPACK is. A search is the default method,
kept going until the vectors too are accurate.
"""

import math
from dataclasses import dataclass, replace

from streamsor.api.arguments import working_dtype
from streamsor.api.svd.options import (
    DEFAULT_PASSES,
    LEAST_OVERSAMPLE,
    Arguments,
    resolve,
)
from streamsor.api.svd.request import Wishes
from streamsor.api.svd.result import SvdResult
from streamsor.api.svd.run import run
from streamsor.common.checks import optional_whole
from streamsor.common.errors import ConvergenceWarning, InputError, warn
from streamsor.common.text import count
from streamsor.common.types import precise
from streamsor.engine.passes.plan import BudgetError
from streamsor.engine.runtime.settings import Settings
from streamsor.matrix.operator import Operator, source_of, step_passes
from streamsor.sources.sparse.source import SparseSource

# scikit-learn's randomized solver does the work of 8 of our passes, with a weaker method.
_RANDOMIZED_PASSES = 10
_BEYOND_ITERATIONS = 3  # that margin, for any other number of power iterations
_EXACT_PASSES = 300  # for an exact solver that was asked for by name
_EXACT_ANGLE = 1e-12
_SMALL = 3e8  # multiplications; up to here, a direct run takes a fraction of a second


@dataclass(frozen=True, kw_only=True)
class Solver:
    name: str  # scikit-learn's, and never "auto"
    by_name: bool  # the user asked for this one
    tol: float | None
    passes: int | None
    power_iterations: int
    oversample: int
    seed: int

    @property
    def exact(self) -> bool:
        return self.name != "randomized"

    @property
    def strict(self) -> bool:
        """Whether exact results were asked for, which no `tol` then loosens."""
        return self.exact and self.by_name


def automatic(operator: Operator, rank: int | None) -> str:
    """The solver that scikit-learn's "auto" stands for. `rank` is None if the data decide it."""
    rows, columns = shape = operator.shape
    if columns <= 1000 and rows >= 10 * columns:
        return "covariance_eigh"
    few = rank is not None and 1 <= rank < 0.8 * min(shape)
    if not (few and max(shape) > 500):
        return "full"
    return "arpack" if isinstance(source_of(operator), SparseSource) else "randomized"


def solve(operator: Operator, given: Arguments, solver: Solver, settings: Settings) -> SvdResult:
    """`given` says what is wanted of which matrix, and `solver` how well."""
    given = replace(given, seed=solver.seed)
    optional_whole("passes", solver.passes)
    insists = solver.by_name and solver.name == "full"
    if insists or _may_be_direct(operator, solver):
        try:
            return _direct(operator, given, solver, settings)
        except BudgetError as error:
            if insists:
                raise InputError(
                    "svd_solver='full' finds every component, however few are kept, and the memory "
                    "budget is too small for that. Raise memory=, or use svd_solver='arpack'."
                ) from error
    return _search(operator, given, solver, settings)


def _may_be_direct(operator: Operator, solver: Solver) -> bool:
    small = math.prod(operator.shape) * min(operator.shape) <= _SMALL
    wanted = solver.strict or (solver.name == "full" and not solver.tol)
    return small and wanted and solver.passes is None


def _direct(operator: Operator, given: Arguments, solver: Solver, settings: Settings) -> SvdResult:
    """Allowing just one pass rules out the Gram start, which would square the values."""
    short = min(operator.shape)
    passes = min(1 + bool(given.scale) + step_passes(operator), solver.passes or DEFAULT_PASSES)
    given = replace(given, oversample=short, passes=passes)
    if given.k is None and given.max_rank is None:
        given = replace(given, max_rank=short)
    wishes = Wishes(converge=True, counts_passes=True, scores=True)
    dtype = precise(working_dtype(operator.dtype))
    return run(operator, resolve(operator, given), wishes, settings, dtype=dtype)


def _search(operator: Operator, given: Arguments, solver: Solver, settings: Settings) -> SvdResult:
    counted = solver.passes is not None
    # To scikit-learn, tol=0 means as accurate as can be. Only with `passes` does it spend them all.
    tol = None if solver.strict or (solver.tol == 0 and not counted) else solver.tol
    iterations = max(_RANDOMIZED_PASSES, solver.power_iterations + _BEYOND_ITERATIONS)
    passes = solver.passes or max(_EXACT_PASSES if solver.strict else DEFAULT_PASSES, iterations)
    request = resolve(operator, replace(given, tol=tol, passes=passes))
    if solver.oversample > LEAST_OVERSAMPLE:
        request = replace(request, oversample=max(request.oversample, solver.oversample))
    vector_passes = passes if solver.exact or solver.tol == 0 else iterations
    wishes = Wishes(
        converge=not counted or tol is not None,
        counts_passes=counted,
        scores=True,
        vector_passes=vector_passes if tol is None else 0,
        vector_angle=_EXACT_ANGLE if solver.strict else None,
        any_rank=given.max_rank is None,
    )
    dtype = precise(working_dtype(operator.dtype)) if solver.strict else None
    result = run(operator, request, wishes, settings, dtype=dtype)
    if (
        solver.exact
        and tol is None
        and not counted
        and result.converged
        and result.sweeps >= passes
    ):
        warn(
            f"the components may not be exact after {count(passes, 'pass')}, because some "
            "singular values lie close together. Keep fewer components, or raise n_oversamples.",
            ConvergenceWarning,
        )
    return result
