"""Robust PCA with `missing="fit"`, against planted parts."""

import numpy as np
import pytest
from helpers import Counting, distance, interrupted, least_budget, write_h5

import streamsor
from streamsor.algorithms.robust import alm
from streamsor.matrices import LowRankPlusSparse, Scene

pytestmark = pytest.mark.filterwarnings("error::streamsor.InputWarning")


def problem(shape=(300, 200), rank=5, share=0.3, dtype="f8"):
    planted = LowRankPlusSparse(shape, rank, 0.05)
    gaps = np.random.default_rng(5).random(shape) < share
    return np.where(gaps, np.nan, planted[:]).astype(dtype), planted.low_rank(), planted.sparse()


def split(data, **options):
    return streamsor.rpca(data, missing="fit", **options)


@pytest.mark.parametrize("schedule", ["fused", "paper"])
@pytest.mark.parametrize("shape", [(500, 400), (200, 1500)], ids=str)
@pytest.mark.parametrize("share", [0.3, 0.5])
def test_the_planted_parts_are_recovered(share, shape, schedule):
    data, low_rank, sparse = problem(shape, 10 if share < 0.5 else 3, share)
    result, gaps = split(counted := Counting(data), schedule=schedule), np.isnan(data)
    assert result.converged and counted.passes == 1
    assert distance(result.low_rank, low_rank) < 1e-5
    np.testing.assert_array_equal(np.isnan(result.sparse), gaps)
    np.testing.assert_array_equal(result.mask, (sparse != 0) & ~gaps)
    assert result.missing_share == pytest.approx(gaps.mean())


@pytest.mark.parametrize("dtype", ["f8", "i2"])
def test_with_no_gaps_it_is_the_ordinary_split(dtype):
    data = (10 * problem(share=0)[0]).astype(dtype)
    if dtype == "f8":
        data[4], data[:, 9] = np.nan, np.nan
    A = streamsor.open(data).select(columns=np.arange(200) != 30)
    result, ordinary = split(A), streamsor.rpca(A)
    assert (result.iterations, result.notes) == (ordinary.iterations, ordinary.notes)
    for name in ("low_rank", "sparse"):
        np.testing.assert_allclose(getattr(result, name), getattr(ordinary, name), atol=0.01)


@pytest.mark.usefixtures("either_side")
def test_empty_rows_and_columns_stay_nan_and_wild_values_do_no_harm():
    data, low_rank, _ = problem()
    data[4], data[:, 9], data[7, :3] = np.nan, np.nan, 1e20
    data[:, 20:40] = np.where(np.isnan(data[:, 20:40]), np.nan, 2.0**32)
    found, empty = split(data).low_rank, np.zeros(data.shape, bool)
    empty[4] = empty[:, 9] = True
    np.testing.assert_array_equal(np.isnan(found), empty)
    np.testing.assert_allclose(found[5:, 20:40], 2.0**32)
    assert distance(found[5:, 40:], low_rank[5:, 40:]) < 1e-5


def test_every_way_to_run_it_agrees(client, tmp_path, monkeypatch):
    data, low_rank, _ = problem()
    path, kept = write_h5(tmp_path / "in.h5", data), tmp_path / "kept"
    interrupted(monkeypatch, 9, split, path, checkpoint=kept)
    ways = ({"checkpoint": kept}, {"client": client}, {"memory": least_budget(split, path)})
    results = [split(path, **options) for options in ways]
    assert results[0].resumed_iterations
    monkeypatch.setattr(alm, "KERNEL", None)
    for result in (*results, split(path)):
        assert distance(result.low_rank, low_rank) < 1e-5
        np.testing.assert_array_equal(np.isnan(result.sparse), np.isnan(data))


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_new_frames_may_have_gaps_too(cli, tmp_path, dtype):
    data, low_rank, sparse = problem((400, 300), dtype=dtype)
    np.save(tmp_path / "in.npy", data[:350])
    cli("rpca", tmp_path / "in.npy", "--missing", "fit", "-o", tmp_path / "out.nc")
    cli("plot", tmp_path / "out.nc", "-o", tmp_path / "out.png")
    new = data[350:].copy()
    new[0], new[1, :120] = np.nan, np.nan
    result = streamsor.load(tmp_path / "out.nc").split(new)
    assert result.missing_rows == 1 and np.isnan(result.low_rank[0]).all()
    assert distance(result.low_rank[1:], low_rank[351:]) < 1e-3
    np.testing.assert_array_equal(np.isnan(result.sparse), np.isnan(new))
    np.testing.assert_array_equal(result.mask, (sparse[350:] != 0) & ~np.isnan(new))


def test_a_noisy_film_with_lost_blocks_keeps_its_rank_and_its_mask():
    scene = Scene(150, 48, 64)
    lost = np.kron(np.random.default_rng(0).random((150, 6, 8)) < 0.3, np.ones((8, 8), bool))
    result, whole = split(np.where(lost, np.nan, scene[:].astype("f4"))), streamsor.rpca(scene)
    assert result.rank == whole.rank and distance(result.low_rank, whole.low_rank) < 0.01
    assert np.mean(result.mask != (scene.truth() & ~lost)) < 1e-3


def test_rows_that_are_too_thin_for_the_objective_are_named():
    data, low_rank, _ = problem()
    data[:3, 20:] = np.nan
    with pytest.warns(streamsor.InputWarning, match="values of 3 rows are so few"):
        result = split(data)
    assert distance(result.low_rank[:3], low_rank[:3]) > 0.1
    with pytest.warns(streamsor.InputWarning, match="values of 2 rows are so few"):
        new = result.split(data[1:9])
    with pytest.warns(streamsor.InputWarning, match="values of 2 rows are so few"):
        new.split(data[1:9])


def test_gaps_in_a_large_block_are_named():
    data = problem(share=0)[0]
    data[:160, :110] = np.nan
    with pytest.warns(streamsor.InputWarning, match="large blocks"):
        split(data, max_rank=5)


def test_the_paper_s_rank_rule_is_refused():
    with pytest.raises(streamsor.InputError, match="needs all the entries"):
        split(problem()[0], rank_rule="paper")
