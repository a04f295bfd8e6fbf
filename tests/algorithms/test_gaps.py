"""`missing="fit"` against planted factors, and against LAPACK as the gaps vanish."""

import warnings

import numpy as np
import pytest
from gappy import gappy, rms
from helpers import (
    Counting,
    assert_orthonormal,
    assert_same_factors,
    decaying,
    distance,
    lapack,
    product,
    read_all,
    samples,
)

import streamsor
from streamsor.engine.gaps.holes import donors, holes_like

pytestmark = pytest.mark.filterwarnings("error::streamsor.InputWarning")


def fit(data, k=None, **options):
    return streamsor.svd(data, k, **{"center": True, "missing": "fit", **options})


@pytest.mark.usefixtures("either_side")
@pytest.mark.parametrize("k", [10, None])
@pytest.mark.parametrize("share", [0.2, 0.5, 0.8])
def test_the_gaps_reach_the_limit_of_the_noise_in_twelve_sweeps(share, k):
    case = gappy((3000, 300), 10, share, noise=0.3, dtype="f4")
    result = fit(counted := Counting(case.data), k)
    assert result.rank == 10 and result.converged
    assert counted.passes == result.passes == result.sweeps <= 12
    assert case.error(result.reconstruct()) < 1.01 * case.limit
    assert result.missing_share == pytest.approx(case.gaps.mean())
    assert_orthonormal(result)


@pytest.mark.parametrize("noise", [1, 0.1, 0.01])
def test_twelve_passes_are_enough_at_any_noise_if_that_is_all_there_are(noise):
    case = gappy((3000, 300), 10, 0.8, noise=noise)
    result = fit(case.data, passes=12)
    assert result.rank == 10 and result.sweeps <= 12
    assert case.error(result.reconstruct()) < 1.01 * case.limit


@pytest.mark.usefixtures("either_side")
@pytest.mark.parametrize(("dtype", "error"), [("f4", 5e-5), ("f8", 1e-7)])
@pytest.mark.parametrize("k", [4, 7, None])
def test_data_without_noise_are_completed(k, dtype, error):
    case = gappy(rank=4, share=0.5, noise=0, dtype=dtype)
    result = fit(case.data, k)
    assert result.converged and result.rank == (k or 4) and result.s.dtype == dtype
    assert case.error(result.reconstruct()) < error and result.relative_error < error
    np.testing.assert_allclose(result.mean, case.truth.mean(axis=0), atol=error)
    assert_orthonormal(result)


@pytest.mark.parametrize("options", [{}, {"center": False}, {"scale": True}], ids=str)
@pytest.mark.parametrize("shape", [(900, 40), (300, 500)], ids=str)
def test_with_no_gaps_it_is_the_ordinary_answer(shape, options):
    data = decaying(*shape) + 0.01
    data[7], data[:, 3] = np.nan, np.nan
    result, ordinary = fit(data, 5, **options), fit(data, 5, **options, missing=None)
    assert_same_factors(result, ordinary, 1e-10)
    assert (result.missing_share, result.missing_rows, result.notes) == (0, 1, ordinary.notes)
    assert result.relative_error == pytest.approx(ordinary.relative_error)
    assert result.passes == ordinary.passes + 1
    np.testing.assert_allclose(result.transform(data), ordinary.transform(data), atol=1e-10)


@pytest.mark.parametrize("dtype", ["f8", "i2"])
def test_with_no_gaps_and_no_rank(dtype):
    data = (100 * gappy(rank=6, share=0).data).astype(dtype)
    result = fit(data)
    np.testing.assert_allclose(result.s, lapack(data - data.mean(axis=0))[:6], rtol=1e-3)
    assert result.held_out_error == pytest.approx(10, rel=0.1)


@pytest.mark.usefixtures("either_side")
@pytest.mark.parametrize("center", [True, False])
def test_one_gap_hardly_moves_the_values_even_beside_loud_noise(center):
    data = decaying(600, 200, power=0.3) + 0.001
    wanted = lapack(data - center * data.mean(axis=0))[:8]
    data[5, 5] = np.nan
    np.testing.assert_allclose(fit(data, 8, center=center).s, wanted, rtol=1e-3)


