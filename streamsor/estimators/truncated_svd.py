"""`TruncatedSVD`, which stands in for scikit-learn's."""

import numpy as np

from streamsor.api.arguments import checked_settings, working_dtype
from streamsor.api.svd.options import Arguments
from streamsor.api.variances import column_variances
from streamsor.common.errors import InputWarning, warn
from streamsor.common.text import count
from streamsor.common.types import Size
from streamsor.estimators import parameters
from streamsor.estimators.base import FrameAxis, RandomState, SvdEstimator
from streamsor.estimators.ranks import checked_rank
from streamsor.estimators.solvers import Solver, solve
from streamsor.matrix.operator import Operator


class TruncatedSVD(SvdEstimator):
    """The leading singular vectors, uncentred.

    The parameters are as for `PCA`, with `algorithm` for `svd_solver` and `n_iter` for
    `iterated_power`. The columns' variances, which `explained_variance_ratio_` needs, take one more
    pass.
    """

    def __init__(
        self,
        n_components: int = 2,
        *,
        tol: float | None = None,
        passes: int | None = None,
        dataset: str | None = None,
        frame_axis: FrameAxis = None,
        memory: Size | None = None,
        n_jobs: int | None = None,
        random_state: RandomState = 0,
        algorithm: str = "randomized",
        n_iter: int = 5,
        n_oversamples: int = 10,
        power_iteration_normalizer: str = "auto",
    ):
        self.n_components = n_components
        self.tol = tol
        self.passes = passes
        self.dataset = dataset
        self.frame_axis = frame_axis
        self.memory = memory
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.algorithm = algorithm
        self.n_iter = n_iter
        self.n_oversamples = n_oversamples
        self.power_iteration_normalizer = power_iteration_normalizer

    def _check_parameters(self) -> None:
        parameters.whole("n_components", self.n_components, least=1)
        parameters.word("algorithm", self.algorithm, ("randomized", "arpack"))
        parameters.tolerance(self.tol)
        parameters.whole("n_iter", self.n_iter, least=0)
        parameters.whole("n_oversamples", self.n_oversamples, least=1)
        normalizer = self.power_iteration_normalizer
        parameters.word("power_iteration_normalizer", normalizer, parameters.NORMALIZERS)

    def _fit(self, operator: Operator) -> None:
        rank, (rows, columns) = int(self.n_components), operator.shape
        if rows < rank <= columns and self.algorithm == "randomized":  # scikit-learn allows this
            warn(
                f"n_components is {rank}, but {count(rows, 'row')} can give only "
                f"{count(rows, 'component')}",
                InputWarning,
            )
            rank = rows
        given = Arguments(k=checked_rank(rank, operator.shape, self.algorithm))
        solver = Solver(
            name=self.algorithm,
            by_name=True,
            tol=self.tol,
            passes=self.passes,
            power_iterations=int(self.n_iter),
            oversample=int(self.n_oversamples),
            seed=self._seed(),
        )
        settings = checked_settings(**self._resources())
        result = solve(operator, given, solver, settings)
        self._keep(result, working_dtype(operator.dtype))
        total = column_variances(operator, result.s.dtype, settings).sum() * (rows - 1) / rows
        self.explained_variance_ = np.var(np.asarray(result.U), axis=0, dtype=float) * result.s**2
        self.explained_variance_ratio_ = self.explained_variance_ / (total or 1)
