"""`PCA`, which stands in for scikit-learn's."""

import math
from numbers import Integral, Real
from typing import Any, Literal

import numpy as np
from sklearn.utils.validation import check_is_fitted

from streamsor.algorithms.svd.krylov.resolution import ZERO
from streamsor.api.arguments import checked_settings, working_dtype
from streamsor.api.svd.distances import squared_distances
from streamsor.api.svd.options import Arguments
from streamsor.api.svd.result import SvdResult
from streamsor.common.errors import InputWarning, warn
from streamsor.common.types import Array, Size
from streamsor.estimators import parameters
from streamsor.estimators.base import FrameAxis, RandomState, SvdEstimator
from streamsor.estimators.gaussian import Gaussian
from streamsor.estimators.ranks import fit_wanted, given_rank
from streamsor.estimators.solvers import Solver, automatic
from streamsor.matrix.operator import Operator

_SOLVERS = ("auto", "full", "covariance_eigh", "arpack", "randomized")
# An exact solver does not take a relative error below this from the norms, where digits cancel.
_CANCELS = 1e-3
_SINGULAR = (
    "the fitted covariance is singular, because the components leave no variance in some "
    "direction. Lower n_components to below the rank of the data"
)


class PCA(SvdEstimator):
    """Principal component analysis, through `streamsor.svd` with centring.

    `n_components` is a number of components, a share of the variance between 0 and 1 (met with
    at most `max_rank` of them, if that is set), "mle" for Minka's choice, or None for all.

    The parameters from `whiten` on are scikit-learn's. `svd_solver` says how accurate the fit must
    be: "full" is exact in one pass, "arpack" and "covariance_eigh" go on until the components are
    accurate, and "randomized" makes at least `iterated_power` iterations if it needs them.
    `copy` and `power_iteration_normalizer` have no effect, since the input is never written to and
    the vectors are always orthonormalised.

    The other parameters are those of `svd`, with `n_jobs` for `workers` and `random_state` for
    `seed`. Without `tol`, the fit goes on until the components too are accurate, which takes a few
    more passes than `svd`.
    """

    def __init__(
        self,
        n_components: int | float | Literal["mle"] | None = None,
        *,
        scale: bool = False,
        tol: float | None = None,
        passes: int | None = None,
        max_rank: int | None = None,
        dataset: str | None = None,
        frame_axis: FrameAxis = None,
        memory: Size | None = None,
        n_jobs: int | None = None,
        random_state: RandomState = 0,
        whiten: bool = False,
        copy: bool = True,
        svd_solver: str = "auto",
        iterated_power: int | Literal["auto"] = "auto",
        n_oversamples: int = 10,
        power_iteration_normalizer: str = "auto",
    ):
        self.n_components = n_components
        self.scale = scale
        self.max_rank = max_rank
        self.tol = tol
        self.passes = passes
        self.dataset = dataset
        self.frame_axis = frame_axis
        self.memory = memory
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.whiten = whiten
        self.copy = copy
        self.svd_solver = svd_solver
        self.iterated_power = iterated_power
        self.n_oversamples = n_oversamples
        self.power_iteration_normalizer = power_iteration_normalizer

    def _check_parameters(self) -> None:
        wanted: Any = self.n_components
        share = (
            isinstance(wanted, Real) and not isinstance(wanted, Integral) and 0 < float(wanted) < 1
        )
        mle = isinstance(wanted, str) and wanted == "mle"
        if not (wanted is None or share or mle or parameters.is_whole(wanted, 0)):
            raise parameters.ParameterError(
                "n_components must be a whole number from 0, a share between 0 and 1, 'mle' or "
                f"None, not {wanted!r}"
            )
        parameters.flag("whiten", self.whiten)
        parameters.flag("copy", self.copy)
        parameters.word("svd_solver", self.svd_solver, _SOLVERS)
        parameters.tolerance(self.tol)
        if (power := self.iterated_power) != "auto" and not parameters.is_whole(power, 0):
            raise parameters.ParameterError(
                f"iterated_power must be 'auto' or a whole number from 0, not {power!r}"
            )
        parameters.whole("n_oversamples", self.n_oversamples, least=1)
        normalizer = self.power_iteration_normalizer
        parameters.word("power_iteration_normalizer", normalizer, parameters.NORMALIZERS)

    def _fit(self, operator: Operator) -> None:
        rank = given_rank(self.n_components, operator.shape, self.svd_solver)
        by_name = self.svd_solver != "auto"
        # scikit-learn keeps its choice under this name, and programs read it there.
        self._fit_svd_solver = self.svd_solver if by_name else automatic(operator, rank)
        solver = Solver(
            name=self._fit_svd_solver,
            by_name=by_name,
            tol=self.tol,
            passes=self.passes,
            power_iterations=0 if self.iterated_power == "auto" else int(self.iterated_power),
            oversample=int(self.n_oversamples),
            seed=self._seed(),
        )
        given = Arguments(k=rank, max_rank=self.max_rank, center=True, scale=self.scale)
        settings = checked_settings(**self._resources())
        result, kept = fit_wanted(operator, self.n_components, given, solver, settings)
        self._keep(result, working_dtype(operator.dtype))
        self.n_components_ = self._n_features_out = kept
        self.components_ = self.components_[:kept]
        self.singular_values_ = self.singular_values_[:kept]
        self.explained_variance_ = result.explained_variance[:kept]
        self.explained_variance_ratio_ = result.explained_variance_ratio[:kept]
        self.mean_ = result.mean
        self.scale_ = result.scale
        self.n_samples_ = operator.shape[0]
        self.noise_variance_ = self._noise_variance(operator, result, solver)

    def _noise_variance(self, operator: Operator, result: SvdResult, solver: Solver) -> float:
        """The mean variance of the components that were left out."""
        rows, columns = self.n_samples_, int(self._present().sum())
        if (others := min(rows, columns) - self.n_components_) <= 0:
            return 0.0
        unexplained = result.relative_error * result.norm
        blurred = solver.exact and result.relative_error < _CANCELS
        if not self.n_components_:
            unexplained = result.norm
        elif blurred or result.error_kind != "exact":
            # The norms cannot tell so small an error, but a pass can.
            unexplained = result.measure_error(operator, **self._resources()).frobenius
        return unexplained**2 / max(rows - 1, 1) / others

    def _present(self) -> Array:
        return np.isfinite(self.result_.mean)

    def _finished(self, scores: Array) -> Array:
        scores = scores[:, : self.n_components_]
        return scores / self._deviations(scores) if self.whiten else scores

    def _rows(self, scores: Array) -> Array:
        return super()._rows(scores * self._deviations(scores) if self.whiten else scores)

    def _deviations(self, scores: Array) -> Array:
        """What whitening divides by. A component with no variance must not make that infinite."""
        deviations = np.sqrt(self.explained_variance_)
        rounding = float(np.finfo(self.components_.dtype).eps) * deviations.max(initial=0)
        return np.maximum(deviations, rounding or 1).astype(np.finfo(scores.dtype).dtype)

    def _gaussian(self) -> Gaussian:
        check_is_fitted(self)
        variances, noise, present = self.explained_variance_, self.noise_variance_, self._present()
        least = noise if self.n_components_ < present.sum() else variances[-1]
        largest = self.result_.explained_variance[0]
        singular = least <= (ZERO * float(np.finfo(self.result_.s.dtype).eps)) ** 2 * largest
        beyond_noise = np.maximum(variances - noise, 0)
        if self.whiten and self.n_components_:
            warn(
                "with whiten=True, each component's variance is counted twice, as in scikit-learn, "
                "so this is not the model of the data. For that, call set_params(whiten=False) "
                "first; it needs no new fit.",
                InputWarning,
            )
            beyond_noise *= variances
        return Gaussian(
            components=np.asarray(self.result_.Vt[: self.n_components_]),
            variances=beyond_noise + noise,
            noise=noise,
            scale=self.scale_,
            present=present,
            singular=bool(singular),
        )

    def get_covariance(self) -> Array:
        """The covariance of the columns under probabilistic PCA, as an n x n array."""
        return self._gaussian().covariance().astype(self.components_.dtype, copy=False)

    def get_precision(self) -> Array:
        """The inverse of `get_covariance()`."""
        if (model := self._gaussian()).singular:
            raise np.linalg.LinAlgError(f"there is no precision: {_SINGULAR}.")
        return model.precision().astype(self.components_.dtype, copy=False)

    def score_samples(self, X: Any) -> Array:
        """Each row's log-likelihood under probabilistic PCA. The data are streamed."""
        model = self._gaussian()
        operator = self._open(X, reset=False)
        if model.singular:
            warn(f"every log-likelihood is -inf: {_SINGULAR}.", InputWarning)
            return np.full(operator.shape[0], -math.inf)
        along, across = model.weights()
        squares = squared_distances(self.result_, operator, along, across, **self._resources())
        return model.log_density(squares)

    def score(self, X: Any, y: object = None) -> float:
        """The mean of `score_samples(X)`."""
        return float(self.score_samples(X).mean())
