"""The kept copy, with reads counted outside the product."""

import json
import os
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
import tifffile
import zarr
from helpers import Counting, assert_same_factors, decaying, interrupted, lapack, peak_of, write_h5
from servers import Handler
from writers import video

import streamsor
from streamsor.matrices import Scene
from streamsor.storage import codecs

MOVIE = Scene(700, 40, 48)[:]
TALL = decaying(2400, 900, "f4", power=0.5)
EITHER = pytest.mark.parametrize("values", [MOVIE, TALL], ids=["turned", "as read"])


def compressed(folder, values):
    return write_h5(folder / "a.h5", values, chunks=(20, *values.shape[1:]), compression=1)


@EITHER
@pytest.mark.parametrize("memory", [None, "4MB", "1.6MB"], ids=["memory", "both", "scratch"])
def test_each_chunk_is_decoded_once(tmp_path, monkeypatch, private_scratch, values, memory):
    A, calls, inflate = (
        streamsor.open(compressed(tmp_path, values)),
        [],
        codecs._COMPRESSORS["zlib"],
    )
    monkeypatch.setitem(codecs._COMPRESSORS, "zlib", lambda *a: calls.append(1) or inflate(*a))
    result = streamsor.svd(A, 5, memory=memory)
    assert len(calls) == len(values) // 20 and result.options["cache"]
    assert result.passes == A.passes == 1 < result.sweeps and result.bytes_read == values.nbytes
    np.testing.assert_allclose(result.s, lapack(values)[:5], rtol=1e-3)
    assert_same_factors(result, streamsor.svd(A, 5, workers=1), 1e-4)
    assert not os.listdir(private_scratch)


@pytest.mark.parametrize(
    "options",
    [{"passes": 3}, {"tol": 0, "passes": 3}, {"cache": False}, {"power_iters": 2}],
    ids=str,
)
def test_a_caller_who_counts_passes_gets_them(tmp_path, options):
    result = streamsor.svd(compressed(tmp_path, TALL), 5, **options)
    assert result.passes == result.sweeps > 1 and not result.options["cache"]


def test_plain_data_are_not_copied(tmp_path):
    result = streamsor.svd(write_h5(tmp_path / "a.h5", TALL), 5)
    assert result.passes == result.sweeps > 1


@pytest.mark.parametrize(
    "options",
    [{}, {"scale": True}, {"passes": 3, "tol": 0}, {"schedule": "paper"}, {"method": "tsr"}],
    ids=str,
)
def test_a_copy_that_is_asked_for_changes_only_the_reads(options):
    counter = Counting(TALL.astype("f8"))
    result = streamsor.svd(counter, 5, cache=True, **options)
    wanted = streamsor.svd(counter.values, 5, **options)
    assert counter.passes == result.passes == 1 and result.sweeps == wanted.passes
    assert_same_factors(result, wanted, 1e-9)


def test_the_search_goes_on_in_double_precision_from_the_copy():
    counter = Counting(TALL + np.float32(1e3))
    result = streamsor.svd(counter, 5, cache=True)
    assert counter.passes == 1 and result.s.dtype == np.float64
    np.testing.assert_allclose(result.s, lapack(counter.values)[:5], rtol=1e-3)


@EITHER
def test_the_copy_stays_inside_the_budget(tmp_path, values):
    path = compressed(
        tmp_path, np.tile(values, (16 if values is MOVIE else 3,) + (1,) * (values.ndim - 1))
    )
    streamsor.svd(path, 1, passes=1)  # which does the imports
    result, peak = peak_of(lambda: streamsor.svd(path, 5, memory="16MB"))
    assert result.passes == 1 and result.bytes_read > 16e6 > peak


def test_without_disk_space_the_source_is_read_again(tmp_path, monkeypatch):
    path = compressed(tmp_path, TALL)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=5 * 10**6))
    assert streamsor.svd(path, 5, memory="3MB").passes > 1
    with pytest.raises(streamsor.StreamsorError, match="disk space"):
        streamsor.svd(path, 5, memory="3MB", cache=True)


def test_a_missing_value_is_named_by_its_place_in_the_source(tmp_path):
    movie = MOVIE.astype("f4")
    movie[600, 30, 7] = np.nan
    with pytest.raises(streamsor.InputError, match=r"index \[600, 30, 7\]"):
        streamsor.svd(compressed(tmp_path, movie), 5)


