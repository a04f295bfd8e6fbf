"""Real processes that are killed or signalled, and runs that go on from a checkpoint."""

import json
import os
import signal
import subprocess
import sys
import time
import zipfile

import numpy as np
import pytest
from helpers import Counting, assert_same_factors, decaying, distance, interrupted, run, write_h5

import streamsor
from streamsor.engine.kernels import products
from streamsor.matrices import Scene

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="uses POSIX signals")

# The command, signalling itself at the nth call of one function: that fixes the moment.
SIGNALLED = """
import itertools, os, pkgutil, sys, time
from streamsor.cli.main import main

owner, name, nth, number = (sys.argv.pop(1) for _ in range(4))
owner, calls = pkgutil.resolve_name(owner), itertools.count(1)
original = getattr(owner, name)

def signalling(*arguments, **options):
    call = next(calls)
    if call == int(nth):
        print(time.time(), flush=True)
        os.kill(os.getpid(), int(number))
    if call >= int(nth):
        time.sleep(0.2)
    return original(*arguments, **options)

setattr(owner, name, signalling)
main()
"""
MOMENTS = {
    "pass": ("streamsor.engine.blocks.source_feed:SourceFeed", "read"),
    "iteration": ("streamsor.engine.tiles.state", "write_file"),
    "write": ("streamsor.results.outputs.output", "_flush"),
    "part": ("streamsor.results.parts:_AsStack", "__call__"),
}


def signalled(moment, nth, number, *arguments):
    command = [sys.executable, "-c", SIGNALLED, *MOMENTS[moment], nth, int(number), *arguments]
    return subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=120)


@pytest.fixture
def movie(tmp_path):
    return write_h5(
        tmp_path / "in.h5", Scene(400, 24, 32)[:], chunks=(40, 24, 32), compression="gzip"
    )


@pytest.mark.parametrize(
    ("job", "moment", "nth", "output"),
    [
        ("svd", "pass", 12, "out.h5"),
        ("svd", "write", 1, "out.zarr"),
        ("rpca", "iteration", 40, "out.zarr"),
        ("rpca", "part", 3, "out.h5"),
    ],
)
def test_a_killed_run_goes_on_to_the_same_answer(
    tmp_path, movie, private_scratch, job, moment, nth, output
):
    output, checkpoint = tmp_path / output, tmp_path / "checkpoint"
    earlier = streamsor.svd(np.eye(3), 1, output=output)
    options = {"k": 5, "passes": 6, "tol": 0} if job == "svd" else {}
    flags = [
        word
        for name, value in options.items()
        for word in (f"--{name}".replace("--k", "-k"), value)
    ]
    command = [
        job,
        movie,
        "-o",
        output,
        "--overwrite",
        "--memory",
        "2MB",
        "--checkpoint",
        checkpoint,
        *flags,
    ]

    assert signalled(moment, nth, signal.SIGKILL, *command).returncode == -signal.SIGKILL
    assert_same_factors(streamsor.load(output), earlier, 0)
    for step in checkpoint.rglob("*.npz"):
        with zipfile.ZipFile(step) as archive:
            assert not any(b"'descr': '|O'" in archive.read(name) for name in archive.namelist())

    report = json.loads(run(*command, "--json").stdout)
    assert report["resumed_passes" if job == "svd" else "resumed_iterations"] >= 1
    resumed, wanted = (
        streamsor.load(output),
        getattr(streamsor, job)(movie, memory="2MB", **options),
    )
    if job == "svd":
        assert_same_factors(resumed, wanted, 1e-6)
    else:
        assert resumed.iterations == wanted.iterations
        assert distance(resumed.sparse, wanted.sparse) < 1e-4
        wanted.close()
    assert sorted(os.listdir(tmp_path)) == ["checkpoint", "in.h5", output.name]
    assert not os.listdir(checkpoint) and not os.listdir(private_scratch)


@pytest.mark.parametrize(
    ("number", "moment", "nth"),
    [(signal.SIGINT, "pass", 3), (signal.SIGTERM, "iteration", 20), (signal.SIGTERM, "part", 2)],
)
def test_signals_stop_it_within_seconds_and_clean_up(
    tmp_path, movie, private_scratch, number, moment, nth
):
    done = signalled(
        moment, nth, number, "rpca", movie, "-o", tmp_path / "out.zarr", "--memory", "2MB"
    )
    assert time.time() - float(done.stdout) < 10
    assert done.returncode == 1 and "interrupted" in done.stderr and "Traceback" not in done.stderr
    assert os.listdir(tmp_path) == ["in.h5"] and not os.listdir(private_scratch)


def test_scratch_of_a_killed_run_is_removed_by_the_next(tmp_path, movie, private_scratch):
    signalled(
        "iteration", 5, signal.SIGKILL, "rpca", movie, "-o", tmp_path / "out.h5", "--memory", "2MB"
    )
    assert os.listdir(private_scratch)
    streamsor.rpca(movie, memory="2MB", tol=0.1).close()
    assert not os.listdir(private_scratch)


