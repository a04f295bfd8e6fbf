"""What the working precision cannot resolve is never called converged."""

import numpy as np
import pytest
from helpers import (
    Counting,
    assert_orthonormal,
    assert_same_factors,
    error,
    interrupted,
    lapack,
    least_budget,
    planted,
    precise,
)

import streamsor
from streamsor.engine.kernels import products


def beside_something_huge(kind, shape=(1500, 70), size=1e9):
    rng = np.random.default_rng(3)
    matrix = rng.standard_normal(shape) / np.arange(1, shape[1] + 1) ** 0.3
    if kind == "column":
        matrix[:, 11] = size * rng.random(shape[0])
    elif kind == "row":
        matrix[17] *= 10 * size
    elif kind == "entry":
        matrix[17, 11] = 10 * size
    elif kind == "rare flags":
        matrix = (rng.random(shape) < 0.001) * 1.0
        matrix[:, 11] = size * rng.random(shape[0])
    elif kind == "offset":
        matrix += 3e5
    elif kind == "counts":
        return (60000 + (rng.random(shape) < 2e-4)).astype("u2")
    return matrix.astype("f4")


KINDS = ["column", "row", "entry", "rare flags", "offset", "counts"]


def true_values(matrix, k, center=False):
    return lapack(precise(matrix) - center * precise(matrix).mean(axis=0))[:k]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("shape", [(1500, 70), (48, 45000)], ids=["rows", "columns"])
def test_single_precision_gives_way_to_double(kind, center, shape):
    counter = Counting(matrix := beside_something_huge(kind, shape), (1, 1))
    result = streamsor.svd(counter, 4, center=center)
    assert result.converged and result.passes == counter.passes
    assert result.options["dtype"] == result.s.dtype.name
    np.testing.assert_allclose(result.s, true_values(matrix, 4, center), rtol=1e-3)
    assert_orthonormal(result)


@pytest.mark.parametrize("kind", KINDS)
def test_a_precision_that_was_asked_for_is_kept_with_a_warning(kind):
    with pytest.warns(streamsor.ConvergenceWarning, match="float32 cannot resolve.*float64"):
        result = streamsor.svd(beside_something_huge(kind), 4, dtype="float32")
    assert result.converged is False and result.s.dtype == np.float32


def test_double_precision_has_its_limit_too():
    matrix = beside_something_huge("column", size=1e18).astype(float)
    with pytest.warns(streamsor.ConvergenceWarning, match="float64 cannot resolve.*--scale"):
        assert not streamsor.svd(matrix, 4, center=True).converged
    assert streamsor.svd(matrix, 4, scale=True).converged


def test_double_precision_keeps_to_the_passes_and_the_budget():
    matrix = beside_something_huge("column", (300, 2000))
    for options in ({"passes": 1}, {"passes": 1, "tol": 0}):
        result = streamsor.svd(matrix, 4, **options)
        assert result.passes == 1 and result.converged is False
    with pytest.warns(streamsor.ConvergenceWarning, match="more memory"):
        assert not streamsor.svd(matrix, 4, memory=least_budget(streamsor.svd, matrix, 4)).converged


def test_a_fine_tolerance_selects_double_precision():
    matrix = planted(400, 300, np.arange(1.0, 301) ** -1, "f4")
    np.testing.assert_allclose(
        streamsor.svd(matrix, 5, tol=1e-10).s, lapack(matrix)[:5], rtol=1e-10
    )


@pytest.mark.parametrize("options", [{"center": True}, {"scale": True, "tol": 1e-8}], ids=str)
def test_missing_columns_and_a_checkpoint_across_the_change(tmp_path, monkeypatch, options):
    matrix = beside_something_huge("column")
    matrix[:, 3] = np.nan
    how = {"checkpoint": tmp_path, **options}
    interrupted(monkeypatch, 3, streamsor.svd, matrix, 4, **how)
    resumed, wanted = streamsor.svd(matrix, 4, **how), streamsor.svd(matrix, 4, **options)
    assert resumed.resumed_passes == 3 and len(resumed.notes) == 1
    assert_same_factors(resumed, wanted, 1e-7)
    used = np.delete(precise(matrix), 3, axis=1)
    used /= used.std(axis=0, ddof=1) if "scale" in options else 1
    np.testing.assert_allclose(resumed.s, true_values(used, 4, center=True), rtol=1e-3)


@pytest.mark.parametrize("dtype", ["f4", "c8", "f8", "u1"])
@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("uneven", [False, True])
def test_truly_low_rank_stops_early(dtype, center, uneven):
    rng = np.random.default_rng(0)
    left, right = rng.integers(0, 5, (900, 3)), rng.integers(0, 5, (3, 400))
    matrix = (left @ right).astype(dtype) if dtype == "u1" else planted(900, 400, [5, 4, 3], dtype)
    if uneven:
        matrix *= rng.choice([0, 1, 4], 400).astype(dtype)
    result = streamsor.svd(matrix, 8, center=center)
    assert result.converged and result.passes == 1
    np.testing.assert_allclose(result.s[:3], true_values(matrix, 3, center), rtol=1e-5)


def test_large_integers_of_low_rank_are_checked_in_double_precision():
    rng = np.random.default_rng(0)
    matrix = (rng.integers(0, 99, (900, 3)) @ rng.integers(0, 99, (3, 400))).astype("u2")
    result = streamsor.svd(matrix, 8)
    assert result.converged and result.passes == 2 and result.s[3] < 1e-6


