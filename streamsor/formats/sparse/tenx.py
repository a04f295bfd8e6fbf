"""10x Genomics' count matrices: `matrix` from Cell Ranger 3 on, or a group for each genome."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from streamsor.common.errors import InputError
from streamsor.common.labels import Labels
from streamsor.common.text import count
from streamsor.common.types import Array
from streamsor.formats.sparse.arrays import LayoutError, Member
from streamsor.sources.attributes import text
from streamsor.sources.catalog import Catalog, Entry
from streamsor.sources.source import Source, source_labels
from streamsor.sources.sparse.source import SparseSource
from streamsor.sources.sparse.wrapper import Narrowed

MATRIX = "matrix"
_GENES = f"{MATRIX}/Gene Expression"
_SIGNS = ("barcodes", "features", "gene_names")
_MOST_TYPE_BYTES = 2**27
_MOST_TYPES = 32


def is_matrix(has: Callable[[str], bool]) -> bool:
    return any(map(has, _SIGNS))


def add_types(catalog: Catalog, member: Callable[[str], Member | None]) -> None:
    """Give each type of feature an entry, if there are several. `member` starts from `MATRIX`.

    The genes become the default, as in scanpy. A mask would not do, since antibodies' counts would
    still be in each cell's total.
    """
    types, build = _types(member), catalog.entries[MATRIX].build
    if build is None or not 1 < len(names := list(dict.fromkeys(types))) <= _MOST_TYPES:
        return
    for name in names:
        marks = np.array([each == name for each in types])
        catalog.entries[f"{MATRIX}/{name}"] = Entry(
            description=f"{count(int(marks.sum()), 'column')} of {MATRIX}, sparse CSR",
            build=partial(_narrowed, build, marks),
        )
    catalog.default = _GENES if _GENES in catalog.entries else None


def _types(member: Callable[[str], Member | None]) -> list[str]:
    with suppress(LayoutError):
        found = member("features/feature_type")
        if found and found.nbytes <= _MOST_TYPE_BYTES:
            return list(map(text, np.ravel(found.read()).tolist()))
    return []


def _narrowed(build: Callable[[], Source], marks: Array) -> Source:
    whole = build()
    assert isinstance(whole, SparseSource)
    if whole.axis or whole.width != len(marks):
        raise InputError(
            f"{whole.name} gives the types of {len(marks)} features, which does not suit its "
            f"matrix. Choose --dataset {MATRIX} to use all of that."
        )
    source = Narrowed(whole, numbers := np.flatnonzero(marks))
    source.traits.labeller = partial(_labels, whole, numbers)
    return source


def _labels(whole: Source, numbers: Array) -> Labels:
    return source_labels(whole).taken(1, numbers)