@pytest.mark.parametrize(
    "options",
    [
        {"scale": True, "tol": 0, "passes": 5},
        {"center": True, "method": "tsr", "power_iters": 2},
        {"schedule": "paper", "power_iters": 1},
        {"oversample": 0, "passes": 20, "tol": 0},
    ],
    ids=str,
)
@pytest.mark.parametrize("shape", [(300, 200), (90, 45000)], ids=str)
def test_every_method_resumes_without_reading_again(tmp_path, monkeypatch, options, shape):
    matrix = decaying(*shape, power=0.1)  # on a steeper one, the search ends before its restart
    matrix[:, 9] = np.nan
    np.save(path := tmp_path / "a.npy", matrix)
    after = 17 if options.get("passes") == 20 else 3  # 16 passes, and a restart
    if after == 17:  # from the Gram start the search is exact at once, and may end at any pass
        monkeypatch.setattr("streamsor.api.svd.route.best_start", lambda *_, **__: "random")
    interrupted(monkeypatch, after, streamsor.svd, path, 3, checkpoint=tmp_path / "c", **options)
    A = streamsor.open(path)
    resumed, wanted = (
        streamsor.svd(A, 3, checkpoint=tmp_path / "c", **options),
        streamsor.svd(path, 3, **options),
    )
    assert_same_factors(resumed, wanted, 1e-10)
    assert resumed.passes == wanted.passes == A.passes + resumed.resumed_passes > A.passes


@pytest.mark.parametrize("bits", [(products.BITS, 0), (0, products.BITS)], ids=str)
def test_a_run_resumes_with_or_without_the_compiled_product(tmp_path, monkeypatch, bits):
    matrix = decaying(20000, 100, power=0.5)
    write_h5(path := tmp_path / "a.h5", matrix, chunks=(100, 100), compression="lzf")
    options = {"power_iters": 2, "workers": 2}
    monkeypatch.setattr(products, "BITS", bits[0])
    interrupted(monkeypatch, 2, streamsor.svd, path, 3, checkpoint=tmp_path / "c", **options)
    monkeypatch.setattr(products, "BITS", bits[1])
    resumed = streamsor.svd(path, 3, checkpoint=tmp_path / "c", **options)
    assert resumed.resumed_passes == 2
    assert_same_factors(resumed, streamsor.svd(path, 3, **options), 1e-10)


def test_the_paper_s_schedule_resumes_inside_an_iteration(tmp_path, monkeypatch, movie):
    options = {"schedule": "paper", "tol": 1e-3}
    interrupted(monkeypatch, 33, streamsor.rpca, movie, checkpoint=tmp_path / "c", **options)
    resumed = streamsor.rpca(movie, checkpoint=tmp_path / "c", **options)
    assert distance(resumed.sparse, streamsor.rpca(movie, **options).sparse) < 1e-4


def test_a_checkpoint_from_other_options_or_data_is_refused(tmp_path, monkeypatch, movie):
    how = {"checkpoint": tmp_path / "c"}
    interrupted(monkeypatch, 1, streamsor.svd, movie, 5, **how)
    for call, message in (
        (lambda: streamsor.svd(movie, 6, **how), "k was 5, and is now 6"),
        (lambda: streamsor.svd(movie, 5, seed=1, **how), "seed was 0"),
        (lambda: streamsor.rpca(movie, **how), "job was svd"),
        (lambda: os.utime(movie) or streamsor.svd(movie, 5, **how), "other data"),
    ):
        with pytest.raises(streamsor.InputError, match=message):
            call()
    manifest = tmp_path / "c/streamsor-checkpoint.json"
    for text, message in (
        (json.dumps({"format_version": 3}), "version 3.*Upgrade"),
        ("{", "damaged"),
    ):
        manifest.write_text(text)
        with pytest.raises(streamsor.InputError, match=message):
            streamsor.svd(movie, 5, **how)


@pytest.mark.parametrize("wrap", [np.array, Counting])
def test_data_without_a_file_is_told_by_its_content(tmp_path, monkeypatch, wrap):
    matrix, how = decaying(200, 100), {"checkpoint": tmp_path}
    interrupted(monkeypatch, 1, streamsor.svd, wrap(matrix), 5, **how)
    with pytest.raises(streamsor.InputError, match="other data"):
        streamsor.svd(wrap(matrix[::-1].copy()), 5, **how)
    assert_same_factors(streamsor.svd(wrap(matrix), 5, **how), streamsor.svd(matrix, 5), 1e-10)


def test_a_refused_input_leaves_no_checkpoint(tmp_path):
    with pytest.raises(streamsor.InputError, match="infinity"):
        streamsor.svd(np.full((9, 9), np.inf), 1, checkpoint=tmp_path)
    assert not os.listdir(tmp_path)
