"""What all the one-part formats share, and .npy, which adds nothing to that."""

import errno
import itertools
import os
import sys
import threading

import numpy as np
import pytest
from exporting import exported, matrix_in, noise, part_of
from helpers import peak_of

import streamsor
from streamsor.common.errors import StorageError
from streamsor.common.lazy_array import LazyArray
from streamsor.engine.runtime.job import Job
from streamsor.results.exports.export import check
from streamsor.results.labelled import labelled_part, part_names

EVERY_SUFFIX = [".tif", ".mp4", ".mkv", ".csv", ".npy"]


def recording(values, boxes, axis=0):
    def read(box):
        boxes.append(box)
        return values[box]

    return LazyArray(values.shape, values.dtype, read, axis=axis)


@pytest.mark.parametrize("dtype", ["?", "u1", ">i2", "f2", "f8", "c8"])
def test_npy_keeps_shape_and_dtype_whichever_axis_is_cheap(dtype, tmp_path):
    values = noise((23, 5, 1100), dtype)
    for axis in range(3):
        boxes = []
        assert not exported(part_of(recording(values, boxes, axis)), tmp_path / "a.npy", memory=1)
        found = np.load(tmp_path / "a.npy")
        assert found.dtype == values.dtype and np.array_equal(found, values)
        assert sum(values[box].size for box in boxes) == values.size and len(boxes) > 4


def test_every_part_of_real_results(tmp_path):
    movie = np.moveaxis(np.asarray(streamsor.matrices.Scene(20, 12, 16)), 0, -1)
    svd = streamsor.svd(movie, 3, center=True, frame_axis=2)
    split = streamsor.rpca(movie, frame_axis=2)
    for result in (svd, split):
        for name in part_names(result):
            part = labelled_part(result, name)
            exported(part, tmp_path / "a.npy")
            np.testing.assert_array_equal(np.load(tmp_path / "a.npy"), np.asarray(part.values))
    exported(labelled_part(split, "mask"), tmp_path / "a.mkv")
    found = np.asarray(matrix_in(tmp_path / "a.mkv")).reshape(20, 12, 16)
    assert split.mask.any() and np.array_equal(found, 255 * np.moveaxis(split.mask, -1, 0))


def test_an_empty_part(tmp_path):
    exported(part_of(np.empty((3, 0), "f4"), "scores"), tmp_path / "a.npy")
    assert np.load(tmp_path / "a.npy").shape == (3, 0)
    for suffix in EVERY_SUFFIX[:-1]:
        with pytest.raises(streamsor.InputError, match="empty"):
            exported(part_of(np.empty((0, 4, 4), "f4"), "components"), tmp_path / f"a{suffix}")


def test_frames_that_lie_across_the_grain_are_read_once(tmp_path, private_scratch):
    values, boxes = noise((160, 50, 100), "?"), []
    exported(part_of(recording(values, boxes), "mask", (2,)), tmp_path / "a.tif", memory=1)
    assert all(box[2] == slice(0, 100) for box in boxes)
    assert sum(values[box].size for box in boxes) == values.size
    found = matrix_in(tmp_path / "a.tif")
    assert np.array_equal(found, 255 * values.reshape(-1, 100).T)
    assert not os.listdir(private_scratch)


@pytest.mark.parametrize("suffix", EVERY_SUFFIX)
def test_frames_in_order_come_from_one_thread(suffix, tmp_path):
    values, seen = noise((40 if suffix == ".csv" else 400, 32, 32), "u1"), []

    def read(box):
        seen.append((box[0].start, box[0].stop, threading.get_ident()))
        return values[box]

    part = part_of(LazyArray(values.shape, values.dtype, read))
    exported(part, tmp_path / f"a{suffix}", memory=10**7, in_order=True)
    assert len(seen) > 1 and len({thread for *_, thread in seen}) == 1
    assert all(first[1] == second[0] for first, second in itertools.pairwise(seen))


