"""A result of `Job.step` as a checkpoint stores it: a JSON tree, with its arrays beside it.

No pickle is involved, so opening a checkpoint cannot run code.
"""

import dataclasses
import os
import re
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np

from streamsor.common.types import Array
from streamsor.engine.disk.filed import Filed

T = TypeVar("T", bound=type)
_RECORDED: dict[str, type] = {}


def recorded(kind: T) -> T:
    """Let checkpoints hold this dataclass. Its name and fields then belong to their format.

    Neither may be renamed. A new field needs a default, which earlier checkpoints will get.
    """
    _RECORDED[kind.__name__] = kind
    return kind


def encode(value: object, arrays: dict[str, Array], root: str) -> Any:
    """The tree for `value`. Its arrays are added to `arrays`, and its files named from `root`."""
    if isinstance(value, np.ndarray):
        name = f"array{len(arrays)}"
        arrays[name] = value
        return {"array": name}
    if isinstance(value, Filed):
        path = os.path.relpath(value.path, root).replace(os.sep, "/")
        return {"file": path, "shape": value.shape, "dtype": value.dtype}
    if isinstance(value, list):
        return [encode(item, arrays, root) for item in value]
    if dataclasses.is_dataclass(value):
        fields = {key: encode(item, arrays, root) for key, item in vars(value).items()}
        return {"record": type(value).__name__, "fields": fields}
    return value


def decode(tree: Any, arrays: Mapping[str, Array], root: str) -> Any:
    if isinstance(tree, list):
        return [decode(item, arrays, root) for item in tree]
    if not isinstance(tree, dict):
        return tree
    if "array" in tree:
        return arrays[tree["array"]]
    if "file" in tree:
        if not re.fullmatch(r"[\w-]+/\w+", tree["file"]) or np.dtype(tree["dtype"]).hasobject:
            raise ValueError("not a file of this checkpoint")
        path = os.path.join(root, tree["file"])
        return Filed(path=path, shape=tuple(tree["shape"]), dtype=tree["dtype"])
    fields = {key: decode(item, arrays, root) for key, item in tree["fields"].items()}
    return _RECORDED[tree["record"]](**fields)