@pytest.mark.usefixtures("either_side")
@pytest.mark.parametrize("noise", [1, 1e-4])
@pytest.mark.parametrize("options", [{}, {"center": False}, {"scale": True}], ids=str)
def test_what_the_error_and_the_shares_are_relative_to(options, noise):
    case = gappy(noise=noise, dtype="f4")
    weights = np.linspace(0.5, 2, 90)
    result = fit(case.data, 3 + ("center" in options), weights=weights, **options)
    data = case.data.astype(float)
    gain = weights / (np.nanstd(data, axis=0, ddof=1) if "scale" in options else 1)
    about = (data - (0 if "center" in options else np.nanmean(data, axis=0))) * gain
    left = np.nan_to_num((data - result.reconstruct()) * gain)
    assert result.observed_norm == pytest.approx(np.sqrt(np.nansum(about**2)))
    wanted = np.linalg.norm(left) / result.observed_norm
    assert result.relative_error == pytest.approx(wanted, rel=0.01)
    measured = result.measure_error(case.data)
    assert measured.relative_error == pytest.approx(wanted, rel=0.01)
    assert 0.5 < measured.spectral / lapack(left)[0] < 1.01
    complete = np.where(case.gaps, case.truth + noise, data)
    complete -= 0 if "center" in options else complete.mean(axis=0)
    assert result.norm == pytest.approx(np.linalg.norm(complete * gain), rel=0.05)
    assert "at the observed entries" in repr(result)


@pytest.mark.usefixtures("either_side")
@pytest.mark.parametrize("center", [True, False])
def test_thin_rows_and_columns_are_shrunk_and_empty_ones_stay_nan(center):
    case = gappy((500, 120), 5, noise=0.5, level=0)
    data = case.data + 20
    data[:40, 2:], data[:40, :2] = np.nan, case.truth[:40, :2] + 20
    data[:, 60:80], data[100:102, 60:80] = np.nan, case.truth[100:102, 60:80] + 20
    data[50], data[:, 90] = np.nan, np.nan
    result = fit(data, 5 if center else 6, center=center)
    filled = result.fill(data)
    assert np.array_equal(np.isnan(filled), np.isnan(result.reconstruct()))
    assert np.isnan(filled).sum() == 500 + 120 - 1 and np.isnan(result.U[50]).all()
    assert np.isnan(result.Vt[:, 90]).all() and result.missing_rows == 1
    for thin in (np.s_[:40, 2:60], np.s_[102:, 60:80]):
        assert rms(filled[thin] - 20) < rms(case.truth[thin])
        assert rms(filled[thin] - 20 - case.truth[thin]) < 1.1 * rms(case.truth[thin])
    assert rms((filled - 20 - case.truth)[102:, :60][case.gaps[102:, :60]]) < 0.2


def test_a_column_with_one_value_is_filled_with_it():
    data = gappy().data
    data[:, 4], data[9, 4] = np.nan, 7
    np.testing.assert_allclose(fit(data, 3).fill(data)[:, 4], 7, atol=1e-6)


def test_the_means_are_fitted_and_not_those_of_the_observed_values():
    case = gappy((2000, 60), 2, share=0)
    data = np.where(
        (case.truth > case.truth.mean(axis=0)) & (np.arange(60) < 10), np.nan, case.data
    )
    assert rms((np.nanmean(data, axis=0) - case.truth.mean(axis=0))[:10]) > 0.5
    np.testing.assert_allclose(fit(data, 2).mean, case.truth.mean(axis=0), atol=0.04)


@pytest.mark.parametrize("factor", [1e-20, 1e20])
def test_the_units_and_the_columns_levels_do_not_matter(factor):
    data = gappy(dtype="f4").data
    plain, moved = fit(data, 3), fit((data + np.arange(90, dtype="f4")) * np.float32(factor), 3)
    assert distance(product(moved) / factor, product(plain)) < 1e-4


