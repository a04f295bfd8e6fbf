"""Accuracy per pass, stopping, the reported error, and ranks from targets."""

import dask.array as da
import numpy as np
import pytest
from accuracy import SPECTRA, convergence_trials
from helpers import (
    Counting,
    assert_orthonormal,
    assert_same_factors,
    decaying,
    error,
    excess,
    lapack,
    planted,
    precise,
)

import streamsor
from streamsor.engine.kernels.linalg import norm


def test_one_pass_over_a_single_chunk_is_single_pass_sor():
    matrix = Counting(decaying(300, 200), chunks=(300, 200))
    assert_same_factors(
        streamsor.svd(matrix, 8, passes=1), streamsor.svd(matrix, 8, method="sor"), 1e-10
    )


def test_four_passes_beat_dask_s_four_a_thousandfold():
    matrix = decaying(2000, 1000, power=0.5)
    optimum = np.linalg.norm(np.arange(21.0, 1001) ** -0.5)
    ratios = []
    for seed in range(3):
        u, s, vt = da.compute(
            *da.linalg.svd_compressed(
                da.from_array(matrix, (1000, 1000)), 20, n_power_iter=1, iterator="QR", seed=seed
            )
        )
        theirs = np.linalg.norm(matrix - (u * s) @ vt) / optimum - 1
        ours = error(matrix, streamsor.svd(matrix, 20, passes=4, tol=0, seed=seed)) / optimum - 1
        ratios.append(theirs / ours)
    assert min(ratios) > 1000


HARD = {
    "steep float32": planted(600, 300, 1e-5 ** (np.arange(60) / 19), "f4"),
    "steep float64": planted(600, 300, 1e-12 ** (np.arange(60) / 19)),
    "rank below k": planted(300, 200, np.linspace(1, 0.5, 7), "f4"),
    "rank just past l": planted(300, 200, np.linspace(1, 0.5, 35)),
    "repeated": planted(300, 200, np.repeat([1.0, 0.5, 0.1], [15, 50, 100]), "f4"),
    "fills the columns": decaying(400, 70, "f4", power=0.3),
    "fills the rows": decaying(70, 400, "c8", power=0.3),
}


@pytest.mark.parametrize("matrix", HARD.values(), ids=HARD)
@pytest.mark.parametrize("center", [False, True])
def test_more_passes_never_hurt(matrix, center):
    wanted = precise(matrix) - center * precise(matrix).mean(axis=0)
    rounding = 8 * np.finfo(matrix.dtype).eps * np.linalg.norm(wanted)
    best = np.inf
    for passes in (1, 2, 3, 4, 6, 10, 20):
        result = streamsor.svd(matrix, 20, passes=passes, tol=0, center=center)
        assert_orthonormal(result)
        found = error(wanted, result)
        assert found < best + rounding
        best = min(best, found)
    assert best < np.linalg.norm(lapack(wanted)[20:]) + rounding


def test_stops_when_the_short_side_is_filled():
    result = streamsor.svd(decaying(120, 70, power=0.3), 20, passes=20, tol=0)
    assert result.passes == 1 + 3 and result.converged  # the learning pass multiplies none of V


def test_exactly_low_rank_takes_one_pass():
    result = streamsor.svd(planted(500, 300, [3, 2, 1], "f4"), 5)
    assert result.passes == 1 and result.converged and result.error_kind == "below_rounding"


def test_restarts_keep_converging():
    matrix = np.random.default_rng(0).standard_normal((900, 700))
    results = [streamsor.svd(matrix, 3, oversample=2, passes=p, tol=0) for p in (16, 17, 40)]
    errors = [excess(matrix, result) for result in results]
    assert errors == sorted(errors, reverse=True) and errors[-1] < 1e-6
    assert_orthonormal(results[-1])


def test_converged_runs_are_within_their_tolerance():
    trials = list(convergence_trials(seeds=3, tolerances=(1e-2, 1e-3, 1e-5), shape=(500, 400)))
    claimed = [trial for trial in trials if trial.converged]
    assert len(claimed) > 0.95 * len(trials) > 8 * len(SPECTRA)
    assert np.mean([trial.worst <= trial.tol for trial in claimed]) >= 0.99


def test_not_converging_is_reported():
    matrix = np.random.default_rng(0).standard_normal((400, 300))
    with pytest.warns(streamsor.ConvergenceWarning, match="more passes"):
        assert streamsor.svd(matrix, 10, passes=2, tol=1e-6).converged is False
    assert streamsor.svd(matrix, 10, passes=2).converged is False  # asked for, so no warning
    with pytest.warns(streamsor.ConvergenceWarning, match="float64"):
        assert not streamsor.svd(matrix, 10, tol=1e-10, dtype="f4").converged


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize(
    "options",
    [{}, {"passes": 1}, {"center": True}, {"core": "approx"}, {"method": "tsr", "core": "exact"}],
    ids=str,
)
def test_reported_error_is_what_it_claims(dtype, options):
    kinds = set()
    for level in np.geomspace(1e-10, 1, 21):
        noise = level * np.random.default_rng(1).standard_normal((1500, 150)) / 500
        matrix = (planted(1500, 150, [1, 0.5, 0.2]) + noise).astype(dtype)
        result = streamsor.svd(matrix, 3, memory="900KB", **options)
        wanted = precise(matrix) - ("center" in options) * precise(matrix).mean(axis=0)
        true = error(wanted, result) / np.linalg.norm(wanted)
        kinds.add(result.error_kind)
        if result.error_kind == "below_rounding":
            assert true < 1.5 * result.relative_error < 30 * np.finfo(dtype).eps ** 0.5
        else:
            assert result.relative_error == pytest.approx(
                true, rel=0.01 if result.error_kind == "exact" else 0.3
            )
    assert {"exact", "below_rounding"} <= kinds


