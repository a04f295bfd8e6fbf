"""`RobustPCA`: `streamsor.rpca` as an estimator."""

from typing import Any, Self

import numpy as np

from streamsor.api.robust.call import rpca
from streamsor.common.types import Array, Size
from streamsor.estimators.base import Decomposition, FrameAxis, RandomState
from streamsor.matrix.operator import Operator


class RobustPCA(Decomposition):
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
        frame_axis: FrameAxis = None,
        memory: Size | None = None,
        n_jobs: int | None = None,
        random_state: RandomState = 0,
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
