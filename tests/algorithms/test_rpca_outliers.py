"""Robust PCA beside entries of any size, dead regions, noise alone, and long movies."""

import numpy as np
import pytest
from helpers import distance, f_measure, planted

import streamsor
from streamsor.algorithms.robust import scales
from streamsor.engine.runtime import runner
from streamsor.matrices import LowRankPlusSparse, Scene

PROBLEM = LowRankPlusSparse((180, 220), 4, size=25)
SCENE = Scene(150, 32, 48)


def spoiled(matrix, kind, value, dtype):
    """The matrix with some entries replaced, and which those are."""
    rng, where = np.random.default_rng(5), np.zeros(matrix.shape, bool)
    flat = where.reshape(len(where), -1)
    if kind == "one":
        flat[11, 13] = True
    elif kind in ("hot", "scattered", "rays"):
        where[...] = rng.random(where.shape) < {"hot": 2e-4, "scattered": 0.05, "rays": 0.003}[kind]
        value = value * rng.random(where.shape) if kind == "rays" else value
    elif kind == "stuck":
        flat[:, 29] = True
    elif kind == "region":
        flat[:, : flat.shape[1] * 3 // 5] = True
    elif kind == "frames":
        flat[[8, 60, 61]] = True
    return np.where(where, value, matrix).astype(dtype), where


KINDS = ["one", "scattered", "rays", "stuck", "region", "frames"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("value", [-9999, 2.0**32 - 1, 1e20, -3.4e38])
def test_the_planted_part_survives(kind, value):
    matrix, where = spoiled(PROBLEM[:], kind, value, "f4")
    # Under a whole row or column of outliers there is nothing to recover.
    known = ~where if kind in ("stuck", "region", "frames") else np.ones_like(where)
    result = streamsor.rpca(matrix)
    assert result.converged and result.rank == 4 + (kind == "frames")
    for each in (result, result.split(matrix)):
        assert distance(each.low_rank[known], PROBLEM.low_rank()[known]) < 1e-3
        np.testing.assert_allclose(each.low_rank + each.sparse, matrix, rtol=1e-6, atol=0.05)
        np.testing.assert_array_equal(each.mask[~where], PROBLEM.sparse()[~where] != 0)


@pytest.mark.parametrize("options", [{"schedule": "paper"}, {"rank_rule": "paper"}], ids=str)
def test_the_paper_s_options_survive_too(options):
    matrix, _ = spoiled(PROBLEM[:], "hot", 1e20, "f8")
    assert distance(streamsor.rpca(matrix, **options).low_rank, PROBLEM.low_rank()) < 1e-4


def test_outliers_of_every_size_at_once():
    rng, matrix = np.random.default_rng(0), PROBLEM[:]
    where = rng.random(matrix.shape) < 0.02
    matrix[where] = 10 ** rng.uniform(1, 12, where.sum())
    assert distance(streamsor.rpca(matrix).low_rank, PROBLEM.low_rank()) < 1e-4


def test_a_repeated_task_loses_nothing_beside_a_huge_entry(monkeypatch):
    matrix, once = spoiled(PROBLEM[:], "scattered", 1e20, "f4")[0], runner.attempt
    monkeypatch.setattr(runner, "attempt", lambda *task: [once(*task), once(*task)][1])
    assert distance(streamsor.rpca(matrix).low_rank, PROBLEM.low_rank()) < 1e-3


@pytest.mark.parametrize("kind", ["hot", *KINDS[1:]])
@pytest.mark.parametrize(
    ("value", "dtype"), [(0, "u1"), (255, "u1"), (4095, "u2"), (-9999, "i2"), (2**32 - 1, "u4")]
)
def test_the_mask_survives(kind, value, dtype):
    movie, where = spoiled(SCENE[:], kind, float(value), dtype)
    result = streamsor.rpca(movie)
    assert result.rank <= 3 and f_measure(result.mask[~where], SCENE.truth()[~where]) > 0.98
    assert kind != "region" or not result.mask[where].any()


@pytest.mark.parametrize("suffix", [".h5", ".zarr"])
def test_a_dead_region_s_value_is_saved_with_the_background(tmp_path, suffix):
    movie, where = spoiled(SCENE[:], "region", 1e20, "f4")
    for _ in range(2):  # the second run has to recognise the first one's output, to replace it
        streamsor.rpca(
            movie, output=tmp_path / f"a{suffix}", overwrite=True, parts=[], memory="2MB"
        )
    loaded = streamsor.load(tmp_path / f"a{suffix}")
    np.testing.assert_array_equal(loaded.offset.reshape(32, 48), where[0] * np.float32(1e20))
    np.testing.assert_array_equal(loaded.low_rank[where], movie[where])
    assert f_measure(loaded.split(movie).mask, SCENE.truth() & ~where) > 0.98
    assert streamsor.rpca(SCENE[:]).offset is None


def test_bright_structure_over_a_faint_floor_is_no_outlier():
    bright = np.zeros((200, 200))
    bright[:110, :120] = planted(110, 120, [900, 700, 500])
    floor = 1e-9 * np.random.default_rng(0).standard_normal(bright.shape)
    with pytest.warns(streamsor.InputWarning, match="over 1000 times"):
        assert distance(streamsor.rpca(bright + floor).low_rank, bright) < 1e-5


def empty_scenes():
    rng = np.random.default_rng(0)
    background, noise = rng.uniform(50, 210, (24, 32)), rng.standard_normal((150, 24, 32))
    quiet = np.rint(background + 0.25 * noise)
    dead = np.rint(background + 2 * noise)
    dead[:, :16] = 0
    return {
        "quiet": quiet.astype("u1"),
        "quiet, from 0 to 1": quiet / 255,
        "quiet, in the high bits": quiet.astype("u2") * 16,
        "quiet, less a dark frame": quiet - rng.random(background.shape),
        "quiet, over a flat field": quiet / rng.uniform(0.9, 1.1, background.shape),
        "quiet and flat": np.rint(90 + 0.3 * noise).astype("u1"),
        "mostly dead": dead.astype("u1"),
        "mostly saturated": np.rint(2 * background + 2 * noise).clip(0, 255).astype("u1"),
        "few photons": rng.poisson(0.3, noise.shape).astype("u2"),
        "bright cells": rng.poisson(np.where(background > 200, 3000, 20), noise.shape).astype("u2"),
        "no noise": background * np.linspace(1, 2, 150, dtype="f4")[:, None, None],
    }


@pytest.mark.parametrize("name", empty_scenes())
def test_an_empty_scene_has_an_empty_mask(name):
    assert streamsor.rpca(empty_scenes()[name]).mask.mean() < 1e-3


@pytest.mark.parametrize("levels", [(0, 1), (100, 105)])
def test_a_drawing_of_two_levels_is_not_taken_for_rounding(levels):
    truth = SCENE.truth()
    np.testing.assert_array_equal(streamsor.rpca(np.uint8(levels)[truth * 1]).mask, truth)


@pytest.mark.parametrize(
    ("frames", "options"),
    [
        (1600, {"objects": 0}),
        (2500, {"objects": 6, "seed": 2}),
        (1000, {"objects": 12, "seed": 4}),
        (1000, {"noise": 0}),
    ],
    ids=str,
)
def test_a_long_movie_keeps_the_rank_of_its_background(frames, options):
    assert streamsor.rpca(Scene(frames, 48, 64, **options)[:]).rank == 2


@pytest.mark.parametrize("noise", [0.003, 0.04])
@pytest.mark.parametrize("weak", [3, 25])
def test_weak_components_that_stand_clear_of_the_noise_are_kept(noise, weak):
    matrix = planted(500, 500, np.repeat([5000, 5], [3, weak]))
    matrix += LowRankPlusSparse((500, 500), 1).sparse()
    matrix += noise * np.random.default_rng(0).standard_normal(matrix.shape)
    assert streamsor.rpca(matrix).rank == 3 + weak


def test_many_components_that_are_strong_together_are_kept():
    matrix = LowRankPlusSparse((500, 500), 50)[:] + 100
    assert (
        streamsor.rpca(matrix + 3 * np.random.default_rng(0).standard_normal(matrix.shape)).rank
        == 51
    )
    assert streamsor.rpca(matrix, max_rank=20).rank == 20


def objects_on(background, noise, contrast):
    gaussian = np.random.default_rng(0).standard_normal(SCENE.shape)
    return background + noise * gaussian + contrast * SCENE.truth()


TEXTURE = np.random.default_rng(1).standard_normal(SCENE.shape[1:])
CONTRASTS = {
    "pressure in Pa": objects_on(101325 + 2 * TEXTURE, 0.1, 3).astype("f4"),
    "a high pedestal": np.rint(objects_on(6e4 + 2 * TEXTURE, 0.3, 5)).astype("u2"),
    "an offset of 1e8": SCENE[:] + 1e8,
    "a noisy strip": objects_on(100 + 3 * TEXTURE, np.where(np.arange(48) < 12, 5, 1), 100),
}


@pytest.mark.parametrize("name", CONTRASTS)
def test_the_mask_follows_the_contrast_and_not_the_level(name):
    result = streamsor.rpca(CONTRASTS[name])
    assert result.rank <= 3 and f_measure(result.mask, SCENE.truth()) > 0.97


@pytest.mark.parametrize("tol", [0.03, 0.01])
def test_a_loose_tolerance_keeps_the_mask_and_the_rank(tol):
    result = streamsor.rpca(SCENE[:], tol=tol)
    assert result.rank == 2 and f_measure(result.mask, SCENE.truth()) > 0.97


@pytest.mark.parametrize(("value", "dtype"), [(65535, "u2"), (1e20, "f4")])
def test_frames_from_before_a_region_died_are_not_lost(value, dtype):
    movie = SCENE[:].astype(dtype)
    movie[6:, :10, :12] = value
    result = streamsor.rpca(movie)
    assert distance(result.low_rank[:6] + result.sparse[:6], movie[:6]) < 1e-3
    assert f_measure(result.mask[:6], SCENE.truth()[:6]) > 0.9


def test_rounding_does_not_add_to_the_rank_of_a_beam_spot():
    y, x = np.ogrid[-16:16, -20:20]
    spot = np.exp(-(y**2 + x**2) / 18) * np.linspace(1, 1.5, 150)[:, None, None]
    spikes = np.random.default_rng(0).random(spot.shape) < 0.01
    result = streamsor.rpca((spot + spikes).astype("f4"))
    assert result.rank == 1 and distance(result.low_rank, spot) < 1e-4


def test_so_few_columns_hold_data_that_the_sample_meets_none():
    matrix = np.full((12, 400_000), np.nan, "f4")
    used = slice(2, 5)
    assert not np.isin(scales._positions(matrix.shape, None)[1], np.r_[used]).any()
    matrix[:, used] = np.outer(np.arange(1, 13), [1, 2, 3])
    result = streamsor.rpca(matrix)
    assert result.converged and np.isfinite(result.threshold)
    assert distance((result.low_rank + result.sparse)[:, used], matrix[:, used]) < 1e-4