def test_centring_s_own_zero_needs_no_further_pass():
    frames = np.random.default_rng(0).integers(0, 256, (12, 500), "u1")
    result = streamsor.svd(frames, 12, center=True)
    assert result.converged and result.passes == 1 and result.s.dtype == np.float32


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_target_is_met_where_one_value_repeats(center, dtype):
    categories = np.eye(300, dtype=dtype)[np.arange(1200) % 300]
    result = streamsor.svd(categories, explained=0.249, center=center)
    assert result.rank == 75 and result.converged
    with pytest.warns(streamsor.ConvergenceWarning, match="not reached"):
        assert not streamsor.svd(categories, explained=0.9, center=center).converged


def test_a_flat_tail_below_the_rounding_of_the_norms_is_not_forgotten():
    values = np.r_[1.0, np.full(250, 1e-9)]
    matrix, target = planted(500, 300, values), 1e-9
    with pytest.warns(streamsor.ConvergenceWarning):
        assert not streamsor.svd(matrix, error=target).converged


@pytest.mark.parametrize("target", [1e-3, 1e-4, 1e-5])
def test_an_error_target_near_single_precision_s_rounding(target):
    values = np.arange(1.0, 301) ** -3.5
    matrix = planted(600, 300, values, "f4")
    result = streamsor.svd(matrix, error=target)
    assert result.converged and error(matrix, result) <= target * np.linalg.norm(values)


@pytest.mark.parametrize("kind", ["repeating", "drifting"])
@pytest.mark.parametrize("compiled", [True, False])
def test_error_labels_on_millions_of_rows(monkeypatch, kind, compiled):
    if not compiled:
        monkeypatch.setattr(products, "BITS", 0)
    rng, rows = np.random.default_rng(0), 2_000_000
    course = (
        np.tile(rng.standard_normal(10), rows // 10) if kind == "repeating" else np.arange(rows)
    )
    signal = np.outer((course - course.mean()) / course.std(), [0.8, -0.5, 0.3]).astype("f4")
    noise, kinds = rng.standard_normal(signal.shape, "f4"), set()
    for level in (0.003, 0.008, 0.02, 0.04):
        matrix = signal + np.float32(level) * noise
        result = streamsor.svd(matrix, 1, center=True, workers=1)
        centred = precise(matrix) - result.mean
        true = error(centred, result) / np.linalg.norm(centred)
        kinds.add(result.error_kind)
        if result.error_kind == "below_rounding":
            assert true < result.relative_error
        else:
            allowed = 0.01 if result.error_kind == "exact" else 0.3
            assert result.relative_error == pytest.approx(true, rel=allowed)
    assert "exact" in kinds


def test_a_long_sum_of_like_terms_keeps_its_digits(monkeypatch):
    monkeypatch.setattr(products, "BITS", 0)
    tall = np.tile(np.random.default_rng(0).random((10, 3), "f4"), (6007, 1))
    found = products.multiply(tall.T, tall.copy(), np.ones((3, 3), "f4"), add=True)
    np.testing.assert_allclose(found, precise(tall).T @ precise(tall) + 1, rtol=1e-6)


@pytest.mark.parametrize("method", ["sor", "tsr"])
def test_an_exact_error_is_within_a_percent_with_few_vectors_on_rows_that_repeat(method):
    options = {"method": method, "power_iters": 1, "oversample": 3, "workers": 1}
    for seed in range(15):
        matrix = np.full((1000, 300), 100, "f4")
        noise = np.random.default_rng(seed).standard_normal((100, 300))
        matrix[-100:] += (100 * noise * np.arange(1, 301) ** -0.7).astype("i2")
        result = streamsor.svd(matrix, 5, schedule="paper", **options)
        true = error(matrix, result) / np.linalg.norm(precise(matrix))
        assert result.error_kind != "exact" or result.relative_error == pytest.approx(
            true, rel=0.01
        )


@pytest.mark.parametrize("shape", [(300, 20), (20, 45000)], ids=str)
def test_a_column_whose_variance_underflows_is_not_taken_for_a_constant(shape):
    matrix = np.random.default_rng(0).standard_normal(shape)
    wanted = lapack((matrix - matrix.mean(axis=0)) / matrix.std(axis=0, ddof=1))[:2]
    matrix[:, 7] *= 1e-150
    with_constant = np.column_stack([matrix, np.full(len(matrix), 1e-200)])
    np.testing.assert_allclose(streamsor.svd(with_constant, 2, scale=True).s, wanted, rtol=1e-3)
    matrix[:, 7] *= 1e-20
    with pytest.raises(streamsor.InputError, match=r"column 7 .* too small to scale"):
        streamsor.svd(matrix, 2, scale=True)


def test_long_sums_in_single_precision_do_not_claim_its_last_digits():
    matrix = (np.random.default_rng(0).standard_normal((20000, 40)) / 500).astype("f4")
    matrix[::5000, :3] += np.float32([[1, 0, 0], [0, 1, 0], [0, 0, 1], [0, 0, 0]])
    result = streamsor.svd(matrix, 5, tol=1e-6)
    assert result.converged and result.s.dtype == "f8"
    np.testing.assert_allclose(result.s, lapack(matrix)[:5], rtol=1e-6)
    with pytest.warns(streamsor.ConvergenceWarning):
        assert not streamsor.svd(matrix, 5, tol=1e-6, dtype="float32").converged
