"""Robust PCA against planted parts."""

import h5py
import numpy as np
import pytest
from helpers import (
    Counting,
    assert_orthonormal,
    distance,
    f_measure,
    lapack,
    least_budget,
    planted,
    write_h5,
)

import streamsor
from streamsor.algorithms.robust import alm
from streamsor.engine.runtime import runner
from streamsor.matrices import LowRankPlusSparse, Scene


def assert_recovered(result, low_rank, sparse):
    assert result.rank == np.linalg.matrix_rank(low_rank)
    assert distance(result.low_rank, low_rank) < 1e-5
    assert distance(result.sparse, sparse) < 1e-5
    np.testing.assert_array_equal(np.asarray(result.sparse) != 0, sparse != 0)


@pytest.mark.parametrize(
    ("n", "share", "paper"), [(500, 0.05, 17), (500, 0.1, 20), (1000, 0.1, 19)]
)
@pytest.mark.parametrize("schedule", ["fused", "paper"])
def test_the_paper_s_synthetic_tables(n, share, paper, schedule):
    problem = LowRankPlusSparse((n, n), n // 20, share)
    counter = Counting(matrix := np.asarray(problem))
    result = streamsor.rpca(counter, schedule=schedule)
    assert_recovered(result, problem.low_rank(), problem.sparse())
    assert_orthonormal(result)
    assert result.converged and result.iterations <= paper + 3
    true = distance(result.low_rank + result.sparse, matrix)
    assert true < 1e-7 and result.residual == pytest.approx(true, rel=1e-3)
    np.testing.assert_array_equal(result.mask, problem.sparse() != 0)
    assert counter.passes == result.passes == 1
    each = 1 if schedule == "fused" else 5
    assert each * result.iterations < result.sweeps <= each * (result.iterations + 5)


@pytest.mark.parametrize(
    ("shape", "rank", "share", "size"),
    [
        ((900, 150), 1, 0.05, 50),
        ((150, 900), 7, 0.05, 50),
        ((400, 400), 40, 0.1, 50),
        ((400, 400), 10, 0.25, 50),
        ((400, 400), 20, 0.05, 2),
        ((400, 400), 20, 0.05, 5000),
    ],
)
def test_other_planted_problems(shape, rank, share, size):
    problem = LowRankPlusSparse(shape, rank, share, size=size)
    result = streamsor.rpca(problem, tol=1e-10)
    assert result.rank == rank
    assert distance(result.low_rank, problem.low_rank()) < 1e-5
    assert distance(result.sparse, problem.sparse()) < 1e-5


@pytest.mark.parametrize(
    "values", [np.geomspace(1, 1e-3, 20), np.repeat([1, 1e-3], [3, 25])], ids=["smooth", "steps"]
)
def test_weak_components_are_not_taken_for_the_tail(values):
    low_rank = planted(500, 500, 5000 * values)
    sparse = LowRankPlusSparse((500, 500), 1).sparse()
    result = streamsor.rpca(low_rank + sparse, tol=1e-9)
    assert result.rank == len(values) and distance(result.low_rank, low_rank) < 1e-5


def test_a_large_rank_behind_an_offset():
    problem = LowRankPlusSparse((600, 600), 60, 0.1)
    result = streamsor.rpca(problem[:] + 200)
    assert result.rank == 61 and distance(result.low_rank, problem.low_rank() + 200) < 1e-5


@pytest.mark.parametrize("noise", [1e-3, 0.1])
def test_dense_noise_does_not_add_to_the_rank(noise):
    problem = LowRankPlusSparse((500, 500), 10)
    result = streamsor.rpca(
        problem[:] + noise * np.random.default_rng(0).standard_normal((500, 500))
    )
    assert result.rank == 10 and distance(result.low_rank, problem.low_rank()) < noise / 5


@pytest.mark.parametrize("shape", [(700, 160), (160, 700)], ids=str)
def test_scratch_gives_the_same_answer_and_is_removed(shape, tmp_path):
    matrix = np.asarray(LowRankPlusSparse(shape, 4))
    wanted = streamsor.rpca(matrix, workers=1)
    memory = least_budget(streamsor.rpca, matrix)
    with streamsor.rpca(matrix, memory=memory, scratch=tmp_path) as result:
        assert not isinstance(result.sparse, np.ndarray)
        held = sum(path.stat().st_size for path in tmp_path.rglob("*") if path.is_file())
        assert held == matrix.nbytes  # one dense state
        assert abs(result.iterations - wanted.iterations) <= 1  # the first sketch is narrower
        assert distance(result.sparse, wanted.sparse) < 1e-6
        assert distance(result.low_rank, wanted.low_rank) < 1e-6
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("memory", [None, "2MB"])
def test_every_task_run_twice(monkeypatch, memory):
    problem, once = LowRankPlusSparse((600, 200), 5), runner.attempt
    matrix = np.asarray(problem)
    wanted = streamsor.rpca(matrix, memory=memory)
    monkeypatch.setattr(runner, "attempt", lambda *task: [once(*task), once(*task)][1])
    result = streamsor.rpca(matrix, memory=memory)
    assert result.iterations == wanted.iterations
    assert_recovered(result, problem.low_rank(), problem.sparse())


@pytest.mark.skipif(alm.KERNEL is None, reason="installed without a C compiler")
@pytest.mark.parametrize("stored", ["u1", "u2", "i2", "f4"])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_the_compiled_loop_equals_numpy(monkeypatch, stored, dtype):
    movie = Scene(61, 31, 37)[:].astype(stored)
    compiled = streamsor.rpca(movie, dtype=dtype)
    monkeypatch.setattr(alm, "KERNEL", None)
    plain = streamsor.rpca(movie, dtype=dtype)
    assert compiled.iterations == plain.iterations
    assert compiled.residual == pytest.approx(plain.residual, rel=1e-2)
    assert distance(compiled.low_rank, plain.low_rank) < 1e3 * np.finfo(dtype).eps


def test_a_scene_is_split_alike_in_either_range():
    scene = Scene(120, 48, 64)
    movie = np.asarray(scene)
    result, unit = streamsor.rpca(movie), streamsor.rpca(movie / np.float32(255))
    assert result.low_rank.shape == result.sparse.shape == movie.shape
    assert result.options["tol"] == 1e-5 and result.rank == unit.rank < 15
    assert f_measure(result.mask, scene.truth()) > 0.97
    assert distance(255 * unit.low_rank, result.low_rank) < 1e-3
    assert f_measure(unit.mask, result.mask) > 0.999


def test_skipping_the_tail_costs_little():
    movie = np.asarray(Scene(100, 32, 40)).astype(float)

    def objective(result):
        return lapack(result.low_rank).sum() + np.abs(movie - result.low_rank).sum() / np.sqrt(1280)

    found, convex = streamsor.rpca(movie), streamsor.rpca(movie, rank_rule="none")
    assert 2 * found.rank < convex.rank
    assert 1 <= objective(found) / objective(convex) < 1.02


def test_an_empty_scene_has_an_empty_mask():
    assert streamsor.rpca(Scene(100, 40, 40, objects=0)).mask.mean() < 1e-3


def test_a_still_scene_does_not_mark_all_of_new_frames():
    still = np.repeat(Scene(1, 20, 20, objects=0)[:], 30, axis=0)
    assert not streamsor.rpca(still).split(still + 1).mask.any()


def test_colour_with_time_in_the_middle():
    scene = Scene(80, 32, 40)
    movie = np.moveaxis(np.asarray(scene)[..., None] * np.float32([1, 0.8, 0.5]), 0, 2)
    result = streamsor.rpca(movie, frame_axis=2)
    assert distance(result.low_rank + result.sparse, movie) < 1e-5
    assert f_measure(result.mask, np.moveaxis(scene.truth(), 0, 2)) > 0.95


def test_new_frames_are_split_against_a_saved_result(tmp_path):
    scene = Scene(260, 40, 48)
    streamsor.rpca(scene[:200], output=tmp_path / "fit.h5", parts=[])
    fitted = streamsor.load(tmp_path / "fit.h5")
    with pytest.raises(streamsor.InputError, match="saved without 'sparse'"):
        _ = fitted.sparse
    counter = Counting(scene[200:])
    new = fitted.split(counter, output=tmp_path / "new.zarr", memory="1MB")
    assert counter.passes == 1
    assert f_measure(np.asarray(new.mask), scene.truth(slice(200, 260))) > 0.97
    assert distance(new.low_rank + new.sparse, scene[200:]) < 1e-5
    np.testing.assert_array_equal(streamsor.load(tmp_path / "new.zarr").mask, new.mask)


def test_new_rows_of_a_planted_problem():
    problem = LowRankPlusSparse((500, 300), 6)
    new = streamsor.rpca(problem[:400]).split(problem[400:])
    assert distance(new.low_rank, problem.low_rank()[400:]) < 1e-5


def test_the_paper_s_rank_rule():
    movie = np.asarray(Scene(60, 32, 40))
    values = lapack(movie)
    result = streamsor.rpca(movie, rank_rule="paper", schedule="paper")
    assert result.rank == np.ceil((values.sum() / np.linalg.norm(values)) ** 2) and not result.notes
    assert "estimate" in streamsor.rpca(Scene(600, 24, 32), rank_rule="paper").notes[0]


def test_settings_are_obeyed(tmp_path):
    matrix = np.asarray(LowRankPlusSparse((200, 200), 6))
    usual = streamsor.rpca(matrix)
    assert streamsor.rpca(matrix, max_rank=2).rank == 2
    assert streamsor.rpca(matrix, tol=1e-3).iterations < usual.iterations
    assert streamsor.rpca(matrix, rho=1.1).iterations > usual.iterations
    assert streamsor.rpca(matrix, mu=1e-6).iterations > usual.iterations
    assert streamsor.rpca(matrix, lam=1e-3).rank == 0
    assert streamsor.rpca(matrix.astype("f4"), tol=1e-8).s.dtype == np.float64
    path = write_h5(tmp_path / "in.h5", matrix)
    streamsor.rpca(path, threshold=60, parts=["mask"], output=tmp_path / "out.h5")
    with h5py.File(tmp_path / "out.h5") as file:
        assert set(file) == {"U", "s", "Vt", "mask"} and not file["mask"][:].any()


def test_not_converging_is_reported():
    matrix = np.asarray(LowRankPlusSparse((100, 100), 3))
    with pytest.warns(streamsor.ConvergenceWarning, match="3 iterations"):
        assert not streamsor.rpca(matrix, max_iter=3).converged
    with pytest.warns(streamsor.ConvergenceWarning, match="did not converge"):
        assert not streamsor.rpca(matrix, tol=1e-10, dtype="float32", max_iter=60).converged


def test_a_budget_that_holds_the_rank_down_is_reported():
    matrix = np.asarray(LowRankPlusSparse((500, 500), 45))
    with pytest.warns(streamsor.ConvergenceWarning, match="memory budget"):
        assert not streamsor.rpca(matrix, memory=least_budget(streamsor.rpca, matrix)).converged


@pytest.mark.parametrize("suffix", [".h5", ".zarr"])
def test_zeros(tmp_path, suffix):
    streamsor.rpca(np.zeros((20, 4, 5), "u1"), output=tmp_path / f"zero{suffix}")
    result = streamsor.load(tmp_path / f"zero{suffix}")
    assert result.rank == 0 and result.converged
    assert not (result.low_rank.any() or result.sparse.any() or result.mask.any())
    assert result.split(np.ones((3, 4, 5))).sparse.all()


@pytest.mark.parametrize("scale", [1e20, 1e-20])
def test_extreme_scales(scale):
    problem = LowRankPlusSparse((200, 200), 4)
    result = streamsor.rpca((np.asarray(problem) * scale).astype("f4"))
    assert result.rank == 4 and distance(result.low_rank / scale, problem.low_rank()) < 1e-3


def test_complex_is_refused():
    with pytest.raises(streamsor.InputError, match="real values"):
        streamsor.rpca(np.ones((4, 4), complex))
