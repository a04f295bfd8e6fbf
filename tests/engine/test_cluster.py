"""A real multi-process cluster on loopback."""

import io
import json
import os
import pickle
import signal
import sys
import uuid

import dask.array as da
import h5py
import numpy as np
import psutil
import pytest
import zarr
from distributed import WorkerPlugin, get_task_stream
from films import film
from helpers import assert_same_factors, decaying, distance, peak_of, run, write_h5

import streamsor
from streamsor.matrices import LowRankPlusSparse, Planted


@pytest.mark.parametrize("shape", [(3000, 200), (50, 60000)], ids=str)
@pytest.mark.parametrize("suffix", [".h5", ".zarr"])
def test_svd_equals_the_local_one(client, tmp_path, shape, suffix):
    import hdf5plugin

    filters = {"chunks": (50, 200), **hdf5plugin.LZ4()} if suffix == ".h5" else {}
    path = write_h5(tmp_path / "in.h5", decaying(*shape), **filters)
    A, local = streamsor.open(path), streamsor.svd(path, 5, center=True)
    with streamsor.svd(
        A, 5, center=True, client=client, output=tmp_path / f"out{suffix}"
    ) as result:
        assert_same_factors(result, local, 1e-10)
        assert A.passes == local.passes and A.bytes_read == local.bytes_read
    assert_same_factors(streamsor.load(tmp_path / f"out{suffix}"), local, 1e-10)
    assert sorted(os.listdir(tmp_path)) == ["in.h5", f"out{suffix}"]


def test_rpca_from_the_command_line(client, tmp_path):
    problem = LowRankPlusSparse((300, 1200), 4)
    zarr.create_array(tmp_path / "in.zarr", data=problem[:], chunks=(50, 1200))
    done = run(
        "rpca",
        tmp_path / "in.zarr",
        "-o",
        tmp_path / "out.zarr",
        "--scheduler",
        client.scheduler.address,
        "--json",
    )
    assert json.loads(done.stdout)["rank"] == 4
    assert distance(zarr.open(tmp_path / "out.zarr")["sparse"], problem.sparse()) < 1e-5


@pytest.mark.skipif(
    sys.platform != "linux", reason="reads the loopback's and the process's counters"
)
def test_neither_blocks_nor_the_long_basis_pass_through_the_client(client, tmp_path):
    """The scheduler runs in this process too, so its traffic and the client's both count."""
    np.save(tmp_path / "in.npy", Planted((400_000, 40), np.linspace(2, 1, 40), dtype="f4")[:])
    streamsor.svd(np.eye(9), 1, client=client, output=tmp_path / "warm.zarr")

    before = psutil.Process().io_counters().read_chars
    result, peak = peak_of(
        lambda: streamsor.svd(tmp_path / "in.npy", 20, client=client, output=tmp_path / "out.zarr")
    )
    assert max(peak, psutil.Process().io_counters().read_chars - before) < result.U.nbytes / 8


def test_a_heavy_short_basis_does_not_draw_every_task_to_one_worker(client, tmp_path):
    frames = np.random.default_rng(0).integers(0, 4, (480, 300, 400), "u1")  # enough to go by rows
    path = write_h5(tmp_path / "in.h5", frames, chunks=(1, 300, 400), compression=1)
    with get_task_stream(client) as stream:
        streamsor.svd(path, 20, power_iters=3, client=client)
    passes = {}
    for task in stream.data:
        if "-run-" in task["key"][0]:
            passes.setdefault(task["key"][0], set()).add(task["worker"])
    # An idle worker may still steal a task now and then.
    assert [len(workers) for workers in passes.values()][:4].count(2) >= 3


def test_progress_counts_every_task(client, tmp_path, monkeypatch):
    from streamsor.engine.runtime.progress import Progress

    np.save(path := tmp_path / "in.npy", matrix := decaying(3000, 200))
    heard = []
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr(Progress, "_advance", lambda self, nbytes: heard.append(nbytes))
    streamsor.svd(path, 5, power_iters=1, client=client, progress=True)
    assert sum(heard) == 2 * matrix.nbytes


@pytest.mark.parametrize("where", ["threads", "cluster"])
def test_a_dask_array_is_computed_once_a_pass(client, tmp_path, where):
    matrix = decaying(600, 120)

    def note(block):
        (tmp_path / uuid.uuid4().hex).touch()
        return block

    base = da.from_array(matrix, ((100, 250, 250), 60)).map_blocks(note, meta=np.empty((0, 0)))
    result = streamsor.svd(
        base - base.mean(axis=0), 4, client=client if where == "cluster" else None
    )
    assert len(os.listdir(tmp_path)) == 6 * result.passes
    assert_same_factors(result, streamsor.svd(matrix - matrix.mean(axis=0), 4), 1e-10)


def test_arrays_in_memory_and_persisted_arrays(client):
    matrix = decaying(600, 120)
    local = streamsor.svd(matrix, 4)
    assert_same_factors(streamsor.svd(matrix, 4, client=client), local, 1e-10)
    assert_same_factors(streamsor.svd(client.persist(da.from_array(matrix, 200)), 4), local, 1e-10)


@pytest.mark.parametrize("rows", [slice(None), slice(7, 43)], ids=["whole", "derived"])
def test_the_methods_of_a_result_take_a_persisted_array(client, rows):
    frames = film(60, 48, 64).frames
    held, some = client.persist(da.from_array(frames, (10, 24, 64)))[rows], frames[rows]
    fit = streamsor.svd(some, 2, center=True, dtype="float64")
    scores = (some.reshape(len(some), -1) - fit.mean) @ fit.Vt.T
    np.testing.assert_allclose(fit.transform(held, workers=1), scores, atol=1e-8)
    error = np.linalg.norm(some - fit.reconstruct(held))
    assert fit.measure_error(held).frobenius == pytest.approx(error)
    for method in (streamsor.background, streamsor.rpca):
        fit = method(frames)
        ours, local = fit.split(held), fit.split(some)
        np.testing.assert_array_equal(ours.mask, local.mask)
        np.testing.assert_allclose(ours.low_rank, local.low_rank, atol=1e-2)
        np.testing.assert_allclose(ours.sparse, local.sparse, atol=1e-2)


