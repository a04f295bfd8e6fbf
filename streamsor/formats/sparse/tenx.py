"""10x Genomics' count matrices: `matrix` from Cell Ranger 3 on, or a group for each genome."""

from collections import Counter
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from streamsor.common.text import printable
from streamsor.formats.sparse.arrays import LayoutError, Member
from streamsor.sources.attributes import text

_SIGNS = ("barcodes", "features", "gene_names")
_MOST_TYPE_BYTES = 2**27
_LISTED = 5  # types of feature


def is_matrix(has: Callable[[str], bool]) -> bool:
    return any(map(has, _SIGNS))


def notes(member: Callable[[str], Member | None]) -> list[str]:
    """A note if genes are mixed with other features, which scanpy leaves out unless it is asked."""
    types: Counter[str] = Counter()
    with suppress(LayoutError):
        found = member("features/feature_type")
        if found and found.size * found.dtype.itemsize <= _MOST_TYPE_BYTES:
            types.update(map(text, np.ravel(found.read()).tolist()))
    if len(types) < 2:
        return []
    listed = ", ".join(f"{count} {printable(name)}" for name, count in types.most_common(_LISTED))
    return [
        f"it has {len(types)} types of feature ({listed}), and all of them are used. Choose some "
        "with --columns (columns= in Python)"
    ]
