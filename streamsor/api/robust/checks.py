"""The check that `rpca` and the methods of its result share."""

from streamsor.common.errors import InputError
from streamsor.common.types import DType


def check_real(dtype: DType) -> None:
    if dtype.kind == "c":
        raise InputError("robust PCA needs real values; split the magnitude, or use svd")