def test_a_persisted_array_is_read_outside_a_pass(client, tmp_path):
    frames = film(60, 48, 64).frames
    held = client.persist(da.from_array(frames, (10, 24, 64)))
    streamsor.convert(held, tmp_path / "a.npy")
    np.testing.assert_array_equal(np.load(tmp_path / "a.npy"), frames)
    split = streamsor.background(held)
    np.testing.assert_allclose(split.sparse[:] + split.low_rank[:], frames, atol=1e-2)
    listed = streamsor.svd(list(held[:12]), 2)
    np.testing.assert_allclose(listed.s, streamsor.svd(frames[:12], 2).s, rtol=1e-4)


def test_persisted_coordinates_are_kept(client):
    import xarray

    depth = np.arange(40.0) ** 2
    held = client.persist(da.from_array(depth, 20))
    data = xarray.DataArray(decaying(60, 40), {"depth": ("x", held)}, ("time", "x"))
    np.testing.assert_array_equal(streamsor.svd(data, 2).to_xarray()["depth"], depth)


@pytest.mark.skipif(sys.platform != "linux", reason="uses a path that differs between processes")
def test_a_worker_that_cannot_see_a_path_says_so(client, tmp_path, monkeypatch):
    zarr.create_array(tmp_path / "in.zarr", data=decaying(60, 40))
    monkeypatch.chdir(tmp_path)
    with pytest.raises(
        streamsor.InputError, match=r"worker \d .*cannot see /proc/self/cwd/in.zarr"
    ):
        streamsor.svd("/proc/self/cwd/in.zarr", 2, client=client)
    with pytest.raises(OSError, match=r"worker \d .*shared by every worker"):
        streamsor.svd(tmp_path / "in.zarr", 2, client=client, scratch="/proc/self/cwd")


@pytest.mark.parametrize("job", ["svd", "rpca"])
def test_a_worker_killed_in_mid_run(client, tmp_path, job):
    mark, nth = tmp_path / "killed", 3 if job == "svd" else 12

    class Killer(WorkerPlugin):
        """One worker kills itself as it is about to leave a piece in scratch."""

        def setup(self, worker):
            import itertools

            from streamsor.engine.disk import filed
            from streamsor.engine.tiles import state

            self.module = filed if job == "svd" else state
            self.write, calls = self.module.write_file, itertools.count(1)

            def write(*arguments, **options):
                if next(calls) == nth and not mark.exists():
                    mark.touch()
                    os.kill(os.getpid(), signal.SIGKILL)
                self.write(*arguments, **options)

            self.module.write_file = write

        def teardown(self, worker):
            self.module.write_file = self.write

    np.save(path := tmp_path / "in.npy", LowRankPlusSparse((4000, 300), 4)[:])
    call = (
        streamsor.rpca
        if job == "rpca"
        else lambda *a, **o: streamsor.svd(*a, 4, passes=5, tol=0, **o)
    )
    client.wait_for_workers(2)
    client.register_plugin(Killer(), name="killer")
    try:
        result, local = call(path, client=client, memory="12MB"), call(path, memory="12MB")
    finally:
        client.wait_for_workers(2)
        client.unregister_worker_plugin("killer")
    assert mark.exists()
    assert_same_factors(result, local, 1e-7)
    if job == "rpca":
        assert distance(result.sparse, local.sparse) < 1e-7


@pytest.mark.parametrize(("mode", "inline"), [("r", False), ("r+", True)])
def test_a_dask_array_over_an_h5py_data_set(client, tmp_path, mode, inline):
    matrix = decaying(300, 80)
    with h5py.File(write_h5(tmp_path / "in.h5", matrix), mode) as file:
        lazy = da.from_array(file["data"], (70, 30), inline_array=inline, lock=inline)
        for edit in (lambda a: a, lambda a: 2 * a[10:, ::2] - a.mean(axis=0)[::2]):
            found = streamsor.svd(edit(lazy), 3, client=client)
            np.testing.assert_allclose(found.s, np.linalg.svdvals(edit(matrix))[:3], rtol=1e-3)
        with pytest.raises(TypeError):
            pickle.dumps(file["data"])


def test_an_h5py_data_set_that_workers_cannot_open(client):
    with h5py.File(io.BytesIO(), "w") as file:
        lazy = da.from_array(file.create_dataset("x", data=decaying(30, 20)))
        with pytest.raises(streamsor.InputError, match="in no file on disk"):
            streamsor.svd(lazy, 3, client=client)


def test_storage_options_reach_the_workers(client, tmp_path, web):
    matrix = decaying(300, 80)
    zarr.create_array(tmp_path / "a", data=matrix, chunks=(20, 80), shards=(100, 80))
    web.key, web.query = "k", "t=s3cr3t"
    A = streamsor.open(f"{web.url}/a?t=s3cr3t", storage_options={"headers": {"X-Key": "k"}})
    found = streamsor.svd(A, 3, client=client)
    np.testing.assert_allclose(found.s, np.linalg.svdvals(matrix)[:3], rtol=1e-3)
    web.query = "t=newer"
    with pytest.raises(streamsor.InputError, match="worker.*403") as caught:
        streamsor.svd(A, 3, client=client)
    assert "s3cr3t" not in str(caught.value)
