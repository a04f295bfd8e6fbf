"""Budgets, spilling and threads."""

import threading

import numpy as np
import pytest
import threadpoolctl
from helpers import (
    Counting,
    assert_same_factors,
    decaying,
    in_threads,
    least_budget,
    peak_of,
    write_h5,
)

import streamsor
from streamsor.common.text import parse_size
from streamsor.engine.runtime import memory
from streamsor.matrices import Planted, Scene


@pytest.mark.parametrize(
    "call", [lambda a, **o: streamsor.svd(a, 5, **o), streamsor.rpca], ids=["svd", "rpca"]
)
def test_the_least_budget_is_stated_before_any_read_and_is_enough(call):
    counter = Counting(np.asarray(Scene(200, 16, 20)), (50, 16, 20))
    least = least_budget(call, counter)
    with pytest.raises(streamsor.InputError, match="too small"):
        call(counter, memory=0.98 * parse_size(least))
    assert counter.passes == 0
    assert call(counter, memory=least).converged


def test_the_least_budget_is_enough_where_one_chunk_is_a_long_band(tmp_path):
    path = write_h5(tmp_path / "a.h5", Scene(12, 400, 500)[:], chunks=(12, 400, 500), compression=1)
    options = {"oversample": 1, "passes": 1}
    least = parse_size(least_budget(streamsor.svd, path, 1, **options))
    for times in (1, 1.03, 1.1):
        assert streamsor.svd(path, 1, memory=times * least, **options).passes == 1


def test_blocks_of_one_row_stay_inside_the_budget(tmp_path):
    matrix = decaying(700, 400, "f4", power=3)
    np.save(path := tmp_path / "a.npy", matrix)
    least = least_budget(streamsor.svd, path, 60, passes=1)
    wanted = streamsor.svd(path, 60, passes=1)
    found, peak = peak_of(lambda: streamsor.svd(path, 60, passes=1, memory=least))
    assert peak < 1.5 * parse_size(least)
    np.testing.assert_allclose(found.s, wanted.s, atol=1e-5)


@pytest.mark.parametrize(
    "job", ["tall", "wide", "frames", "pca", "tsr", "target", "rpca", "convert", "reconstruct"]
)
def test_allocations_stay_inside_the_budget(tmp_path, job):
    if job in ("tall", "wide"):
        values = Planted((300000, 60), np.linspace(2, 1, 60), dtype="f4")[:]
        path = write_h5(tmp_path / "a.h5", values if job == "tall" else values.T)
    else:
        path = write_h5(
            tmp_path / "a.h5",
            Scene(300 if job == "rpca" else 600, 96, 128)[:],
            chunks=(1, 96, 128),
            compression="gzip",
        )
    fitted = streamsor.svd(path, 2, passes=1, output=tmp_path / "warm.h5")  # and does the imports
    how = {"memory": 30e6 if job == "target" else 16e6, "output": tmp_path / "out.h5"}
    options = {"pca": {"scale": True}, "tsr": {"method": "tsr", "power_iters": 1}}.get(job, {})

    def call():
        if job == "rpca":
            streamsor.rpca(path, **how)
        elif job == "convert":
            streamsor.convert(path, bin=2, **how)
        elif job == "reconstruct":
            fitted.reconstruct(path, **how)
        elif job == "target":
            streamsor.svd(path, error=0.2, max_rank=40, **how)
        else:
            streamsor.svd(path, 12, **how, **options)

    _, peak = peak_of(call)
    assert peak < how["memory"] + 2e6


@pytest.mark.parametrize("wide", [False, True])
def test_a_factor_too_large_stays_on_disk_until_the_result_goes(tmp_path, wide):
    matrix = Planted((150000, 24), np.arange(24.0, 0, -1))[:]
    matrix = matrix.T if wide else matrix
    result = streamsor.svd(matrix, 8, memory="6MB", scratch=tmp_path)
    wanted = streamsor.svd(matrix, 8)
    lazy, array = (result.Vt.T, wanted.Vt.T) if wide else (result.U, wanted.U)
    assert not isinstance(lazy, np.ndarray) and lazy.shape == array.shape
    assert_same_factors(result, wanted, 1e-9)
    keys = [
        5,
        -1,
        (slice(100, 90000, 9001), 2),
        (..., slice(None, None, -2)),
        [7, 3, 7],
        slice(5, 5),
    ]
    for key in [
        *keys,
        (slice(None, None, -40000),),
        array[:, 0] > 0.009,
        (None, 3),
        ([1, 2], [3, 4]),
    ]:
        np.testing.assert_allclose(lazy[key], array[key], atol=1e-9)
    np.testing.assert_allclose(lazy.T @ lazy, np.eye(8), atol=1e-9)
    with pytest.raises(IndexError):
        lazy[150000]
    del result
    assert lazy[0].shape == (8,) and list(tmp_path.iterdir())
    del lazy
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("version", [1, 2])
def test_container_limits_are_respected(tmp_path, monkeypatch, version):
    root = tmp_path / "memory" if version == 1 else tmp_path
    limit, used = ("memory.limit_in_bytes", "total_rss") if version == 1 else ("memory.max", "anon")
    for folder, value in ((root / "job" / "step", "max"), (root / "job", "300000000")):
        folder.mkdir(parents=True, exist_ok=True)
        (folder / limit).write_text(value + "\n")
        (folder / "memory.stat").write_text(f"{used} 100000000\nfile 150000000\n")
    (tmp_path / "self").write_text("4:memory:/job/step\n" if version == 1 else "0::/job/step\n")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "self")
    assert memory.default_budget() == 100_000_000


def test_one_blas_thread_during_a_run_and_as_before_after_it():
    def threads():
        return {
            pool["num_threads"]
            for pool in threadpoolctl.threadpool_info()
            if pool["user_api"] == "blas"
        }

    seen = set()

    class Watching(Counting):
        def __getitem__(self, key):
            seen.update(threads())
            return super().__getitem__(key)

    matrix = decaying(200, 100)
    streamsor.svd(matrix, 1)
    with threadpoolctl.threadpool_limits(2):
        before, running = threads(), threading.active_count()
        streamsor.svd(Watching(matrix), 3)
        assert seen == {1} and threads() == before
        in_threads(*[lambda: streamsor.svd(matrix, 3)] * 3)
        assert threads() == before
        assert threading.active_count() == running