def test_masks_and_weights_of_zero():
    case = gappy()
    data, kept, weights = case.data.copy(), np.arange(90) >= 10, np.ones(90)
    data[3, 2], weights[10:20] = np.inf, 0
    A = streamsor.open(data).select(columns=kept)
    result, alone = fit(A, 3, weights=weights), fit(data[:, 20:], 3)
    np.testing.assert_allclose(result.Vt[:, 20:], alone.Vt, atol=1e-4)
    assert np.isnan(result.Vt[:, :10]).all() and not result.Vt[:, 10:20].round(12).any()
    filled = result.fill(data)
    np.testing.assert_array_equal(filled[:, :10], data[:, :10])
    idle = data[:, 10:20]
    np.testing.assert_allclose(filled[:, 10:20], np.where(idle == idle, idle, np.nanmean(idle, 0)))


def test_one_huge_column_moves_the_fit_to_double_precision():
    case = gappy(noise=0.01)
    data = case.data.astype("f4")
    data[:, 0] *= 1e6
    result = fit(data, 3)
    assert result.s.dtype == "f8" and result.converged
    both = case.gaps & ~case.gaps[:, :1] & (np.arange(90) > 0)
    assert rms((result.reconstruct() - case.truth)[both]) < 0.1
    with pytest.warns(streamsor.ConvergenceWarning, match="float32 cannot resolve.*float64"):
        assert not fit(data, 3, dtype="f4").converged


@pytest.mark.usefixtures("either_side")
@pytest.mark.parametrize("center", [True, False])
@pytest.mark.parametrize("value", [0.0, 3.0])
def test_constant_data(value, center):
    data = np.where(gappy().gaps, np.nan, value)
    result = fit(data, 2, center=center)
    np.testing.assert_allclose(result.fill(data), value, atol=1e-6)
    assert_orthonormal(result)


@pytest.mark.usefixtures("either_side")
@pytest.mark.parametrize("center", [True, False])
@pytest.mark.parametrize("shape", [(3, 3), (2, 9), (9, 2), (5, 40), (40, 4)], ids=str)
def test_tiny_matrices_at_any_rank(shape, center):
    data = np.random.default_rng(1).standard_normal(shape)
    data[0, 0] = np.nan
    for k in [*range(1, min(shape) + 1), *[None] * (min(shape) > 3)]:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            result = fit(data, k, center=center)
        assert_orthonormal(result)
        assert abs(result.fill(data)[0, 0]) < 3 * np.nanmax(np.abs(data))


@pytest.mark.parametrize("rank", [1, 15, 16, 25])
def test_the_rank_is_found(rank):
    case = gappy((1200, 200), rank, share=0.4)
    result = fit(case.data)
    assert result.rank == rank and result.converged
    assert 0.1 < result.held_out_error < 1.2 * np.hypot(0.1, case.limit)
    about = case.data - np.nanmean(case.data, axis=0)
    assert result.held_out_error_of_means == pytest.approx(rms(about), rel=0.05)


@pytest.mark.parametrize("shape", [(5000, 50), (400, 400), (100, 5000)], ids=str)
@pytest.mark.parametrize(("rows", "columns"), [(0.2, 5), (0.9, 5), (0.05, 1), (0, 1)])
def test_an_outage_of_a_few_columns_does_not_hide_the_rank(shape, rows, columns):
    case = gappy(shape, 8, share=0)
    data = case.data.copy()
    data[: 1 + int(rows * shape[0]), :columns] = np.nan
    result = fit(data)
    assert result.rank == 8 and 0.1 < result.held_out_error < 0.13


@pytest.mark.usefixtures("either_side")
@pytest.mark.parametrize("seed", [0, 2, 5])
@pytest.mark.parametrize("sizes", [[1] * 5, [3, 1.5, 0.8, 0.4, 0.2]], ids=["equal", "steep"])
def test_staggered_records_do_not_end_in_a_false_optimum(sizes, seed):
    rng, numbers = np.random.default_rng(seed), np.arange(400)
    truth = (rng.normal(size=(400, 5)) * sizes) @ rng.normal(size=(5, 400))
    gaps = np.abs(numbers - numbers[:, None]) > 80
    result = fit(np.where(gaps, np.nan, truth + 0.1 * rng.normal(size=truth.shape)), 5)
    assert result.converged and rms((result.reconstruct() - truth)[gaps]) < 0.06


@pytest.mark.parametrize("k", [3, None])
@pytest.mark.filterwarnings("ignore::streamsor.ConvergenceWarning")
def test_groups_of_rows_that_share_no_column_are_named(k):
    data = gappy().data
    data[:200, :45] = data[200:, 45:] = np.nan
    with pytest.warns(streamsor.InputWarning) as caught:
        fit(data, k)
    assert "share next to no columns" in str(caught[0].message)


