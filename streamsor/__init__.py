"""SVD, PCA and robust PCA of matrices larger than memory, in counted passes.

The names below, and the modules `theory`, `matrices` and `estimators`, are the public
interface. Every other module may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from streamsor._version import __version__
from streamsor.common.errors import ConvergenceWarning, InputError, InputWarning, StreamsorError

if TYPE_CHECKING:
    from streamsor.api.convert import convert
    from streamsor.api.load import load
    from streamsor.api.open import concat, open
    from streamsor.api.robust.background_call import background
    from streamsor.api.robust.call import rpca
    from streamsor.api.robust.result import RpcaResult
    from streamsor.api.svd.call import svd
    from streamsor.api.svd.result import SvdResult
    from streamsor.matrix.operator import Operator

__all__ = [
    "ConvergenceWarning",
    "InputError",
    "InputWarning",
    "Operator",
    "RpcaResult",
    "StreamsorError",
    "SvdResult",
    "__version__",
    "background",
    "concat",
    "convert",
    "load",
    "open",
    "rpca",
    "svd",
]

# Each of these is imported on first use, so that `streamsor --help` does not wait for NumPy.
_HOMES = {
    "background": "api.robust.background_call",
    "convert": "api.convert",
    "concat": "api.open",
    "open": "api.open",
    "rpca": "api.robust.call",
    "svd": "api.svd.call",
    "Operator": "matrix.operator",
    "load": "api.load",
    "RpcaResult": "api.robust.result",
    "SvdResult": "api.svd.result",
}


def __getattr__(name: str) -> Any:
    if name in ("theory", "matrices", "estimators"):
        return import_module(f"streamsor.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'streamsor' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"streamsor.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return list(__all__)
