"""Runs a contender in a fresh process, and reports its time and its peak memory."""

import multiprocessing
import re
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

_clock = SimpleNamespace(seconds=None)


@contextmanager
def timed():
    """Marks the part of a contender that counts."""
    started = time.perf_counter()
    yield
    _clock.seconds = time.perf_counter() - started


def _peak():
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    # ru_maxrss would carry over the parent's peak.
    return 1024 * int(re.search(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())[1])


def _child(function, arguments):
    report = function(*arguments) or {}
    return SimpleNamespace(**{"seconds": _clock.seconds, "peak": _peak(), **report})


def fresh(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_child, function, arguments).result()


def best_of(contenders, repeats):
    """`contenders` maps names to (function, *arguments). They take turns."""
    rounds = [{name: fresh(*call) for name, call in contenders.items()} for _ in range(repeats)]
    return {
        name: min((each[name] for each in rounds), key=lambda r: r.seconds) for name in contenders
    }


def import_streamsor():
    """Everything that a run would import on its way."""
    import numpy as np
    import zarr  # noqa: F401

    import streamsor
    import streamsor.formats.hdf5.catalog

    streamsor.svd(np.eye(3), 1)
    streamsor.rpca(np.eye(3))
    return streamsor


def f_measure(found, truth):
    return 2 * (found & truth).sum() / (found.sum() + truth.sum())


def table(header, rows):
    print("|", " | ".join(header), "|\n|" + "---|" * len(header))
    for row in rows:
        print("|", " | ".join(map(str, row)), "|")
    print(flush=True)