def test_the_measured_spectral_error_is_sharp_after_the_side_was_turned(tmp_path):
    result = streamsor.svd(path := compressed(tmp_path, MOVIE), 5)
    assert result.measure_error(path).spectral == pytest.approx(lapack(MOVIE)[5], rel=0.03)


@EITHER
@pytest.mark.parametrize("after", [1, 2, 3])
def test_a_checkpoint_keeps_the_copy(tmp_path, monkeypatch, values, after):
    path, how = (
        compressed(tmp_path, values),
        {"checkpoint": tmp_path / "c", "cache": True, "tol": 0, "passes": 4},
    )
    interrupted(monkeypatch, after, streamsor.svd, path, 5, **how)
    with pytest.raises(streamsor.InputError, match="cache was True"):
        streamsor.svd(path, 5, **how | {"cache": False})
    resumed = streamsor.svd(A := streamsor.open(path), 5, **how)
    assert A.passes == 0 and resumed.passes == resumed.resumed_passes == 1
    assert_same_factors(resumed, streamsor.svd(path, 5, cache=True, tol=0, passes=4), 1e-5)
    assert not os.listdir(tmp_path / "c")


@pytest.mark.parametrize("kind", ["turned", "as read", "video", "video, one pass"])
def test_on_a_cluster(client, tmp_path, kind):
    options = {"passes": 1} if "one pass" in kind else {}
    if "video" in kind:
        video(path := tmp_path / "a.mkv", MOVIE[:200])
    else:
        path = compressed(tmp_path, MOVIE if kind == "turned" else TALL)
    with streamsor.svd(path, 5, client=client, scratch=tmp_path / "shared", **options) as result:
        assert result.passes == 1 and isinstance(result.Vt, np.ndarray)
        assert_same_factors(result, streamsor.svd(path, 5, **options), 1e-4)
    assert not os.listdir(tmp_path / "shared")


@pytest.mark.parametrize("name", ["a.h5", "a.npy", "a.zarr", "a.tif", "a.mkv"])
def test_a_url_is_fetched_once(web, tmp_path, monkeypatch, name):
    movie, path = Scene(500, 120, 160)[:], tmp_path / name
    {
        "a.h5": lambda: write_h5(path, movie, chunks=(1, 120, 160), compression=1),
        "a.npy": lambda: np.save(path, movie),
        "a.zarr": lambda: zarr.create_array(path, data=movie, chunks=(10, 120, 160)),
        "a.tif": lambda: tifffile.imwrite(path, movie, compression="zlib"),
        "a.mkv": lambda: video(path, movie),
    }[name]()
    sent, answer = [], Handler.answer
    monkeypatch.setattr(
        Handler, "answer", lambda *a, **k: sent.append(len(a[2])) or answer(*a, **k)
    )
    result = streamsor.svd(f"{web.url}/{name}", 5)
    size = sum(each.stat().st_size for each in (path, *path.rglob("*")) if each.is_file())
    assert result.sweeps > 1 and 0.99 * size < sum(sent) < 1.15 * size
    assert_same_factors(result, streamsor.svd(movie, 5), 1e-2)


def test_the_command_says_what_it_chose(tmp_path, cli):
    path, output = compressed(tmp_path, TALL), tmp_path / "out.h5"
    assert (
        "starts from a learning pass, and keeps a copy: 8.64MB in memory"
        in cli("info", path).stdout
    )
    done = cli("svd", path, "-k", 5, "-o", output, "--json")
    report = json.loads(done.stdout)
    assert (
        f"a learning pass: 1 pass (8.64MB), {report['sweeps']} sweeps with a kept copy"
        in done.stderr
    )
    assert streamsor.load(output).sweeps == report["sweeps"] > report["passes"]
    done = cli("svd", path, "-k", 300, "-o", output, "--overwrite", "--no-cache")
    assert "from the Gram matrix: 2 passes" in done.stderr and "copy" not in done.stderr


def test_cache_must_be_true_false_or_none():
    with pytest.raises(streamsor.InputError, match="cache must be"):
        streamsor.svd(TALL, 5, cache="yes")
