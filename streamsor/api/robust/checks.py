"""The checks that `rpca` and the methods of its result share."""

from collections.abc import Sequence

from streamsor.common.checks import choice
from streamsor.common.errors import InputError
from streamsor.common.types import DType
from streamsor.results.robust import PARTS


def checked_parts(parts: Sequence[str] | None) -> list[str]:
    """The parts to write beside the factors, which are always written. The default is all."""
    if parts is None:
        return list(PARTS)
    names = [parts] if isinstance(parts, str) else list(parts or ())
    for name in names:
        choice("each part", name, (*PARTS, "factors"))
    return [name for name in names if name != "factors"]


def check_real(dtype: DType) -> None:
    if dtype.kind == "c":
        raise InputError("robust PCA needs real values; split the magnitude, or use svd")
