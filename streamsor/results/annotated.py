"""An SVD in the places where scanpy keeps a PCA, which is what a `.h5ad` output holds."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from streamsor.common.errors import InputError, InputWarning, warn
from streamsor.common.labels import CELLS, GENES, Coordinate, Labels
from streamsor.common.lazy_array import LazyArray, Sliceable, cheap_axis
from streamsor.common.text import count
from streamsor.common.types import Array, Box, DType, split
from streamsor.common.words import BATCH, Words, as_words
from streamsor.results.labelled import labels_of
from streamsor.results.outputs.h5ad import INDEX
from streamsor.results.outputs.output import OWN_GROUP, Output
from streamsor.results.outputs.sink import Dataset
from streamsor.results.parts import Product, Scaled, Sliced
from streamsor.results.record import Record, arrays, framing_of, missing_columns
from streamsor.results.svd import SvdRecord
from streamsor.results.variables.names import Names

SCORES, LOADINGS = "obsm/X_pca", "varm/PCs"
OWN = f"uns/{OWN_GROUP}"  # this holds what only `load` needs
LEFT_OUT = "left_out"  # marks the columns that are NaN in Vt
LAST_OF_U = "U_last"  # the columns of U that the scores do not give back
_KEPT = "highly_variable"
# With no more genes than this, scanpy looks for neighbours in X, and ignores the scores.
_FEW_GENES = 50


def check(output: Output, kind: str, part: str | None, dtype: DType) -> None:
    """Refuse what the format cannot hold. `part` is None for a whole result."""
    if kind != "svd":
        refused = "a result of rpca or background"
    elif part not in (None, "scores"):
        refused = "frames" if part == "low_rank" else f"the part '{part}' alone"
    elif dtype.kind == "c":
        refused = "complex values"
    else:
        return
    raise InputError(
        f"{output.name} cannot hold {refused}: a .h5ad output is for a real SVD or PCA, or its "
        "scores. Choose an output that ends in .h5, .zarr or .nc."
    )


def of_result(record: Record) -> dict[str, Dataset]:
    """The scores stand for U, which is by far the largest array."""
    assert isinstance(record, SvdRecord)
    rows = labels_of(record).arranged(framing_of(record).frame_axes)
    own = {name: each for name, each in arrays(record).items() if name not in ("U", "Vt")}
    if (missing := missing_columns(record)) is not None:
        own[LEFT_OUT] = missing
    if (first := divisible(record.s, record.U.dtype)) < record.rank:
        shape = (record.shape[0], record.rank - first)
        own[LAST_OF_U] = LazyArray(shape, record.U.dtype, _Later(matrix=record.U, first=first))
    hidden = {f"{OWN}/{name}": Dataset(values=values) for name, values in own.items()}
    return of_scores(record, scores_of(record), rows) | hidden


def scores_of(record: Record) -> LazyArray:
    return LazyArray(record.U.shape, record.U.dtype, Scaled(matrix=record.U, by=record.s))


def divisible(s: Array, dtype: DType) -> int:
    """How many of the leading values are so far from zero that (U * s) / s is U, to rounding."""
    limits = np.finfo(dtype)
    return int(np.append(s >= limits.tiny / limits.eps, False).argmin())


def of_scores(record: SvdRecord, scores: Sliceable, rows: Labels) -> dict[str, Dataset]:
    """`scores` is a matrix. `rows` are the labels of the axes that number its rows."""
    genes, missing = record.shape[1], missing_columns(record)
    right = LazyArray(record.Vt.shape, record.Vt.dtype, _Zeroed(matrix=record.Vt))
    found: dict[str, Sliceable | Words] = {
        SCORES: scores,
        LOADINGS: LazyArray(
            right.shape[::-1], right.dtype, _Turned(matrix=right), axis=1 - cheap_axis(record.Vt)
        ),
        "uns/pca/variance": record.explained_variance,
        "uns/pca/variance_ratio": record.explained_variance_ratio,
        "uns/pca/params/zero_center": np.array(record.mean is not None),
        "uns/pca/params/use_highly_variable": np.array(missing is not None),
        **_table(CELLS, rows, len(scores)),
        **_table(GENES, labels_of(record).arranged(framing_of(record).other_axes), genes),
    }
    if missing is not None:
        found[f"{GENES}/{_KEPT}"] = ~missing
        found["uns/pca/params/mask_var"] = np.array(_KEPT)
    if genes <= _FEW_GENES:
        # The components are orthonormal, so these rows are as far apart as the scores are.
        product = Product(left=scores, weights=np.ones(record.rank, scores.dtype), right=right[:])
        found["X"] = LazyArray((len(scores), genes), scores.dtype, product)
    return {name: Dataset(values=values) for name, values in found.items()}


def sentences(output: Output, record: SvdRecord, rows: Labels, missing_rows: int) -> list[str]:
    """What the user should know about the file. Names that were lost bring a warning instead."""
    said = []
    columns = labels_of(record).arranged(framing_of(record).other_axes)
    for word, labels in (("rows", rows), ("columns", columns)):
        if labels.dims in ((CELLS,), (GENES,)) and labels.dims[0] not in labels.coords:
            lost = f"the names in '{labels.dims[0]}' are absent, unreadable or of another number"
            warn(f"{lost}, so the {word} of {output.name} are numbered", InputWarning)
        elif _naming(labels) is None:
            said.append(f"The {word} of {output.name} are numbered, for lack of names.")
    if missing_rows:
        said.append(
            f"X_pca is NaN in {count(missing_rows, 'row')} with no data. Drop those before "
            "scanpy's neighbors."
        )
    if record.shape[1] <= _FEW_GENES:
        said.append(
            f"X holds X_pca @ PCs.T, since scanpy's neighbors reads X if there are at most "
            f"{_FEW_GENES} genes."
        )
    return said


def _table(table: str, labels: Labels, length: int) -> dict[str, Sliceable | Words]:
    """An index, and a column for each other coordinate. Several axes have only their numbering."""
    along = labels.along(0) if len(labels.dims) == 1 else {}
    naming = _naming(labels)
    values: Any = range(length) if naming is None else along.pop(naming).values
    if naming is not None and values.dtype.kind == "U":
        index = as_words(values)
    else:
        index = Words.of(list(map(str, values[part])) for part in split(0, length, BATCH))
    names = Names([INDEX, _KEPT])
    columns = {f"{table}/{names.claim(name)}": each.values for name, each in along.items()}
    return {f"{table}/{INDEX}": index, **columns}


def _naming(labels: Labels) -> str | None:
    """The coordinate that names the entries, if there is one axis and it has one."""
    along = labels.along(0) if len(labels.dims) == 1 else {}
    return next((name for name, each in along.items() if _can_name(each)), None)


def _can_name(coordinate: Coordinate) -> bool:
    """Text can, and so can whole numbers that measure nothing, such as ids."""
    kind = coordinate.values.dtype.kind
    return kind == "U" or (kind in "iu" and "units" not in coordinate.attrs)


@dataclass(frozen=True, kw_only=True)
class _Zeroed(Sliced):
    """Any part of a matrix, with zero for NaN."""

    def __call__(self, box: Box) -> Array:
        values = self.matrix[box]
        return np.where(np.isnan(values), 0, values)


@dataclass(frozen=True, kw_only=True)
class _Turned(Sliced):
    def __call__(self, box: Box) -> Array:
        return self.matrix[box[::-1]].T


@dataclass(frozen=True, kw_only=True)
class _Later(Sliced):
    """Any part of the columns from `first` on."""

    first: int

    def __call__(self, box: Box) -> Array:
        rows, columns = box
        return self.matrix[rows, self.first + columns.start : self.first + columns.stop]
