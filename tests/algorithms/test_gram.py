"""The Gram start against LAPACK, where squaring is harmless and where it is not."""

import numpy as np
import pytest
from helpers import (
    Counting,
    assert_orthonormal,
    assert_same_factors,
    decaying,
    distance,
    error,
    lapack,
    planted,
    precise,
)

import streamsor
from streamsor.engine.blocks.gram import Gram
from streamsor.engine.kernels import products
from streamsor.estimators import PCA

SHAPES = pytest.mark.parametrize("shape", [(6000, 90), (90, 6000)], ids=str)


@pytest.fixture(params=["compiled", "BLAS"])
def kernel(request, monkeypatch):
    if request.param == "BLAS":
        monkeypatch.setattr(products, "BITS", 0)


def check(matrix, k, tolerance, **options):
    result = streamsor.svd(matrix, k, **options)
    assert result.options["start"] == "gram" and result.converged
    wanted = precise(matrix)
    unit = np.abs(wanted).max()
    wanted /= unit
    if options.get("center") or options.get("scale"):
        wanted = wanted - wanted.mean(axis=0)
    if options.get("scale"):
        wanted, unit = wanted / wanted.std(axis=0, ddof=1), 1
    np.testing.assert_allclose(precise(result.s)[:, 0] / unit, lapack(wanted)[:k], rtol=tolerance)
    assert result.norm / unit == pytest.approx(np.linalg.norm(wanted), rel=float(tolerance))
    assert_orthonormal(result)
    return result


@SHAPES
@pytest.mark.parametrize("dtype", ["f4", "f8", "c8", "c16"])
@pytest.mark.parametrize("options", [{}, {"center": True}, {"scale": True}], ids=str)
def test_two_passes_give_the_factors_to_rounding(kernel, shape, dtype, options):
    matrix = (decaying(*shape, dtype, power=0.5) + 0.01).astype(dtype)
    rounding = 100 * np.finfo(dtype).eps
    result = check(matrix, 10, rounding, **options)
    assert result.passes == 2 + ("scale" in options) and result.error_kind == "exact"
    assert distance(result.U * result.s, result.transform(matrix)) < rounding


@pytest.mark.parametrize("stored", ["u1", "i2", "i4", "f2", "?"])
@SHAPES
def test_other_stored_types(kernel, shape, stored):
    values = 100 + 4000 * decaying(*shape, power=0.5)
    check(values > 100 if stored == "?" else values.clip(0, 255).astype(stored), 10, 1e-5)


@pytest.mark.parametrize("center", [False, True])
def test_the_rank_may_be_the_whole_short_side(center):
    counter = Counting(matrix := decaying(20000, 70, "f4", power=0.5))
    result = streamsor.svd(counter, 70, center=center)
    assert counter.passes == 2 and result.converged and result.options["start"] == "gram"
    wanted = matrix - center * precise(matrix).mean(axis=0)
    assert error(wanted, result) < 1e-6 * np.linalg.norm(wanted) and result.relative_error < 2e-6


@SHAPES
@pytest.mark.parametrize(
    ("dtype", "last"), [("f4", 1e-2), ("f4", 1e-4), ("f8", 1e-7), ("f8", 1e-12)]
)
def test_steep_spectra_keep_their_small_values(kernel, shape, dtype, last):
    matrix = planted(*shape, last ** (np.arange(90) / 19), dtype)
    result = check(matrix, 20, max(np.finfo(dtype).eps / last, 1e-8))
    assert result.s.dtype == dtype and result.passes <= 3


@SHAPES
@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("offset", [1e2, 1e4])
def test_a_large_offset_costs_no_accuracy(kernel, shape, center, offset):
    matrix = (1000 * decaying(*shape, power=0.5) + offset * np.linspace(1, 2, shape[1])).astype(
        "f4"
    )
    result = check(matrix, 10, 1e-5 if center else 1e-3, center=center)
    assert result.passes == 2 or not center


def test_a_mean_that_drifts_far_from_the_first_rows():
    matrix = decaying(40000, 60, "f4", power=0.5)
    matrix[:300] += np.float32(0.3)
    check(matrix, 10, 1e-5, center=True, memory="1MB")


@SHAPES
@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize(
    ("dtype", "size"), [("f4", 1e-30), ("f4", 1e30), ("f8", 1e-250), ("f8", 1e250)]
)
def test_extreme_scales(kernel, shape, center, dtype, size):
    matrix = ((decaying(*shape, power=0.5) + 0.001) * size).astype(dtype)
    assert check(matrix, 10, 100 * np.finfo(dtype).eps, center=center).passes == 2


def test_rows_of_very_different_scales_in_one_matrix(kernel):
    matrix = decaying(9000, 60, power=0.5)
    matrix[:3000] *= 1e-200
    matrix[6000:] *= 1e150
    check(matrix, 10, 1e-12, memory="1MB")


