"""Doubts are said once, and a failure is told by its cause."""

import errno
import sys
import warnings
import zipfile

import h5py
import numpy as np
import pytest
import zarr
from helpers import write_h5
from PIL import Image

import streamsor
from streamsor import InputError, InputWarning
from streamsor.matrices import Scene
from streamsor.storage.faults import naming

MOVIE = Scene(16, 16, 40)[:] + 1.0


@pytest.fixture(params=["suggests that time is last", "unwritten chunk", "unwritten chunks"])
def doubtful(request, tmp_path):
    """A path, and its doubt. A shard's unwritten chunks show only when it is read."""
    if request.param == "suggests that time is last":
        return write_h5(tmp_path / "a.h5", MOVIE), request.param
    shards = (8, 16, 40) if request.param.endswith("s") else None
    array = zarr.create_array(
        tmp_path / "a", data=MOVIE, chunks=(2, 16, 40), shards=shards, dimension_names=[*"tyx"]
    )
    array[: 4 if shards else 2] = 0
    return tmp_path / "a", request.param


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fitted")
    streamsor.svd(MOVIE, 2, frame_axis=0, output=folder / "svd.h5")
    streamsor.rpca(MOVIE, frame_axis=0, output=folder / "rpca.h5")
    return folder / "svd.h5", folder / "rpca.h5"


def said_by(call, *arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call(*arguments)
    return [each for each in caught if each.category is InputWarning]


def test_each_call_warns_once_at_the_caller_s_line(doubtful, fitted, tmp_path):
    (path, doubt), (svd, rpca) = doubtful, map(streamsor.load, fitted)
    calls = {
        "svd": lambda: streamsor.svd(path, 2, scale=True),
        "open": lambda: streamsor.svd(streamsor.open(path), 2),
        "rpca": lambda: streamsor.rpca(path),
        "convert": lambda: streamsor.convert(path, tmp_path / "out.h5"),
        "transform": lambda: svd.transform(path),
        "reconstruct": lambda: svd.reconstruct(path),
        "measure_error": lambda: svd.measure_error(path),
        "split": lambda: rpca.split(path),
    }
    for name, call in calls.items():
        # A result's own frame axis settles that of data with the same frames.
        settled = doubt == "suggests that time is last" and hasattr(svd, name) | hasattr(rpca, name)
        said = [(doubt in str(w.message), w.filename, w.lineno) for w in said_by(call)]
        assert said == [(True, __file__, call.__code__.co_firstlineno)] * (not settled), name


def test_healthy_data_and_a_land_mask_raise_no_doubt(tmp_path):
    sea = np.where(np.eye(12, 16), np.nan, Scene(30, 12, 16)[:])
    assert not said_by(streamsor.svd, write_h5(tmp_path / "a.h5", sea), 2)
    assert not said_by(streamsor.svd, list(MOVIE), 2)


@pytest.mark.parametrize(
    ("shapes", "doubted"),
    [
        ([(500, 480, 640), (512, 512, 512), (1000, 640, 360), (365, 180, 361)], False),
        ([(10, 10, 256, 256), (20, 20, 480, 640), (64, 64, 64, 3), (3, 3, 100)], False),
        ([(64, 64, 500), (128, 256, 20), (480, 640, 3000), (64, 64, 30, 200)], True),
    ],
)
def test_the_guess_that_time_is_last(shapes, doubted):
    for shape in shapes:
        assert bool(said_by(streamsor.open, np.broadcast_to(1, shape))) == doubted, shape


@pytest.mark.parametrize(
    ("error", "told"),
    [
        (OSError("Unable to open file (truncated file: eof = 9)"), "damaged"),
        (zipfile.BadZipFile("File is not a zip file"), "damaged"),
        (NotImplementedError("corrupt.h5"), "feature"),
        (ValueError("<COMPRESSION.JBIG: 34661> not supported"), "feature"),
        (OSError("Unable to open file (file locking flag values don't match)"), "locked"),
        (OSError(errno.EMFILE, "Too many open files"), "ulimit"),
        (OSError(errno.EIO, "Input/output error"), "disk"),
        (RecursionError("too deep in corrupt.h5"), "program that wrote it"),
    ],
)
def test_only_damage_is_called_damage(error, told):
    with pytest.raises(InputError, match=told) as caught, naming("corrupt.h5"):
        raise error
    assert ("damaged" in str(caught.value)) == (told == "damaged")


def test_a_truncated_hdf5_file_is_called_damaged(tmp_path):
    path = write_h5(tmp_path / "a.h5", MOVIE)
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(OSError):
        h5py.File(path)
    with pytest.raises(InputError, match="truncated"):
        streamsor.open(path)


def test_an_animation_is_video_and_a_still_is_not(tmp_path, monkeypatch):
    first, *rest = map(Image.fromarray, MOVIE.astype("u1"))
    first.save(tmp_path / "still.png")
    first.save(tmp_path / "moving.png", save_all=True, append_images=rest)
    assert streamsor.open(tmp_path / "moving.png").shape == (16, 640)
    with pytest.raises(InputError, match="single image. Pass the folder of frames.$"):
        streamsor.open(tmp_path / "still.png")
    monkeypatch.setitem(sys.modules, "av", None)
    with pytest.raises(InputError, match="'video' extra"):
        streamsor.open(tmp_path / "moving.png")


def test_each_command_prints_a_doubt_once(doubtful, fitted, tmp_path, cli):
    (path, doubt), (svd, rpca) = doubtful, fitted
    out = ("-o", tmp_path / "out.h5", "--overwrite")
    commands = [("svd", path, "-k", 2, *out), ("rpca", path, *out), ("convert", path, *out[1:])]
    if doubt != "suggests that time is last":
        commands += [("transform", svd, path, *out), ("reconstruct", svd, path, *out)]
        commands += [("error", svd, path), ("split", rpca, path, *out)]
    if doubt != "unwritten chunks":
        commands += [("info", path)]
    for command in commands:
        done = cli(*command)
        assert (done.stdout + done.stderr).count(doubt) == 1, command[0]
