"""scikit-learn estimators that also take a path or an on-disk array, and do not load it.

Each keeps the full result of its fit in `result_`.
"""

from dataclasses import replace
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, Self, TypedDict

import numpy as np

from streamsor.api.arguments import checked_settings, working_dtype
from streamsor.api.open import open
from streamsor.api.robust.call import rpca
from streamsor.api.robust.result import RpcaResult
from streamsor.api.svd.iterators import stored_operator
from streamsor.api.svd.options import Arguments, resolve
from streamsor.api.svd.request import Wishes
from streamsor.api.svd.result import SvdResult, fitted_scores
from streamsor.api.svd.run import run
from streamsor.api.variances import column_variances
from streamsor.common.checks import whole_number
from streamsor.common.errors import InputError, missing_extra
from streamsor.common.types import Array, DType, Size
from streamsor.formats.objects.batches import is_iterator
from streamsor.matrix.operator import Operator

try:
    from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
    from sklearn.utils import check_array, check_random_state
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise missing_extra("sklearn", "streamsor.estimators") from error

if TYPE_CHECKING:
    from sklearn.utils import Tags

__all__ = ["PCA", "RobustPCA", "TruncatedSVD"]

_FLOATS = (np.float64, np.float32)
# scikit-learn's randomized solver does the work of 8 of our passes, with a weaker method.
_RANDOMIZED_PASSES = 10


_RandomState = int | np.random.RandomState | None


class _Resources(TypedDict):
    memory: Size | None
    workers: int | None


def _is_streamed(X: Any) -> bool:
    """Whether `X` is left as it is, because scikit-learn's validation would load or refuse it."""
    if isinstance(X, str | Operator) or hasattr(X, "__fspath__"):
        return True
    if isinstance(X, list | tuple) and X:  # of frames, of arrays on disk, or of paths
        return len(getattr(X[0], "shape", ())) > 1 or _is_streamed(X[0])
    if isinstance(X, np.ndarray):
        return X.ndim > 2 or isinstance(X, np.memmap)
    sliceable = all(hasattr(X, name) for name in ("shape", "dtype", "__getitem__"))
    return sliceable and not hasattr(X, "nnz") and len(X.shape) > 1


