"""Holds BLAS to one thread for each worker, because the products are too narrow to share."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

_LIMITING = threading.Lock()


@cache
def _blas() -> "ThreadpoolController":
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def limit_this_thread() -> None:
    """Limit MKL and OpenMP builds, which keep a separate count for each thread."""
    for library in _blas().lib_controllers:
        if library.internal_api == "mkl" or getattr(library, "threading_layer", "") == "openmp":
            library.set_num_threads(1)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit the whole process, which is how OpenBLAS keeps its count.

    If several jobs overlap, only the first sets the count and restores it. A later one would
    "restore" the first one's limit, and leave the process with one thread for good.
    """
    with ExitStack() as stack:
        if _LIMITING.acquire(blocking=False):
            stack.callback(_LIMITING.release)
            stack.enter_context(_blas().limit(limits=1))
        yield