@SHAPES
def test_missing_columns_are_left_out(kernel, shape):
    matrix = decaying(*shape, "f4", power=0.5) + np.float32(0.01)
    gone = np.arange(shape[1]) % 700 == 5
    wanted = lapack(matrix[:, ~gone])[:10]
    matrix[:, gone] = np.nan
    result = streamsor.svd(matrix, 10)
    np.testing.assert_allclose(result.s, wanted, rtol=1e-5)
    assert result.passes == 2 and (np.isnan(result.Vt) == gone).all()
    matrix[77, 60] = np.inf
    with pytest.raises(streamsor.InputError, match="infinity at row 77, column 60"):
        streamsor.svd(matrix, 10)


def test_data_of_low_rank_are_told_from_rounding():
    result = streamsor.svd(planted(6000, 90, [3, 2, 1], "f4"), 5)
    assert result.converged and result.passes == 2 and result.relative_error < 1e-5
    np.testing.assert_allclose(result.s, [3, 2, 1, 0, 0], atol=2e-6)


@SHAPES
def test_flat_noise_takes_two_passes_too(shape):
    movie = 128 + 2 * np.random.default_rng(0).standard_normal(shape)
    assert check(movie.astype("u1"), 20, 1e-4).passes == 2


def test_a_target_needs_no_further_pass_even_beyond_the_first_guess():
    matrix = decaying(20000, 160, power=0.3)
    centred = lapack(matrix - matrix.mean(axis=0))
    shares = np.cumsum(centred**2) / np.sum(centred**2)
    result = streamsor.svd(matrix, explained=0.5, center=True)
    assert result.passes == 2 and result.rank == 1 + np.searchsorted(shares, 0.5)
    model = PCA(0.95).fit(matrix)
    assert (
        model.result_.passes == 2 and model.n_components_ == 1 + np.searchsorted(shares, 0.95) > 100
    )


@SHAPES
def test_neither_workers_nor_budget_change_the_answer(shape):
    matrix = decaying(*shape, power=0.5)
    wanted = streamsor.svd(matrix, 30, center=True, workers=1)
    for how in ({"workers": 3}, {"memory": "1.5MB"}):
        assert_same_factors(streamsor.svd(matrix, 30, center=True, **how), wanted, 1e-11)


@pytest.mark.parametrize("passes", [2, 3, 6])
def test_vectors_that_rounding_decides_are_not_handed_to_the_search(passes):
    noise = 1e-5 * np.random.default_rng(0).standard_normal((20000, 300)) / 140
    matrix = (planted(20000, 300, 0.7 ** np.arange(24) + 3e-4) + 10 * noise).astype("f4")
    one, two = (streamsor.svd(matrix, 40, passes=passes, tol=0, workers=n) for n in (1, 2))
    np.testing.assert_allclose(one.s, two.s, rtol=0, atol=2e-7)


def test_no_oversampling_beside_a_value_that_squaring_hides():
    for seed in range(12):
        matrix = planted(1500, 120, [1, *7e-4 * np.linspace(1, 0.9, 119)], "f4", seed)
        result = streamsor.svd(matrix, 2, oversample=0, passes=50, seed=seed)
        assert not result.converged or result.s[1] == pytest.approx(7e-4, rel=1e-3)


def test_with_few_passes_none_is_wasted_on_a_steep_spectrum(kernel):
    matrix = np.random.default_rng(0).standard_normal((5000, 100)) * 0.7 ** np.arange(100)
    matrix[7] *= 1e4
    assert check(matrix.astype("f4"), 5, 1e-4, passes=2).passes == 2


def test_a_fine_tolerance_is_met_where_one_square_swallows_the_next(kernel):
    matrix = decaying(4096, 40, "f4", power=0.5) / 100
    matrix[:, 0] = 2e-4  # its square is under half an epsilon
    matrix[::256, 0] = 1
    matrix[1::2, 0] *= -1
    matrix[256::512, 0] = -1
    check(matrix, 1, 1e-6, tol=1e-6, dtype="float32")


def test_a_small_budget_does_not_change_the_start():
    matrix = decaying(12000, 1100, "f4", power=0.5)
    small, large = (streamsor.svd(matrix, 200, memory=size) for size in ("25MB", "1GB"))
    assert small.options["start"] == large.options["start"] == "gram"
    np.testing.assert_allclose(small.s, large.s, rtol=1e-5)


@pytest.mark.parametrize("size", [1e-40, 1e40])
@pytest.mark.parametrize(("largest", "sound"), [(5, True), (1e4, False)])
def test_single_precision_finds_the_vectors_only_where_it_can(largest, sound, size, monkeypatch):
    monkeypatch.setattr("streamsor.engine.blocks.gram._LEAST_FOR_SINGLE", 1)
    rng = np.random.default_rng(0)
    values = size * np.r_[largest, np.linspace(2, 1, 219)]
    vectors = np.linalg.qr(rng.standard_normal((220, 220))).Q
    gram = Gram(squares=np.triu(vectors * values**2 @ vectors.T))
    assert (gram._in_single(10, 5e-5) is not None) == sound
    found, right = gram.spectrum(10, leeway=5e-5)
    np.testing.assert_allclose(found, values[:10], rtol=1e-8)
    np.testing.assert_allclose(np.abs(right.T @ vectors[:, :10]), np.eye(10), atol=1e-3)