def test_a_fit_that_runs_away_in_the_gaps_is_named():
    # Most rows have only two columns, in which they lie far outside the rows that have all.
    rng = np.random.default_rng(0)
    data = np.outer(np.r_[rng.normal(size=100), 30 * rng.normal(size=100)], np.ones(40))
    data[100:, 2:] = np.nan
    with pytest.warns(streamsor.InputWarning, match="times as large as the observed values"):
        fit(data + 0.01 * rng.normal(size=data.shape), 1)


def test_a_column_with_two_close_values_is_not_magnified_by_its_scale():
    case = gappy()
    data = case.data.copy()
    data[:, 0], data[:2, 0] = np.nan, [1, 1.001]
    with pytest.warns(streamsor.InputWarning, match="1 column with under 4 values"):
        filled = fit(data, 3, scale=True).fill(case.data)
    assert rms((filled - case.truth)[:, 1:][case.gaps[:, 1:]]) < 0.05


def test_without_a_mean_the_gaps_of_a_column_of_no_weight_are_left():
    case = gappy()
    filled = fit(case.data, 4, center=False, weights=np.arange(90.0) > 0).fill(case.data)
    np.testing.assert_array_equal(np.isnan(filled), case.gaps & (np.arange(90) == 0))


def test_the_norm_allows_for_what_a_fit_to_few_rows_takes_from_the_noise():
    case = gappy((20, 5000), 0, share=0.5, noise=1)
    with warnings.catch_warnings(action="ignore", category=streamsor.ConvergenceWarning):
        result = fit(case.data, 3)
    assert result.norm == pytest.approx(np.sqrt(19 * 5000), rel=0.05)


def test_a_rank_that_a_limit_holds_down_is_named():
    data = gappy((600, 200), 25).data
    for options, remedy in (({"max_rank": 5}, "--max-rank"), ({"passes": 9}, "more passes")):
        with pytest.warns(streamsor.ConvergenceWarning, match=f"a higher one.*{remedy}"):
            assert not fit(data, **options).converged


def test_a_fit_to_mere_noise_says_so():
    with pytest.warns(streamsor.InputWarning, match="no better than the columns' means"):
        result = fit(gappy(rank=0, noise=1).data)
    assert result.held_out_error >= result.held_out_error_of_means
    assert any("no better" in note for note in result.notes)


def test_too_few_passes_warn_only_if_a_tolerance_was_asked_for():
    counted = Counting(gappy(share=0.7).data)
    assert fit(counted, 3, passes=4).converged is False and counted.passes == 4
    with pytest.warns(streamsor.ConvergenceWarning, match="did not settle"):
        fit(counted, 3, passes=4, tol=1e-3)
    assert fit(counted.values, 3, passes=15, tol=0).sweeps == 15


def test_holes_are_pieces_of_the_gaps_of_other_rows():
    gaps = np.zeros((200, 1000), bool)
    for row, start in enumerate(np.random.default_rng(0).integers(0, 800, 200)):
        gaps[row, start : start + 200] = True
    rows, counted = donors(gaps.shape, 0), np.ones(1000, bool)
    holes = holes_like(rows, gaps[rows], height=200, counted=counted, observed=160_000, seed=0)
    cut = holes.marks[holes.shapes]
    assert all((gaps == each).all(axis=1).any() for each in cut)
    hidden = (cut & ~gaps[holes.rows]).sum() / (~gaps).sum()
    assert 0.07 < hidden < 0.13


@pytest.mark.parametrize("k", [2, None])
def test_sea_temperatures_under_cloud(k):
    data = read_all(samples("formats") / "alboran_sst.nc", dataset="SST")
    scattered = np.random.default_rng(0).random(data.shape) < 0.03
    clouds = np.zeros(data.shape, bool)
    clouds[:2] = np.isnan(data[7:9])
    for hidden, bound in ((scattered, 0.42), (clouds, 0.63)):
        rest = np.where(hidden, np.nan, data)
        assert rms((fit(rest, k).fill(rest) - data)[hidden]) <= bound