@pytest.mark.parametrize("suffix", EVERY_SUFFIX)
@pytest.mark.parametrize("failure", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left")])
def test_a_failure_leaves_the_earlier_file_and_nothing_else(suffix, failure, tmp_path):
    values, path = noise((40 if suffix == ".csv" else 400, 32, 32), "?"), tmp_path / f"a{suffix}"

    def fail():
        raise failure

    def read(box):
        return fail() if box[0].stop == len(values) else values[box]

    path.write_text("earlier")
    threads = threading.active_count()
    expected = StorageError if isinstance(failure, OSError) else KeyboardInterrupt
    with pytest.raises(expected):
        exported(part_of(LazyArray(values.shape, values.dtype, read)), path, memory=10**7)
    with pytest.raises(expected):
        exported(part_of(values[:2]), path, verify=fail)
    assert os.listdir(tmp_path) == [path.name] and path.read_text() == "earlier"
    assert threading.active_count() <= threads


@pytest.mark.parametrize("suffix", EVERY_SUFFIX)
def test_a_file_that_cannot_grow(suffix, tmp_path):
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    part = part_of(noise((20, 64, 64), "u1"))
    exported(part, tmp_path / f"a{suffix}")
    size = (tmp_path / f"a{suffix}").stat().st_size
    for limit in (size // 2, size - 10):
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, before[1]))
        try:
            with pytest.raises(StorageError, match="cannot write .*b"):
                exported(part, tmp_path / f"b{suffix}")
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, before)
        assert os.listdir(tmp_path) == [f"a{suffix}"]


@pytest.mark.parametrize("suffix", [".npy", ".tif", ".mkv"])
def test_the_budget_is_kept(suffix, tmp_path):
    def read(box):
        return np.full([part.stop - part.start for part in box], 0.5 + box[0].start)

    part = part_of(LazyArray((1500, 64, 64), np.dtype(float), read))
    exported(part_of(part.values[:2]), tmp_path / f"a{suffix}")  # imports are not counted
    _, peak = peak_of(lambda: exported(part, tmp_path / f"a{suffix}", memory=12 * 10**6))
    assert peak < 12 * 10**6 < part.values.nbytes / 4


def test_a_budget_too_small_for_a_frame_says_what_would_do(tmp_path):
    part = part_of(np.zeros((2, 400, 600), "u1"))
    with pytest.raises(streamsor.InputError, match="at least") as refusal:
        check("mp4", "data", (2, 400, 600), (0,), np.dtype("u1"), memory=10**6)
    with pytest.raises(streamsor.InputError, match="at least"):
        exported(part, tmp_path / "a.mp4", memory=10**6)
    needed = float(str(refusal.value).split("at least ")[1].partition("MB")[0])
    exported(part, tmp_path / "a.mp4", memory=round(needed * 10**6))
    assert streamsor.open(tmp_path / "a.mp4").frame_shape[:2] == (400, 600)


def test_nothing_is_sent_to_a_cluster(tmp_path, monkeypatch):
    works, run = [], Job.run
    monkeypatch.setattr(
        Job, "run", lambda job, work, **kw: works.append(work) or run(job, work, **kw)
    )
    for suffix in EVERY_SUFFIX:
        exported(part_of(noise((3, 16, 16), "f4")), tmp_path / f"a{suffix}")
    assert len(works) > len(EVERY_SUFFIX) and all(work.here for work in works)


@pytest.mark.parametrize(
    ("format", "shape", "dtype", "message"),
    [
        ("mp4", (5, 8, 8), "c8", "complex.*npy"),
        ("tiff", (5, 8, 8), "c16", "complex.*npy"),
        ("mkv", (5, 64), "f4", "no pictures.*csv"),
        ("mp4", (5, 6, 8, 8), "u1", "6 x 8 x 8 are volumes.*tif"),
        ("mp4", (5, 8, 20000), "u1", "side of more than.*tif"),
        ("tiff", (5,), "f4", "one axis.*csv"),
        ("tiff", (10**5, 10**4), "f4", "2 GB.*npy"),
        ("csv", (5, 1000, 1000), "f4", "1,000,000 columns.*npy"),
    ],
)
def test_a_refusal_names_a_format_that_would_do(format, shape, dtype, message):
    with pytest.raises(streamsor.InputError, match=message):
        check(format, "low_rank", shape, (0,), np.dtype(dtype))
    check("npy", "low_rank", shape, (0,), np.dtype(dtype))


@pytest.mark.parametrize(
    ("format", "module", "extra"), [("tiff", "tifffile", "images"), ("mkv", "av", "video")]
)
def test_a_missing_extra_is_found_before_any_work(format, module, extra, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"streamsor\[{extra}\]"):
        check(format, "mask", (5, 8, 8), (0,), np.dtype(bool))