class _Decomposition(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    dataset: str | None
    frame_axis: int | None
    memory: Size | None
    n_jobs: int | None
    random_state: _RandomState

    def _open(self, X: Any, *, reset: bool) -> Operator:
        if is_iterator(X):
            X = stored_operator(X, checked_settings(**self._resources()))
        if not _is_streamed(X):
            return open(validate_data(self, X, dtype=_FLOATS, reset=reset))
        operator = X if isinstance(X, Operator) else open(X, self.dataset, self.frame_axis)
        if reset:
            self.n_features_in_ = operator.shape[1]
            if hasattr(self, "feature_names_in_"):
                del self.feature_names_in_
        return operator

    def _resources(self) -> _Resources:
        return {"memory": self.memory, "workers": None if self.n_jobs == -1 else self.n_jobs}

    def _seed(self) -> int:
        if isinstance(self.random_state, Integral):
            return int(self.random_state)
        return int(check_random_state(self.random_state).randint(2**31 - 1))

    def _keep(self, result: SvdResult | RpcaResult, dtype: DType) -> None:
        """A fit may have gone on in double precision, but its attributes have the input's."""
        self.result_: Any = result
        self.components_ = np.asarray(result.Vt).astype(dtype, copy=False)
        self.singular_values_ = result.s.astype(np.finfo(dtype).dtype, copy=False)
        self.n_components_ = self._n_features_out = result.rank

    def transform(self, X: Any) -> Array:
        """The scores of `X`, in one pass."""
        check_is_fitted(self)
        return self._scores(self._open(X, reset=False))

    def _scores(self, operator: Operator) -> Array:
        scores = np.asarray(self.result_.transform(operator, **self._resources()))
        return scores.astype(working_dtype(operator.dtype, self.components_.dtype), copy=False)

    def inverse_transform(self, X: Any) -> Array:
        """The rows that these scores stand for."""
        check_is_fitted(self)
        rows = check_array(X, dtype=_FLOATS) @ self.components_
        if (scale := getattr(self.result_, "scale", None)) is not None:
            rows *= scale
        for name in ("mean", "offset"):
            if (shift := getattr(self.result_, name, None)) is not None:
                rows += shift
        return rows

    def __sklearn_tags__(self) -> "Tags":
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _rank(n_components: object, shape: tuple[int, int]) -> int:
    if (rank := whole_number("n_components", n_components)) > min(shape):
        raise InputError(
            f"n_components={rank} must be at most min(n_samples={shape[0]}, n_features={shape[1]})"
        )
    return rank


class _Svd(_Decomposition):
    tol: float | None
    passes: int | None

    def fit(self, X: Any, y: object = None) -> Self:
        self._fit(self._open(X, reset=True))
        return self

    def fit_transform(self, X: Any, y: object = None) -> Array:
        """Fit, and return what `transform` would. A fit that has converged needs no pass for it."""
        operator = self._open(X, reset=True)
        self._fit(operator)
        scores = fitted_scores(self.result_)
        if scores is None:
            return self._scores(operator)
        return scores.astype(self.components_.dtype, copy=False)

    def _fit(self, operator: Operator) -> None:
        raise NotImplementedError

    def _factor(self, operator: Operator, given: Arguments, *, exact: bool = False) -> SvdResult:
        """With `exact`, scikit-learn would use LAPACK, so no pass is spared on the vectors."""
        given = replace(given, tol=self.tol, passes=self.passes, seed=self._seed())
        request = resolve(operator, given)
        vector_passes = request.passes if exact else _RANDOMIZED_PASSES
        wishes = Wishes(
            converge=self.passes is None or self.tol is not None,
            counts_passes=self.passes is not None,
            scores=True,
            vector_passes=vector_passes if self.tol is None else 0,
            any_rank=given.max_rank is None,
        )
        result = run(operator, request, wishes, checked_settings(**self._resources()))
        self._keep(result, working_dtype(operator.dtype))
        return result


class PCA(_Svd):
    """Principal component analysis, through `streamsor.svd` with centring.

    `n_components` is a number of components, a share of the variance between 0 and 1 (met with
    at most `max_rank` of them, if that is set), or None for all. The other parameters are those
    of `svd`, with `n_jobs` for `workers` and `random_state` for `seed`. Without `tol`, the fit
    goes on until the components too are accurate, which takes a few more passes than `svd`.
    """

    def __init__(
        self,
        n_components: int | float | None = None,
        *,
        scale: bool = False,
        tol: float | None = None,
        passes: int | None = None,
        max_rank: int | None = None,
        dataset: str | None = None,
        frame_axis: int | None = None,
        memory: Size | None = None,
        n_jobs: int | None = None,
        random_state: _RandomState = 0,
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

    def _fit(self, operator: Operator) -> None:
        wanted = self.n_components
        rows, columns = operator.shape
        given = Arguments(center=True, scale=self.scale)
        if isinstance(wanted, Real) and not isinstance(wanted, Integral):
            given = replace(given, explained=wanted, max_rank=self.max_rank)
        else:
            rank = _rank(min(rows, columns) if wanted is None else wanted, operator.shape)
            given = replace(given, k=rank)
        # In these cases scikit-learn's "auto" solver is not the randomized one.
        small = max(rows, columns) <= 500 or (columns <= 1000 and rows >= 10 * columns)
        result = self._factor(operator, given, exact=small or given.k is None)
        self.mean_ = result.mean
        self.scale_ = result.scale
        self.n_samples_ = rows
        self.explained_variance_ = result.explained_variance
        self.explained_variance_ratio_ = result.explained_variance_ratio
        self.noise_variance_ = self._noise_variance(operator, result)

    def _noise_variance(self, operator: Operator, result: SvdResult) -> float:
        """The mean variance of the components that were left out."""
        rows, columns = operator.shape[0], int(np.isfinite(self.components_[0]).sum())
        if (others := min(rows, columns) - result.rank) <= 0:
            return 0.0
        unexplained = result.relative_error * result.norm
        if result.error_kind != "exact":  # the norms cannot tell so small an error, but a pass can
            unexplained = result.measure_error(operator, **self._resources()).frobenius
        return unexplained**2 / max(rows - 1, 1) / others


class TruncatedSVD(_Svd):
    """The leading singular vectors, uncentred. The parameters are as for `PCA`.

    The columns' variances, which `explained_variance_ratio_` needs, take one more pass.
    """

    def __init__(
        self,
        n_components: int = 2,
        *,
        tol: float | None = None,
        passes: int | None = None,
        dataset: str | None = None,
        frame_axis: int | None = None,
        memory: Size | None = None,
        n_jobs: int | None = None,
        random_state: _RandomState = 0,
    ):
        self.n_components = n_components
        self.tol = tol
        self.passes = passes
        self.dataset = dataset
        self.frame_axis = frame_axis
        self.memory = memory
        self.n_jobs = n_jobs
        self.random_state = random_state

    def _fit(self, operator: Operator) -> None:
        rank, rows = _rank(self.n_components, operator.shape), operator.shape[0]
        result = self._factor(operator, Arguments(k=rank))
        settings = checked_settings(**self._resources())
        total = column_variances(operator, result.s.dtype, settings).sum() * (rows - 1) / rows
        self.explained_variance_ = np.var(np.asarray(result.U), axis=0, dtype=float) * result.s**2
        self.explained_variance_ratio_ = self.explained_variance_ / (total or 1)


class RobustPCA(_Decomposition):
    """The components of the low-rank part that `streamsor.rpca` finds.

    `transform` gives scores that a row's outliers do not disturb. `low_rank_` and `sparse_` are
    the two parts of the training data. The parameters are those of `rpca`, and of `PCA`.
    """

    def __init__(
        self,
        max_rank: int | None = None,
        *,
        lam: float | None = None,
        tol: float | None = None,
        max_iter: int = 200,
        dataset: str | None = None,
        frame_axis: int | None = None,
        memory: Size | None = None,
        n_jobs: int | None = None,
        random_state: _RandomState = 0,
    ):
        self.max_rank = max_rank
        self.lam = lam
        self.tol = tol
        self.max_iter = max_iter
        self.dataset = dataset
        self.frame_axis = frame_axis
        self.memory = memory
        self.n_jobs = n_jobs
        self.random_state = random_state

    def fit(self, X: Any, y: object = None) -> Self:
        result = rpca(
            self._open(X, reset=True),
            self.max_rank,
            lam=self.lam,
            tol=self.tol,
            max_iter=self.max_iter,
            seed=self._seed(),
            **self._resources(),
        )
        self._keep(result, result.s.dtype)
        self.n_iter_ = result.iterations
        return self

    def fit_transform(self, X: Any, y: object = None) -> Array:
        """Fit, then transform, which takes one more pass."""
        return self.fit(X).transform(X)

    @property
    def low_rank_(self) -> Any:
        return self.result_.low_rank

    @property
    def sparse_(self) -> Any:
        return self.result_.sparse

    def _scores(self, operator: Operator) -> Array:
        with self.result_.split(operator, **self._resources()) as split:
            return np.asarray(split.U) * split.s
