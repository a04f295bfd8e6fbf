"""Saving, loading, and what an output may never replace."""

import json
import os
import shutil
import sys
from collections import namedtuple

import h5py
import numpy as np
import pytest
import writers
import zarr
from helpers import Counting, lapack, run, write_h5

import streamsor
from streamsor import InputError
from streamsor.matrices import Scene
from streamsor.results.record import scalars

STACK = Scene(40, 24, 32)[:]
both = pytest.mark.parametrize("suffix", [".h5", ".zarr"])


def plain(path):
    return h5py.File(path) if path.suffix == ".h5" else zarr.open(path, mode="a")


@both
@pytest.mark.parametrize("memory", [None, "20KB"])
def test_an_svd_comes_back_whole(tmp_path, suffix, memory):
    source = write_h5(tmp_path / "in.h5", STACK * (1 + 1j))
    result = streamsor.svd(source, 4, scale=True)
    result.save(path := tmp_path / f"out{suffix}")
    loaded, stored = streamsor.load(path, memory=memory), plain(path)
    assert scalars(loaded) == scalars(result)
    names = {"U", "s", "Vt", "mean", "scale"}
    assert set(stored) == names or suffix == ".zarr"  # that holds xarray's variables too
    for name in names:
        np.testing.assert_array_equal(stored[name][...], getattr(result, name))
        np.testing.assert_array_equal(getattr(loaded, name), getattr(result, name))
    assert isinstance(loaded.Vt, np.ndarray) == (memory is None)
    attrs = stored.attrs
    assert (attrs["format_version"], list(attrs["frame_shape"]), attrs["source"]) == (
        1,
        [24, 32],
        str(source),
    )
    assert attrs["passes"] == result.passes and json.loads(attrs["options"])["k"] == 4


@both
def test_a_split_comes_back_whole(tmp_path, suffix):
    result = streamsor.rpca(
        np.moveaxis(STACK, 0, 2), frame_axis=2, memory="900KB", output=tmp_path / f"a{suffix}"
    )
    loaded, stored = streamsor.load(tmp_path / f"a{suffix}"), plain(tmp_path / f"a{suffix}")
    assert scalars(loaded) == scalars(result)
    for name in ("low_rank", "sparse", "mask"):
        np.testing.assert_allclose(stored[name][...], getattr(result, name), atol=1e-3)
        np.testing.assert_allclose(getattr(loaded, name), getattr(result, name), atol=1e-3)
    loaded.save(again := tmp_path / f"again{suffix}")
    assert set(plain(again)) == set(stored)


@both
def test_a_newer_version_is_refused(tmp_path, suffix):
    streamsor.svd(STACK, 2, output=(path := tmp_path / f"a{suffix}"))
    if suffix == ".h5":
        with h5py.File(path, "a") as file:
            file.attrs["format_version"] = 3
    else:
        plain(path).attrs["format_version"] = 3
    with pytest.raises(InputError, match="version 3.*Upgrade"):
        streamsor.load(path)


def test_what_is_not_a_whole_result_is_refused(tmp_path):
    with pytest.raises(InputError, match="not a result"):
        streamsor.load(write_h5(tmp_path / "a.h5", STACK))
    streamsor.svd(STACK, 2, output=tmp_path / "a.zarr")
    shutil.rmtree(tmp_path / "a.zarr/U/c")
    with pytest.raises(InputError, match="'U' is missing"):
        streamsor.load(tmp_path / "a.zarr")


@both
def test_an_existing_output_needs_overwrite(tmp_path, suffix):
    streamsor.svd(STACK, 2, output=(path := tmp_path / f"a{suffix}"))
    counter = Counting(STACK)
    with pytest.raises(FileExistsError, match="--overwrite"):
        streamsor.svd(counter, 3, output=path)
    assert counter.passes == 0
    reader = plain(path)  # a reader of the old file is not disturbed
    streamsor.svd(STACK, 3, output=path, overwrite=True)
    assert os.listdir(tmp_path) == [path.name]
    del reader
    assert streamsor.load(path).rank == 3


def test_a_folder_is_replaced_without_an_atomic_exchange(tmp_path, monkeypatch):
    streamsor.svd(STACK, 2, output=tmp_path / "a.zarr")
    monkeypatch.setattr("ctypes.CDLL", lambda name: None)
    streamsor.svd(STACK, 3, output=tmp_path / "a.zarr", overwrite=True)
    assert os.listdir(tmp_path) == ["a.zarr"] and streamsor.load(tmp_path / "a.zarr").rank == 3


def test_the_input_is_never_an_output(tmp_path):
    source = writers.virtual(tmp_path / "in.h5", STACK)
    os.symlink(source, tmp_path / "soft.h5")
    os.link(source, tmp_path / "hard.h5")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for name in ("in.h5", "soft.h5", "hard.h5", "first.h5", f"../{tmp_path.name}/in.h5"):
        with pytest.raises(InputError, match="is the input"):
            streamsor.svd(source, 2, output=tmp_path / name, overwrite=True)
    with h5py.File(source) as file, pytest.raises(InputError, match="is the input"):
        streamsor.svd(file["data"], 2).save(source, overwrite=True)
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}


def test_folders_that_are_not_ours_to_remove(tmp_path):
    zarr.create_array(store := tmp_path / "in.zarr", data=STACK)
    for options in ({"output": store / "out.h5"}, {"scratch": store}, {"checkpoint": store / "c"}):
        with pytest.raises(InputError, match="the input"):
            streamsor.svd(store, 2, **options)
    with pytest.raises(InputError, match="not just a streamsor result"):
        streamsor.svd(STACK, 2, output=store, overwrite=True)
    streamsor.svd(STACK, 2, output=(out := tmp_path / "out.zarr"))
    with pytest.raises(InputError, match="holds the input"):
        streamsor.svd(out / "U", 1, output=out, overwrite=True)
    (out / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match="not just a streamsor result"):
        streamsor.svd(STACK, 2, output=out, overwrite=True)
    np.testing.assert_array_equal(zarr.open(store), STACK)


@pytest.mark.skipif(sys.platform == "win32", reason="limits the size of files")
@pytest.mark.parametrize(
    ("name", "more", "named"),
    [
        ("out.h5", [], "out.h5"),
        ("out.zarr", [], "out.zarr"),
        ("out.h5", ["--memory", "2MB"], "streamsor-scratch"),
    ],
)
def test_a_full_disk_leaves_the_earlier_output(tmp_path, private_scratch, name, more, named):
    import resource

    source = write_h5(tmp_path / "in.h5", Scene(100, 48, 64)[:])
    streamsor.svd(STACK, 2, output=tmp_path / name)
    done = run(
        "rpca",
        source,
        "-o",
        tmp_path / name,
        "--overwrite",
        "--tol",
        1e-2,
        *more,
        status=1,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, 200_000)),
    )
    assert named in done.stderr.splitlines()[-1]
    np.testing.assert_allclose(streamsor.load(tmp_path / name).s, lapack(STACK)[:2], rtol=1e-4)
    assert sorted(os.listdir(tmp_path)) == ["in.h5", name] and not os.listdir(private_scratch)


def test_free_space_is_checked_before_reading(tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda path: namedtuple("Usage", "free")(100_000))
    counter = Counting(Scene(100, 48, 64)[:])
    for options in ({"memory": "2MB"}, {"output": tmp_path / "out.h5"}):
        with pytest.raises(OSError, match="needs .* has only 100KB free"):
            streamsor.rpca(counter, **options)
    assert counter.passes == 0
