"""The checks that `rpca` and the methods of its result share."""

from collections.abc import Iterator

from streamsor.algorithms.gaps.pattern import IN_BLOCKS, blockiness
from streamsor.algorithms.robust.gaps import too_thin
from streamsor.common.errors import InputError
from streamsor.common.text import count
from streamsor.common.types import Array, DType
from streamsor.engine.gaps.walks import Copied
from streamsor.results.record import missing_columns
from streamsor.results.robust import RpcaRecord


def check_real(dtype: DType) -> None:
    if dtype.kind == "c":
        raise InputError("robust PCA needs real values; split the magnitude, or use svd")


def doubts_about_gaps(record: RpcaRecord, copied: Copied) -> Iterator[str]:
    """The notes for a fit whose gaps the convex objective cannot be trusted to bridge."""
    counts = copied.census.counts
    yield from doubts_about_thin(record, rows=copied.row_counts, columns=counts)
    if blockiness(copied.census.gaps, counts > 0) > IN_BLOCKS:
        yield (
            "the gaps lie in large blocks, in which L may be drawn towards zero. To fill them, use "
            "pca with --missing fit"
        )


def doubts_about_thin(
    record: RpcaRecord, *, rows: Array, columns: Array | None = None
) -> Iterator[str]:
    """`rows` and `columns` count the values in each. Without `columns`, the rows are new ones."""
    missing, lam = missing_columns(record), record.options["lam"]
    width = record.shape[1] - (0 if missing is None else int(missing.sum()))
    shape = record.options.get("fitted_rows", 1), width
    thin = {"row": too_thin(rows, shape, record.rank, lam)}
    if columns is not None:
        thin["column"] = too_thin(columns, shape[::-1], record.rank, lam)
    if named := " and ".join(count(number, word) for word, number in thin.items() if number):
        yield (
            f"the values of {named} are so few for rank {record.rank} that they may have gone to "
            "the sparse part, with L too small there. Fit with a higher --lambda (lam= in Python), "
            "or use pca with --missing fit"
        )
