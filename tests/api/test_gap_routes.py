"""`missing="fit"` on every route, and what its result does with other data."""

import json

import dask.array as da
import h5py
import numpy as np
import pytest
import scipy.sparse
import xarray
from gappy import gappy, rms
from helpers import (
    Counting,
    assert_same_factors,
    distance,
    interrupted,
    least_budget,
    peak_of,
    product,
    write_h5,
)

import streamsor
from streamsor.engine.kernels import gaps as kernels

CASE = gappy((600, 80), dtype="f4")


def fit(data, k=3, **options):
    return streamsor.svd(data, k, **{"center": True, "missing": "fit", **options})


@pytest.fixture(scope="module")
def fitted():
    return fit(CASE.data)


def test_gaps_are_refused_without_the_option_and_the_message_names_it():
    ordinary = streamsor.svd(CASE.truth, 3)
    for call in (lambda data: streamsor.svd(data, 3), streamsor.rpca, ordinary.transform):
        with pytest.raises(streamsor.InputError, match='--missing fit .missing="fit"'):
            call(CASE.data)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"missing": "drop"}, "missing must be one of fit"),
        ({"method": "sor"}, "a method of its own"),
        ({"power_iters": 1}, "a method of its own"),
        ({"k": None, "explained": 0.9}, "do not go with missing='fit'"),
        ({"passes": 2}, "need 3 passes"),
        ({"k": None, "passes": 4}, "need 5 passes"),
        ({"max_rank": 5}, "drop it or k"),
        ({"data": CASE.data + 0j}, "needs real values"),
        ({"data": np.full((9, 9), np.nan)}, "every value .* is missing"),
        ({"data": np.where(np.arange(80) < 2, CASE.data, np.nan)}, "only 2 columns"),
        ({"data": CASE.data[:2], "k": None}, "too few rows or columns"),
        ({"data": CASE.data.astype(float) * 1e200}, "too large to square"),
        ({"data": CASE.data.astype(float) * 1e-200}, "too small or too large"),
    ],
)
def test_bad_requests(options, words):
    with pytest.raises(streamsor.InputError, match=words):
        fit(**{"data": CASE.data, **options})


def test_steps_that_gaps_upset(cli, tmp_path):
    counts = xarray.DataArray(np.abs(CASE.data), name="counts", attrs={"units": "photons"})
    with pytest.raises(streamsor.InputError, match="--top-variable takes no gaps"):
        fit(streamsor.open(counts).top_variable(10))
    with pytest.warns(streamsor.InputWarning, match="sum of its observed values"):
        fit(streamsor.open(counts).normalized(100), passes=4)
    counts.to_netcdf(tmp_path / "in.nc")
    fit(streamsor.open(counts).log1p(), passes=4, output=tmp_path / "fit.h5")
    done = cli("fill", tmp_path / "fit.h5", tmp_path / "in.nc", "-o", tmp_path / "out.nc")
    assert "after these steps: log1p" in done.stderr
    with xarray.open_dataset(tmp_path / "out.nc") as filled:
        assert "units" not in filled["data"].attrs


@pytest.mark.usefixtures("either_side")
def test_infinity_is_refused_by_its_place(fitted):
    data = CASE.data.copy()
    data[411, 17] = -np.inf
    robust = streamsor.rpca(CASE.data, missing="fit")
    fits = (fit, lambda data: streamsor.rpca(data, missing="fit"))
    for call in (*fits, fitted.transform, fitted.fill, fitted.measure_error, robust.split):
        with pytest.raises(streamsor.InputError, match="infinity at row 411, column 17"):
            call(data)


@pytest.mark.parametrize("k", [3, None])
@pytest.mark.parametrize("shape", [(3000, 80), (30, 20_000)], ids=str)
def test_budgets_workers_copies_and_a_cluster_agree(client, tmp_path, monkeypatch, shape, k):
    data = gappy(shape).data
    path, usual = write_h5(tmp_path / "in.h5", data), fit(data, k)
    small = "8MB" if k is None else least_budget(fit, path, k)
    for options in ({"memory": small}, {"workers": 1}, {"cache": True}, {"client": client}):
        with fit(path, k, **options) as result:
            assert distance(product(result), product(usual)) < 1e-3, options
            np.testing.assert_allclose(result.mean, usual.mean, atol=1e-3)
    monkeypatch.setattr(kernels, "KERNEL", None)
    assert_same_factors(fit(data, k), usual, 1e-8)