@pytest.mark.parametrize("second_sketch", [None, 60])
def test_single_pass_tsr_estimates_its_error(second_sketch):
    matrix = decaying(400, 300)
    result = streamsor.svd(matrix, 10, method="tsr", second_sketch=second_sketch)
    assert result.error_kind == "estimate"
    assert result.relative_error == pytest.approx(
        error(matrix, result) / np.linalg.norm(matrix), rel=0.4
    )


@pytest.mark.parametrize("shape", [(600, 300), (50, 50000)], ids=str)
@pytest.mark.parametrize(("dtype", "power"), [("f4", 0.5), ("f4", 4), ("c16", 1)])
def test_measured_error(shape, dtype, power):
    matrix = decaying(*shape, dtype, power=power)
    result = streamsor.svd(matrix, 10, center=True)
    counter = Counting(matrix, (1, 1))
    measured = result.measure_error(counter)
    residual = precise(matrix) - result.mean - (precise(result.U) * result.s) @ result.Vt
    assert counter.passes == 1
    assert measured.frobenius == pytest.approx(np.linalg.norm(residual), rel=1e-6)
    assert 0.97 < measured.spectral / lapack(residual)[0] < 1 + 1e-6


@pytest.mark.parametrize("share", [0.5, 0.9, 0.99])
def test_rank_from_explained_variance(share):
    matrix = decaying(600, 400, "f4")
    values = lapack(matrix - matrix.mean(axis=0)) ** 2
    result = streamsor.svd(matrix, explained=share, center=True)
    assert result.rank == np.argmax(np.cumsum(values) / values.sum() >= share) + 1
    assert result.converged and result.explained_variance_ratio.sum() >= share


@pytest.mark.parametrize("target", [0.1, 1e-3, 1e-10])
def test_rank_from_an_error(target):
    values = 0.45 ** np.arange(50)
    matrix = planted(400, 300, values)
    tails = np.sqrt(np.cumsum(values[::-1] ** 2)[::-1]) / np.linalg.norm(values)
    result = streamsor.svd(matrix, error=target)
    assert result.rank == np.argmax(tails <= target)
    assert error(matrix, result) <= target * np.linalg.norm(values)


def test_a_target_beyond_the_cap_is_reported():
    with pytest.warns(streamsor.ConvergenceWarning, match="max_rank"):
        result = streamsor.svd(decaying(200, 100, power=0.2), explained=0.99, max_rank=5)
    assert result.rank == 5 and not result.converged


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"k": 0}, "k must be"),
        ({"k": 2.5}, "k must be"),
        ({"k": 11}, "only 10 singular values"),
        ({}, "exactly one of"),
        ({"k": 2, "explained": 0.9}, "exactly one of"),
        ({"explained": 95}, "below 1"),
        ({"k": 2, "max_rank": 5}, "max_rank"),
        ({"k": 2, "method": "qr"}, "one of krylov"),
        ({"k": 2, "method": "krylov", "power_iters": 1}, "does not fit"),
        ({"k": 2, "method": "krylov", "schedule": "paper"}, "does not fit"),
        ({"k": 2, "method": "rsvd", "core": "approx"}, "does not fit"),
        ({"k": 2, "method": "sor", "tol": 0.1}, "does not fit"),
        ({"k": 2, "method": "sor", "second_sketch": 50}, "does not fit"),
        ({"k": 2, "method": "tsr", "second_sketch": 3}, "at least 16"),
        ({"k": 2, "method": "sor", "power_iters": 2, "passes": 2}, "need 3 passes"),
        ({"k": 2, "tol": float("nan")}, "tol must be"),
        ({"k": 2, "passes": 0}, "passes must be"),
        ({"k": 2, "dtype": "int8"}, "dtype must be"),
        ({"k": 2, "memory": "lots"}, "such as 400MB"),
        ({"k": 2, "workers": 0}, "workers must be"),
        ({"k": 2, "frame_axis": 2}, "has 2 axes"),
        ({"k": 2, "dataset": "x"}, "inside a file"),
    ],
    ids=str,
)
def test_bad_options_are_refused_before_any_read(options, message):
    counter = Counting(np.ones((20, 10)))
    with pytest.raises(streamsor.InputError, match=message):
        streamsor.svd(counter, **options)
    assert counter.passes == 0


@pytest.mark.parametrize("shape", [(1000, 1), (1, 1000), (100_000, 1), (100_000, 3)], ids=str)
def test_a_long_sum_of_equal_terms_is_not_taken_for_an_error(shape):
    matrix = (1e6 + np.random.default_rng(0).standard_normal(shape)).astype("f4")
    result = streamsor.svd(matrix, 1)
    assert result.error_kind == "below_rounding"
    assert error(matrix, result) / np.linalg.norm(precise(matrix)) < result.relative_error < 1e-4


def test_the_norm_of_tiny_complex_numbers():
    assert norm(np.full((2, 2), 3e-310 + 4e-310j)) == pytest.approx(1e-309, rel=1e-9, abs=0)
