"""Dask arrays whose chunks lie on a cluster, which need not be Dask's default one."""

import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import dask.array
    from distributed import Client, Future


def futures_of(array: "dask.array.Array | None") -> "list[Future]":
    """The persisted chunks that the array is computed from. This walks its whole graph."""
    if array is None or "distributed" not in sys.modules:
        return []
    return list(sys.modules["distributed"].futures_of(array))


def client_holding(futures: "Sequence[Future]") -> "Client | None":
    return futures[0].client if futures else None