def test_compressed_data_are_read_once(tmp_path, fitted):
    path = write_h5(tmp_path / "in.h5", CASE.data, compression="gzip", chunks=(50, 80))
    result = fit(A := streamsor.open(path))
    assert result.options["cache"] and A.passes == result.passes == 1 < result.sweeps
    assert_same_factors(result, fitted, 1e-4)


def test_other_kinds_of_input(fitted):
    rows = (CASE.data[start : start + 70] for start in range(0, 600, 70))
    masked = np.ma.masked_invalid(CASE.data)
    inputs = (da.from_array(CASE.data, (130, 30)), scipy.sparse.csr_array(CASE.data), masked)
    for data in (rows, *inputs, scipy.sparse.csc_array(CASE.data), np.asfortranarray(CASE.data)):
        assert distance(product(fit(data)), product(fitted)) < 1e-3
    for data in inputs:
        np.testing.assert_allclose(fitted.fill(data), fitted.fill(CASE.data), atol=1e-4)


def test_wide_frames_that_must_be_read_whole_get_a_copy_if_nothing_else_fits():
    case = gappy((40, 60_000), 6, dtype="f4")
    A = streamsor.open(Counting(case.data))
    result = fit(A, 12, memory="60MB", passes=8)
    assert result.options["cache"] and A.passes == 1
    assert case.error(result.reconstruct()) < 0.1


@pytest.mark.parametrize("shape", [(40_000, 300), (100, 120_000)], ids=str)
def test_the_budget_holds(tmp_path, shape):
    path = write_h5(tmp_path / "in.h5", gappy(shape, 8, dtype="f4").data)
    fit(CASE.data).fill(CASE.data, output=tmp_path / "imports.h5")
    result, peak = peak_of(lambda: fit(path, 8, memory="30MB"))
    assert peak < 36e6
    assert peak_of(lambda: result.fill(path, output=tmp_path / "out.h5"))[1] < 36e6
    assert np.isfinite(h5py.File(tmp_path / "out.h5")["data"]).all()


@pytest.mark.usefixtures("either_side")
@pytest.mark.parametrize("options", [{}, {"k": None}, {"cache": True}], ids=str)
@pytest.mark.parametrize("after", [1, 2, 4, 5])
def test_a_checkpoint_resumes(tmp_path, monkeypatch, options, after):
    path = write_h5(tmp_path / "in.h5", CASE.data)
    whole = fit(path, checkpoint=tmp_path / "whole", **options)
    interrupted(monkeypatch, after, fit, path, checkpoint=tmp_path / "kept", **options)
    with pytest.raises(streamsor.InputError, match="other data or options"):
        fit(path, checkpoint=tmp_path / "kept", **options | {"missing": None, "k": 3})
    result = fit(A := streamsor.open(path), checkpoint=tmp_path / "kept", **options)
    assert_same_factors(result, whole, 0)
    assert 0 < result.resumed_passes == whole.passes - A.passes
    assert result.held_out_error == whole.held_out_error


@pytest.mark.usefixtures("either_side")
@pytest.mark.parametrize("options", [{}, {"center": False, "k": 4}, {"scale": True}], ids=str)
def test_transform_takes_rows_with_gaps(options):
    data, new = CASE.data[:500], CASE.data[500:].copy()
    result = fit(data, weights=np.linspace(1, 2, 80), **options)
    assert distance(result.transform(data), result.U * result.s) < 1e-4
    new[0], new[1] = np.nan, CASE.truth[501]
    scores = result.transform(new)
    about = (new[1] - (0 if result.mean is None else result.mean)) * result.weights
    about /= 1 if result.scale is None else result.scale
    assert np.isnan(scores[0]).all() and distance(scores[1:2], [about @ result.Vt.T]) < 1e-5
    hidden = (result.reconstruct(new) - CASE.truth[500:])[2:][CASE.gaps[502:]]
    assert rms(hidden) < 0.05  # half of the noise


