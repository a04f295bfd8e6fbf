"""Saving, loading, showing and reusing a result of `background`."""

import json

import av
import h5py
import numpy as np
import pytest
import xarray as xr
from films import film, lamp, parking
from helpers import Counting, f_measure, write_h5
from PIL import Image

import streamsor
from streamsor import background

MADE = film(90, colour=True, light=lamp(90))


@pytest.fixture(scope="module")
def split():
    return background(MADE.frames)


def decoded(path, form):
    with av.open(str(path)) as video:
        return np.stack([frame.to_ndarray(format=form) for frame in video.decode(video=0)])


@pytest.mark.parametrize("suffix", [".h5", ".zarr", ".nc"])
def test_it_loads_as_it_was_saved(tmp_path, split, suffix):
    split.save(path := tmp_path / f"a{suffix}")
    loaded = streamsor.load(path)
    assert loaded.options == split.options and repr(loaded) == repr(split)
    for name in ("U", "s", "Vt", "noise", "threshold", "mask", "sparse", "low_rank"):
        np.testing.assert_array_equal(getattr(loaded, name), getattr(split, name))
    np.testing.assert_array_equal(loaded.split(MADE.frames).mask, split.mask)


def test_a_mask_that_was_not_saved_is_not_made_up(tmp_path, split):
    split.save(tmp_path / "a.h5", parts=["sparse"])
    with pytest.raises(streamsor.InputError, match="mask"):
        streamsor.load(tmp_path / "a.h5").mask  # noqa: B018
    with h5py.File(tmp_path / "a.h5") as file:
        assert file.attrs["format_version"] == 2  # a reader of version 1 would make one up


def test_labels_reach_xarray():
    times = np.datetime64("2020-01-01") + np.arange(60)
    movie = xr.DataArray(film().frames, {"time": times}, ("time", "y", "x"), attrs={"units": "K"})
    found = background(movie).to_xarray()
    assert found["mask"].dims == movie.dims and (found["time"] == movie["time"]).all()
    assert found["noise"].dims == ("y", "x") and found["noise"].attrs["units"] == "K"


def test_the_panels_are_frame_background_and_foreground(tmp_path, split):
    split.save(tmp_path / "a.npy", parts=["panels"])
    frame, back, front = np.split(np.load(tmp_path / "a.npy"), 3, axis=2)
    np.testing.assert_array_equal(frame, MADE.frames)
    assert np.abs(back - MADE.back).mean() < 1
    np.testing.assert_array_equal(front.any(axis=-1), split.mask)
    split.save(tmp_path / "a.mp4", parts=["panels"])
    shown = decoded(tmp_path / "a.mp4", "rgb24").astype(int)
    assert np.abs(shown - np.load(tmp_path / "a.npy")).mean() < 6


def test_the_panels_of_deep_frames_and_of_rpca(tmp_path):
    frames = film().frames
    for call, values in ((background, frames * np.uint16(100)), (streamsor.rpca, frames)):
        call(values, output=tmp_path / "a.npy", parts=["panels"], overwrite=True)
        shown = np.load(tmp_path / "a.npy")[:, :, :64]
        assert np.corrcoef(shown.ravel(), frames.ravel())[0, 1] > 0.99
    with pytest.raises(streamsor.InputError, match="shows pictures"):
        background(frames.reshape(60, -1), output=tmp_path / "b.mp4", parts=["panels"])


def test_panels_that_are_scaled_do_not_claim_otherwise(tmp_path, caplog):
    with caplog.at_level("INFO", "streamsor"):
        background(film().frames * np.uint16(100), output=tmp_path / "a.mkv", parts=["panels"])
    assert "Black is" in caplog.text and "not scaled" not in caplog.text


def test_new_frames_take_one_pass_even_in_light_that_is_new(tmp_path):
    fitted = background(MADE.frames[:50])
    made = film(90, colour=True, light=lamp(90) * 0.8)
    counter = Counting(made.frames)
    new = fitted.split(counter, output=tmp_path / "a.h5")
    assert counter.passes == new.passes == 1
    assert f_measure(new.mask, made.truth) > 0.99
    np.testing.assert_allclose(new.low_rank + new.sparse, made.frames, atol=1e-3)
    assert not fitted.split(made.frames[:1], threshold=250).mask.any()


@pytest.mark.parametrize(
    ("frames", "words"),
    [(MADE.frames[:, ::-1, ::-1], "of the scene differs"), (MADE.frames / 255, "times as bright")],
)
def test_new_frames_that_do_not_suit_are_named(split, cli, tmp_path, frames, words):
    with pytest.warns(streamsor.InputWarning, match=words):
        assert not split.split(frames).converged
    with pytest.warns(streamsor.InputWarning, match=words):
        background(MADE.frames, noise=2).split(frames)
    split.save(tmp_path / "a.h5", parts=["factors"])
    path = write_h5(tmp_path / "b.h5", frames)
    done = cli("split", tmp_path / "a.h5", path, "-o", tmp_path / "c.npy")
    assert done.stderr.count(words) == 1 and "split 90 x 9216 against rank 2" in done.stderr


@pytest.mark.parametrize("dtype", ["u1", "u2"])
def test_a_video_of_the_sparse_part_clips_nothing(tmp_path, dtype):
    frames = film().frames.astype(dtype)
    frames[20, 40, 40] = min(np.iinfo(dtype).max, 3000)
    split = background(frames, output=tmp_path / "a.mkv", parts=["sparse"])
    levels = decoded(tmp_path / "a.mkv", "gray16le") - 32768.0
    step = split.sparse.std() / levels.std()
    np.testing.assert_allclose(levels * step, split.sparse, rtol=1e-3, atol=0.1)


def test_the_command_from_a_video_to_a_video(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    streamsor.convert(MADE.frames, "street.mp4")
    done = cli("background", "street.mp4", "-o", "mask.mp4", "--json")
    assert json.loads(done.stdout)["rank"] == 2 and "background of rank 2" in done.stderr
    assert f_measure(decoded("mask.mp4", "gray") > 127, MADE.truth) > 0.95

    cli("background", "street.mp4", "-o", "a.h5", "-k", 3, "--threshold", 30, "--no-clean")
    options = streamsor.load("a.h5").options
    assert (options["rank"], options["threshold"], options["clean"]) == (3, 30, False)
    cli("split", "a.h5", "street.mp4", "--frames", "10:20", "-o", "new.npy")
    np.testing.assert_array_equal(np.load("new.npy"), streamsor.load("a.h5").mask[10:20])
    cli("export", "a.h5", "--parts", "panels", "-o", "panels.mkv")
    assert decoded("panels.mkv", "rgb24").shape == (90, 48, 192, 3)
    cli("plot", "a.h5", "-o", "a.png")
    assert np.asarray(Image.open("a.png")).std() > 10


def test_the_command_names_the_stretches(cli, tmp_path):
    path = write_h5(tmp_path / "a.h5", parking(600, arrives=250).frames)
    done = cli("background", path, "--linger", 100, "-o", tmp_path / "b.h5", "--parts", "mask")
    assert "in 2 stretches (from frames 0, 250)" in done.stderr
    cli("plot", tmp_path / "b.h5", "-o", tmp_path / "b.png")
