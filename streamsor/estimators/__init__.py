"""scikit-learn estimators that also take a path or an on-disk array, and do not load it.

Each keeps the full result of its fit in `result_`.
"""

from streamsor.common.errors import require

require("sklearn.base", "sklearn", "streamsor.estimators")

from streamsor.estimators.pca import PCA  # noqa: E402
from streamsor.estimators.robust_pca import RobustPCA  # noqa: E402
from streamsor.estimators.truncated_svd import TruncatedSVD  # noqa: E402

__all__ = ["PCA", "RobustPCA", "TruncatedSVD"]
