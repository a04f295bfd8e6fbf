"""What all the estimators share: opening their input, and the way to scores and back."""

from numbers import Integral
from typing import TYPE_CHECKING, Any, Self, TypedDict

import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import check_array, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from streamsor.api.arguments import checked_settings, working_dtype
from streamsor.api.like import open_for
from streamsor.api.open import open, warn_of_doubts
from streamsor.api.robust.result import RpcaResult
from streamsor.api.svd.iterators import stored_operator
from streamsor.api.svd.result import SvdResult, fitted_scores
from streamsor.common.errors import InputError
from streamsor.common.text import count
from streamsor.common.types import Array, DType, Size
from streamsor.estimators.parameters import ParameterError, whole
from streamsor.formats.objects.annotated import is_annotated
from streamsor.formats.objects.batches import is_iterator
from streamsor.matrix import frame_axes
from streamsor.matrix.operator import Operator
from streamsor.sources.sliced import is_scipy_sparse

if TYPE_CHECKING:
    from sklearn.utils import Tags

_FLOATS = (np.float64, np.float32)

RandomState = int | np.random.RandomState | None
FrameAxis = frame_axes.FrameAxis | None


class _Resources(TypedDict):
    memory: Size | None
    workers: int | None


def _is_streamed(X: Any) -> bool:
    """Whether `X` is left as it is, because scikit-learn's validation would load or refuse it."""
    if isinstance(X, str | Operator) or hasattr(X, "__fspath__") or is_annotated(X):
        return True
    if isinstance(X, list | tuple) and X:  # of frames, of arrays on disk, or of paths
        return len(getattr(X[0], "shape", ())) > 1 or _is_streamed(X[0])
    if isinstance(X, np.ndarray):
        return X.ndim > 2 or isinstance(X, np.memmap)
    sliceable = all(hasattr(X, name) for name in ("shape", "dtype", "__getitem__"))
    return sliceable and not hasattr(X, "nnz") and len(X.shape) > 1


class Decomposition(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    dataset: str | None
    frame_axis: FrameAxis
    memory: Size | None
    n_jobs: int | None
    random_state: RandomState

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An estimator that an earlier release pickled lacks the parameters that came later."""
        super().__setstate__(type(self)().get_params() | state)

    def _open(self, X: Any, *, reset: bool) -> Operator:
        if is_iterator(X):
            X = stored_operator(X, checked_settings(**self._resources()))
        if not _is_streamed(X):
            return open(self._validated(X, reset=reset))
        if not reset:
            return X if isinstance(X, Operator) else self._open_like_fit(X)
        operator = X if isinstance(X, Operator) else open(X, self.dataset, self.frame_axis)
        self.n_features_in_ = operator.shape[1]
        if hasattr(self, "feature_names_in_"):
            del self.feature_names_in_
        return operator

    def _open_like_fit(self, X: Any) -> Operator:
        """The fit may have been given an operator, on an array that `dataset` does not name."""
        operator = open_for(
            self.result_, X, dataset=self.dataset, frame_axis=self.frame_axis, storage_options=None
        )
        warn_of_doubts(operator)
        return operator

    def _validated(self, X: Any, *, reset: bool) -> Any:
        if not is_scipy_sparse(X):
            return validate_data(self, X, dtype=_FLOATS, reset=reset, accept_sparse=True)
        # Converting a matrix would copy it, and hand its indices unchecked to compiled code.
        return validate_data(self, X, reset=reset, skip_check_array=True)

    def _resources(self) -> _Resources:
        return {"memory": self.memory, "workers": None if self.n_jobs == -1 else self.n_jobs}

    def _seed(self) -> int:
        if isinstance(self.random_state, Integral):
            return whole("random_state", int(self.random_state), least=0)
        if self.random_state is not None and not isinstance(
            self.random_state, np.random.RandomState
        ):
            raise ParameterError(
                "random_state must be a whole number, a numpy.random.RandomState or None, "
                f"not {self.random_state!r}"
            )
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
        scores = check_array(X, dtype=_FLOATS, ensure_min_features=0)
        if scores.shape[1] != self.n_components_:
            raise InputError(
                f"the scores have {count(scores.shape[1], 'column')}, but the fit has "
                f"{count(self.n_components_, 'component')}; pass what `transform` returned"
            )
        return self._rows(scores)

    def _rows(self, scores: Array) -> Array:
        rows = scores @ self.components_
        if (scale := getattr(self.result_, "scale", None)) is not None:
            rows *= scale
        for name in ("mean", "offset"):
            if (shift := getattr(self.result_, name, None)) is not None:
                rows += shift
        return rows

    def __sklearn_tags__(self) -> "Tags":
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


class SvdEstimator(Decomposition):
    """An estimator whose fit is an SVD, and so may have given the scores already."""

    def fit(self, X: Any, y: object = None) -> Self:
        self._check_parameters()
        self._fit(self._open(X, reset=True))
        return self

    def fit_transform(self, X: Any, y: object = None) -> Array:
        """Fit, and return what `transform` would. A fit that has converged needs no pass for it."""
        self._check_parameters()
        operator = self._open(X, reset=True)
        self._fit(operator)
        scores = fitted_scores(self.result_)
        if scores is None:
            return self._scores(operator)
        return self._finished(scores).astype(self.components_.dtype, copy=False)

    def _scores(self, operator: Operator) -> Array:
        return self._finished(super()._scores(operator))

    def _finished(self, scores: Array) -> Array:
        """The scores to return, from those of `result_`. They may be overwritten."""
        return scores

    def _check_parameters(self) -> None:
        """This comes before the input is opened, which would use up an iterator."""
        raise NotImplementedError

    def _fit(self, operator: Operator) -> None:
        raise NotImplementedError