@pytest.mark.usefixtures("either_side")
@pytest.mark.parametrize("memory", [None, "600KB"])
def test_fill_leaves_what_was_observed_as_it_is(fitted, memory):
    data = CASE.data.astype(float) + 1e-9
    filled = np.asarray(fitted.fill(counted := Counting(data), memory=memory))
    assert filled.dtype == data.dtype and counted.passes == (1 if memory else 2)
    np.testing.assert_array_equal(filled[~CASE.gaps], data[~CASE.gaps])
    np.testing.assert_allclose(filled[CASE.gaps], fitted.reconstruct()[CASE.gaps], atol=1e-4)
    np.testing.assert_array_equal(np.isnan(data), CASE.gaps)


@pytest.mark.parametrize("center", [True, False])
def test_a_fit_to_complete_data_fills_other_data(center):
    complete = CASE.truth + 0.1 * np.random.default_rng(0).standard_normal(CASE.truth.shape)
    result = streamsor.svd(complete, 3 if center else 4, center=center)
    assert CASE.error(result.fill(CASE.data)) < 1.2 * CASE.limit


@pytest.mark.parametrize("suffix", [".h5", ".zarr", ".nc", ".h5ad"])
def test_a_saved_result_is_the_same(tmp_path, suffix):
    result = fit(CASE.data, None, output=tmp_path / f"out{suffix}")
    loaded = streamsor.load(tmp_path / f"out{suffix}")
    for name in ("missing_share", "observed_norm", "held_out_error", "held_out_error_of_means"):
        assert getattr(loaded, name) == getattr(result, name) > 0
    np.testing.assert_allclose(loaded.fill(CASE.data), result.fill(CASE.data), atol=1e-5)


@pytest.mark.parametrize("order", [("time", "lat", "lon"), ("lat", "lon", "time")], ids=str)
def test_from_a_packed_netcdf_file_to_a_filled_one(cli, tmp_path, order):
    coords = {"time": np.arange(600.0), "lat": np.linspace(30, 60, 8), "lon": np.arange(10.0)}
    field = xarray.DataArray(CASE.data.reshape(600, 8, 10).copy(), coords, attrs={"units": "K"})
    field[:, 0, 0] = np.nan
    packing = {"sst": {"dtype": "i2", "scale_factor": 0.002, "_FillValue": -32768}}
    field.transpose(*order).to_dataset(name="sst").to_netcdf(tmp_path / "in.nc", encoding=packing)
    source, eofs, out = (tmp_path / name for name in ("in.nc", "eofs.nc", "out.nc"))
    done = cli("pca", source, "--missing", "fit", "--weights", "coslat", "-o", eofs, "--json")
    assert json.loads(done.stdout)["rank"] == 3
    for words in ("at the observed entries", "of an estimate for the complete", "held-out"):
        assert words in done.stderr
    cli("fill", eofs, source, "-o", out)
    cli("plot", eofs, "-o", tmp_path / "eofs.png")
    with xarray.open_dataset(source) as before, xarray.open_dataset(out) as after:
        assert after.sst.dims == order and after.sst.units == "K"
        xarray.testing.assert_allclose(after.sst.where(before.sst.notnull()), before.sst, atol=1e-6)
        filled = after.sst.transpose("time", "lat", "lon").values.reshape(600, 80)
    assert np.isnan(filled).sum() == np.isnan(filled[:, 0]).sum() == 600
    assert CASE.error(filled) < 1.1 * CASE.limit
    stored = source.read_bytes()
    cli("fill", eofs, source, "-o", source, "--overwrite", status=2)
    assert source.read_bytes() == stored


@pytest.mark.parametrize("suffix", [".h5", ".zarr", ".npy", ".tif"])
def test_fill_applies_the_steps_of_the_fit_and_writes_any_format(tmp_path, suffix):
    movie = np.kron(CASE.data.reshape(600, 8, 10), np.ones((2, 2), "f4"))
    result = fit(streamsor.open(movie).binned(2))
    result.fill(movie, output=tmp_path / f"out{suffix}")
    filled = fit(CASE.data).fill(streamsor.open(tmp_path / f"out{suffix}"))
    assert CASE.error(filled.reshape(600, 80)) < 1.1 * CASE.limit
