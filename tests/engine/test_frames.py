"""How `background` reads: its passes, its budget, its copy, a cluster and a checkpoint."""

import os
import pickle

import dask.array as da
import numpy as np
import pytest
import zarr
from films import film, lamp, parking
from helpers import Counting, f_measure, in_threads, interrupted, least_budget, peak_of, write_h5

import streamsor
from streamsor import background
from streamsor.algorithms.background.kernels import compiled
from streamsor.matrices import Scene

MADE = film(light=lamp(60))
FRAMES = MADE.frames


@pytest.fixture(scope="module")
def wanted():
    return background(FRAMES)


def assert_same(found, wanted, parts=("mask", "low_rank", "sparse")):
    for name in parts:
        values = (np.asarray(getattr(each, name), float) for each in (found, wanted))
        np.testing.assert_allclose(*values, rtol=0, atol=1e-3)


@pytest.mark.parametrize(
    ("output", "parts"),
    [
        (None, None),
        ("a.h5", None),
        ("a.zarr", None),
        ("a.nc", ["mask", "sparse"]),
        ("a.h5", ["mask"]),
        ("a.mkv", None),
        ("a.mkv", ["sparse"]),
        ("a.mp4", ["panels"]),
        ("a.tif", ["sparse"]),
        ("a.npy", ["sparse"]),
    ],
)
@pytest.mark.parametrize("memory", [None, "3MB"])
def test_two_passes_whatever_is_written(tmp_path, wanted, output, parts, memory):
    counter = Counting(FRAMES)
    if memory and output and output.endswith(("mkv", "mp4")):
        memory = "60MB"
    split = background(counter, output=output and tmp_path / output, parts=parts, memory=memory)
    assert counter.passes == split.passes == 2 and split.bytes_read == 2 * FRAMES.nbytes
    assert split.sweeps == 0
    assert_same(split, wanted, ["mask", "low_rank"])
    assert counter.passes == 2


@pytest.mark.parametrize("memory", [None, "1MB"])
def test_a_kept_copy_spares_the_second_pass(wanted, private_scratch, memory):
    counter = Counting(FRAMES)
    with background(counter, cache=True, memory=memory) as split:
        assert_same(split, wanted)
        assert counter.passes == split.passes == 1
    assert not os.listdir(private_scratch)


@pytest.mark.parametrize(("output", "parts"), [("a.h5", None), ("a.npy", ["panels"])])
def test_frames_that_are_written_in_pieces_are_read_once(tmp_path, output, parts):
    counter = Counting(film(24, 300, 400, colour=True).frames)
    least = least_budget(background, counter)
    background(counter, output=tmp_path / output, parts=parts, memory=least, workers=1)
    assert counter.passes == 2


def test_threads_share_the_frames_that_are_read_again():
    counter = Counting(np.tile(FRAMES, (1, 3, 3)))
    sparse = background(counter, memory="4MB", workers=2).sparse
    in_threads(lambda: sparse[7, :20], lambda: sparse[7, 20:])
    assert counter.reads[7].max() == 3 and counter.reads[8].max() == 2


def test_an_output_that_would_read_many_times_gets_a_copy(tmp_path):
    counter = Counting(np.moveaxis(FRAMES, 0, 2))
    how = {"frame_axis": 2, "output": tmp_path / "a.npy", "parts": ["sparse"], "memory": "2MB"}
    with pytest.raises(streamsor.InputError, match=r"takes a copy.*--no-cache"):
        background(counter, cache=False, **how)
    assert background(counter, **how).passes == counter.passes == 1


def test_a_url_is_fetched_once(tmp_path, web, wanted):
    np.save(tmp_path / "a.npy", FRAMES)
    split = background(f"{web.url}/a.npy")
    os.remove(tmp_path / "a.npy")
    assert split.passes == 1
    assert_same(split, wanted)


@pytest.mark.parametrize("kind", ["frames last", "columns", "dask", "zarr"])
def test_the_layout_does_not_change_the_answer(tmp_path, wanted, kind):
    how = {"memory": "2MB", "output": tmp_path / "out.h5"}
    if kind == "frames last":
        path = write_h5(tmp_path / "a.h5", np.moveaxis(FRAMES, 0, 2))
        split = background(path, frame_axis=2, **how)
        np.testing.assert_array_equal(np.moveaxis(split.mask[...], 2, 0), wanted.mask)
        sparse = np.moveaxis(streamsor.load(how["output"]).sparse, 2, 0)
        np.testing.assert_allclose(sparse, wanted.sparse, atol=1e-3)
        return
    data = {
        "columns": lambda: write_h5(tmp_path / "a.h5", FRAMES, chunks=(60, 4, 8), compression=1),
        "dask": lambda: da.from_array(FRAMES, chunks=(7, 24, 64)),
        "zarr": lambda: zarr.create_array(tmp_path / "a.zarr", data=FRAMES, chunks=(9, 20, 64)),
    }[kind]()
    split = background(data, **how)
    assert split.passes <= 2
    assert_same(split, wanted)
    assert_same(streamsor.load(how["output"]), wanted)


