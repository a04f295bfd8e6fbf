"""The names of the SVD methods. The command lists them too, so this file must not import NumPy."""

from typing import Literal, get_args

Method = Literal["krylov", "sor", "rsvd", "tsr"]
METHOD_NAMES: tuple[str, ...] = get_args(Method)
