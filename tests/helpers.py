"""Independent answers, and ways to watch the product from outside."""

import os
import re
import subprocess
import sys
import threading
import tracemalloc
import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest

import streamsor

ROOT = Path(__file__).resolve().parent.parent
COMMAND = [sys.executable, "-m", "streamsor"]


def gaussian(rng, shape, dtype):
    values = rng.standard_normal(shape)
    return values + 1j * rng.standard_normal(shape) if np.dtype(dtype).kind == "c" else values


def planted(m, n, values, dtype="f8", seed=0):
    rng = np.random.default_rng([seed, 77])
    left, right = (np.linalg.qr(gaussian(rng, (size, len(values)), dtype))[0] for size in (m, n))
    return ((left * values) @ right.conj().T).astype(dtype)


def decaying(m, n, dtype="f8", seed=0, power=1.0):
    return planted(m, n, np.arange(1.0, min(m, n) + 1) ** -power, dtype, seed)


def precise(matrix):
    matrix = np.asarray(matrix)
    return matrix.astype(np.result_type(matrix.dtype, np.float64)).reshape(len(matrix), -1)


def lapack(matrix):
    return np.linalg.svdvals(precise(matrix))


def product(result):
    return (precise(result.U) * result.s) @ precise(result.Vt)


def error(matrix, result):
    return np.linalg.norm(precise(matrix) - product(result))


def excess(matrix, result):
    """The error over the optimal error, minus one."""
    return error(matrix, result) / np.linalg.norm(lapack(matrix)[result.rank :]) - 1


def distance(found, wanted):
    return np.linalg.norm(precise(found) - precise(wanted)) / np.linalg.norm(precise(wanted))


def f_measure(found, truth):
    return 2 * (found & truth).sum() / (found.sum() + truth.sum())


def assert_orthonormal(result):
    tolerance = 200 * np.finfo(result.s.dtype).eps
    for vectors in (precise(result.U), precise(result.Vt).T):
        gram = vectors.conj().T @ vectors
        np.testing.assert_allclose(gram, np.eye(result.rank), rtol=0, atol=tolerance)


def assert_same_factors(first, second, tolerance):
    np.testing.assert_allclose(first.s, second.s, rtol=0, atol=tolerance * second.s[0])
    for name in ("U", "Vt"):
        found, wanted = (np.asarray(getattr(each, name)) for each in (first, second))
        np.testing.assert_allclose(found, wanted, rtol=0, atol=tolerance)


class Counting:
    """An array that counts how often each of its entries is read."""

    def __init__(self, values, chunks=None):
        self.values, self.shape, self.dtype = values, values.shape, values.dtype
        self.chunks, self.keys = chunks, []
        self.reads = np.zeros(values.shape, int)

    def __getitem__(self, key):
        self.keys.append(key)
        self.reads[key] += 1
        return self.values[key]

    @property
    def passes(self):
        assert self.reads.min() == self.reads.max(), "entries were read unevenly"
        return int(self.reads.max())


def least_budget(call, *arguments, **options):
    """The budget that the refusal of a tiny one asks for."""
    with pytest.raises(streamsor.InputError, match="needs at least") as refusal:
        call(*arguments, memory=1, **options)
    return re.search(r"needs at least ([\d.]+[KMG]?B)", str(refusal.value))[1]


def write_h5(path, values, name="data", **options):
    with h5py.File(path, "a") as file:
        file.create_dataset(name, data=values, **options)
    return path


def read_all(data, **options):
    """The matrix as the product's readers deliver it, band by band along its favoured side."""
    from streamsor.engine.blocks.choosing import feed_of
    from streamsor.storage.buffers import Buffers

    with warnings.catch_warnings(action="ignore", category=streamsor.InputWarning):
        feed = feed_of(streamsor.open(data, **options))
    cuts = range(0, feed.length, feed.grain)
    bands = [feed.read(slice(i, min(i + feed.grain, feed.length)), Buffers()) for i in cuts]
    feed.source.release()
    return feed.side.orient(np.concatenate(bands))


def streams_columns(operator):
    from streamsor.engine.blocks.choosing import feed_of

    return feed_of(operator).side.value == "columns"


def run(*arguments, status=0, **options):
    done = subprocess.run(
        [*COMMAND, *map(str, arguments)], capture_output=True, text=True, **options
    )
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == status, done.stderr
    return done


def samples(kind):
    """The folder of real clips ("data") or of other software's files ("formats")."""
    folder = Path(os.environ.get("STREAMSOR_SAMPLES", ROOT.parent / "shared")) / kind
    if not folder.is_dir():
        pytest.skip(f"these files may not be redistributed, and {folder} is absent")
    return folder


def in_threads(*functions):
    threads = [threading.Thread(target=function) for function in functions]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()


def peak_of(call):
    """What `call` returns, and the most bytes that it had allocated at one time."""
    tracemalloc.start()
    try:
        return call(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def interrupted(monkeypatch, after, call, *arguments, **options):
    """Run `call`, and stop it once its checkpoint holds `after` records."""
    from streamsor.engine.disk.checkpoint import Checkpoint

    record = Checkpoint.record

    def stopping(checkpoint, *what):
        if checkpoint._position == after:
            raise KeyboardInterrupt
        record(checkpoint, *what)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Checkpoint, "record", stopping)
        call(*arguments, **options)