def test_missing_frames_and_pixels_are_left_out():
    frames, truth = FRAMES.astype("f4"), MADE.truth.copy()
    frames[[0, 17]] = frames[:, 30:, :20] = np.nan
    truth[[0, 17]] = truth[:, 30:, :20] = False
    split = background(frames)
    assert split.missing_rows == 2
    assert split.rank == 2 and f_measure(split.mask, truth) > 0.99
    assert not split.mask[np.isnan(frames)].any()
    np.testing.assert_allclose(split.low_rank + split.sparse, frames, atol=1e-3)
    np.testing.assert_array_equal(np.isnan(split.low_rank), np.isnan(frames))


def test_frames_that_changed_make_no_sparse_part(tmp_path):
    frames = FRAMES.copy()
    split = background(frames)
    frames[33, 5, 5] += 1
    with pytest.raises(streamsor.InputError, match=r"has changed since.*cache=True"):
        split.save(tmp_path / "out.h5")
    assert not os.listdir(tmp_path)
    split.save(tmp_path / "out.h5", parts=["mask"])


def test_a_result_can_be_pickled(wanted):
    assert_same(pickle.loads(pickle.dumps(background(FRAMES))), wanted)


def test_the_least_budget_gives_the_same_answer(wanted):
    least = least_budget(background, FRAMES, 2)
    assert_same(background(FRAMES, 2, memory=least), background(FRAMES, 2))


def test_panels_stay_inside_the_budget(tmp_path):
    split = background(np.tile(FRAMES[:20], (1, 24, 24)), memory=100e6)
    _, peak = peak_of(lambda: split.save(tmp_path / "a.npy", parts=["panels"]))
    assert peak < 50e6


@pytest.mark.parametrize("parts", [["mask"], None])
def test_it_stays_inside_the_budget_and_keeps_no_copy(tmp_path, private_scratch, parts):
    frames = np.tile(Scene(100, 192, 256)[:], (10, 1, 1))
    path = write_h5(tmp_path / "a.h5", frames, chunks=(1, 192, 256))
    background(FRAMES, output=tmp_path / "warm.h5")  # this does the imports
    split, peak = peak_of(
        lambda: background(path, memory=16e6, output=tmp_path / "out.h5", parts=parts)
    )
    assert peak < 16e6 + 2e6 and split.rank == 2
    left = [p for folder in (tmp_path, private_scratch) for p in folder.rglob("*") if p.is_file()]
    assert sum(p.stat().st_size for p in left if p.suffix != ".h5") < frames.nbytes / 20


def test_many_workers_do_not_take_the_fit_beyond_the_budget():
    frames = film(100, 480, 640).frames
    background(FRAMES)  # this does the imports
    budget = 24e6 if compiled.KERNEL else 30e6  # NumPy's stand-in needs more, and asks for it
    _, peak = peak_of(lambda: background(frames, memory=budget, workers=16, dtype="float64"))
    assert peak < budget + 16e6  # the fit's fixed part is not in the budget


@pytest.mark.parametrize(
    ("output", "parts"), [("a.h5", ["mask"]), ("a.zarr", None), ("a.h5", None)]
)
def test_a_cluster_gives_the_same_answer(client, tmp_path, wanted, output, parts):
    path = write_h5(tmp_path / "in.h5", FRAMES, chunks=(5, 48, 64))
    with background(path, client=client, output=tmp_path / output, parts=parts) as split:
        assert split.passes == 2
        assert_same(split, wanted)
    assert_same(streamsor.load(tmp_path / output), wanted, parts or ["mask", "sparse"])
    assert sorted(os.listdir(tmp_path)) == [output, "in.h5"]


def test_stretches_on_a_cluster(client):
    frames = parking(600, arrives=300).frames
    found, wanted = (background(frames, linger=100, client=each) for each in (client, None))
    assert found.rank == 2
    assert_same(found, wanted)


@pytest.mark.parametrize("cache", [False, True])
def test_a_checkpoint_keeps_the_first_pass(tmp_path, monkeypatch, wanted, cache):
    path = write_h5(tmp_path / "in.h5", FRAMES)
    how = {"checkpoint": tmp_path / "state", "cache": cache}
    interrupted(monkeypatch, 1, background, path, **how)
    operator = streamsor.open(path)
    split = background(operator, output=tmp_path / "out.h5", parts=["mask"], **how)
    assert operator.passes == 1 - cache
    assert_same(split, wanted)
    split.close()
    assert not os.listdir(tmp_path / "state")
