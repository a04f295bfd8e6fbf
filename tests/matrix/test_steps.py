"""Lazy steps, against the same changes made to the whole array by NumPy."""

import os
from dataclasses import dataclass

import dask.array as da
import numpy as np
import pytest
from helpers import distance, interrupted, lapack, read_all, write_h5

import streamsor
from streamsor.matrix.operator import with_steps
from streamsor.matrix.steps.grey import Grey
from streamsor.matrix.steps.step import Step

MOVIE = np.random.default_rng(0).integers(0, 256, (90, 13, 17, 3), np.uint8)
EXACT = {"tol": 1e-6, "dtype": "f8"}


@dataclass(frozen=True)
class Power(Step):
    """All that a new step has to write."""

    exponent: float

    def dtype(self, dtype):
        return np.dtype(np.float64)

    def apply(self, frames):
        return frames.astype(np.float64) ** self.exponent


def centred(frames):
    matrix = frames.reshape(len(frames), -1)
    return matrix - matrix.mean(axis=0)


@pytest.mark.parametrize("axis", [0, 2])
@pytest.mark.parametrize("frames", [slice(None), slice(7, 80, 5)])
def test_a_chain_of_steps(tmp_path, axis, frames):
    path = write_h5(tmp_path / "a.h5", np.moveaxis(MOVIE, 0, axis), chunks=(4, 4, 4, 3))
    stepped = streamsor.open(path, frame_axis=axis).select(frames=frames).grey().binned(4)
    luma = MOVIE[frames, :12, :16] @ np.array([0.299, 0.587, 0.114])
    wanted = luma.reshape(-1, 3, 4, 4, 4).mean(axis=(2, 4))
    assert (stepped.frame_shape, stepped.dtype) == ((3, 4), np.float32)
    np.testing.assert_allclose(read_all(stepped), wanted.reshape(len(wanted), -1), rtol=1e-6)


def test_steps_on_top_of_steps():
    once = with_steps(streamsor.open(MOVIE), [Power(0.5)]).select(frames=slice(10, None))
    twice = with_steps(once.select(frames=slice(None, None, 2)), [Power(3)])
    found = streamsor.svd(twice, 3, **EXACT).s
    np.testing.assert_allclose(found, lapack(MOVIE[10::2] ** 1.5)[:3], rtol=1e-6)


def test_a_new_step_goes_through_robust_pca():
    stepped = with_steps(streamsor.open(MOVIE), [Power(0.5)])
    split = streamsor.rpca(stepped)
    assert distance(split.low_rank + split.sparse, MOVIE**0.5) < split.options["tol"]


def test_a_new_step_goes_to_a_cluster(client, tmp_path):
    wanted = lapack(centred(MOVIE**0.5))[:3]
    inputs = [write_h5(tmp_path / "a.h5", MOVIE), da.from_array(MOVIE, (20, 13, 17, 3))]
    for data in inputs:
        stepped = with_steps(streamsor.open(data), [Power(0.5)])
        result = streamsor.svd(stepped, 3, center=True, client=client, **EXACT)
        np.testing.assert_allclose(result.s, wanted, rtol=1e-6)


def test_a_checkpoint_knows_its_steps(tmp_path, monkeypatch):
    opened = streamsor.open(write_h5(tmp_path / "a.h5", MOVIE))
    how = {"checkpoint": tmp_path / "c", "cache": False, **EXACT}
    interrupted(monkeypatch, 2, streamsor.svd, with_steps(opened, [Power(0.5)]), 3, **how)
    with pytest.raises(streamsor.InputError, match=r"steps was .*exponent=0\.5"):
        streamsor.svd(with_steps(opened, [Power(2)]), 3, **how)
    result = streamsor.svd(with_steps(opened, [Power(0.5)]), 3, **how)
    assert result.resumed_passes == 2
    np.testing.assert_allclose(result.s, lapack(MOVIE**0.5)[:3], rtol=1e-6)


def test_a_file_that_changed_before_the_step_was_added(tmp_path):
    opened = streamsor.open(path := write_h5(tmp_path / "a.h5", MOVIE))
    os.utime(path, (1, 1))
    with pytest.raises(streamsor.InputError, match="changed while"):
        streamsor.svd(with_steps(opened, [Grey()]), 2)


@pytest.mark.parametrize("axis", [0, 2])
def test_binned_values_do_not_depend_on_the_budget(tmp_path, axis):
    frames = np.random.default_rng(0).random((200, 12, 14), "f4")
    movie, how = np.moveaxis(frames, 0, axis).copy(), {"frame_axis": axis, "bin": 4, "workers": 1}
    roomy = read_all(streamsor.convert(movie, tmp_path / "a.h5", **how))
    tight = read_all(streamsor.convert(movie, tmp_path / "b.h5", memory="6KB", **how))
    np.testing.assert_array_equal(roomy, tight)
    wanted = frames[:, :, :12].astype(float).reshape(200, 3, 4, 3, 4).mean(axis=(2, 4))
    np.testing.assert_allclose(roomy, wanted.reshape(200, 9), rtol=1e-6)
