"""Labelled results: in xarray, in the files that xarray opens, and back through `load`."""

import json
import shutil
import warnings
from dataclasses import replace

import cftime
import dask.array
import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr

import streamsor
from streamsor import InputError
from streamsor.api.follow_up import settings_for
from streamsor.common.labels import Coordinate, Labels
from streamsor.engine.runtime.start import start
from streamsor.matrices import Scene
from streamsor.matrix.operator import source_of
from streamsor.results.labelled import Labelled
from streamsor.results.outputs.output import Output
from streamsor.results.record import arrays, backing_of, scalars
from streamsor.results.saving import save_array
from streamsor.results.variables.dates import openable
from streamsor.results.variables.in_xarray import to_xarray
from streamsor.sources.source import source_labels

pytestmark = pytest.mark.filterwarnings("error")
every = pytest.mark.parametrize("suffix", [".h5", ".zarr", ".nc"])
STACK = Scene(12, 10, 14)[:]
DAYS = {"units": "days since 2000-01-01"}
LABELS = Labels(
    dims=("time", "lat", "lon"),
    coords={
        "time": Coordinate(axes=(0,), values=np.arange(12), attrs=DAYS),
        "lat": Coordinate(axes=(1,), values=np.linspace(-9, 9, 10), attrs={"units": "°N"}),
        "run": Coordinate(axes=(0,), values=np.array(["é=1", "", "b"] * 4)),
        "area": Coordinate(axes=(2, 1), values=np.arange(140, dtype="f4").reshape(14, 10)),
        "height": Coordinate(axes=(), values=np.array(2.0)),
    },
    attrs={"units": "K"},
    frame_rate=12.5,
)


def labelled(result, labels=LABELS, **fields):
    return replace(result, _backing=replace(backing_of(result), labels=labels), **fields)


@pytest.fixture(scope="module")
def fit():
    return labelled(streamsor.svd(STACK, 3, center=True))


def opened(path, **options):
    """The file as each of xarray's engines reads it."""
    engines = ["zarr"] if path.suffix == ".zarr" else ["netcdf4", "h5netcdf"]
    for engine in engines:
        yield xr.load_dataset(path, engine=engine, **(options if engine == "netcdf4" else {}))


def assert_opens_as(path, expected, **options):
    for found in opened(path, **options) if path.suffix != ".h5" else ():
        if path.suffix == ".nc":
            assert set(found.variables) == set(expected.variables)
        assert set(found.coords) == set(expected.coords)
        for name, variable in expected.variables.items():
            stored = found.variables.get(f"{name}_frame", found.variables[name])
            assert (stored.dims, stored.attrs) == (variable.dims, variable.attrs), name
            assert stored.values.tolist() == variable.values.tolist(), name
            assert variable.dtype.kind in "UO" or stored.dtype == variable.dtype, name


def assert_same_labels(found, labels):
    assert (found.dims, found.attrs) == (labels.dims, labels.attrs)
    assert found.frame_rate == labels.frame_rate and found.coords.keys() == labels.coords.keys()
    for name, each in labels.coords.items():
        assert (found.coords[name].axes, found.coords[name].attrs) == (each.axes, each.attrs)
        np.testing.assert_array_equal(found.coords[name].values, each.values, strict=True)


def assert_loads_as(path, result, **options):
    loaded = streamsor.load(path, **options)
    assert scalars(loaded) == scalars(result) and type(loaded.converged) is type(result.converged)
    assert arrays(loaded).keys() == arrays(result).keys()
    for name, values in arrays(result).items():
        np.testing.assert_array_equal(np.asarray(getattr(loaded, name)), values, strict=True)
    assert_same_labels(backing_of(loaded).labels, backing_of(result).labels)
    return loaded


def test_the_variables_are_the_pca_of_the_labelled_array(fit):
    found = to_xarray(fit)
    centred = STACK - STACK.mean(axis=0, dtype=float)
    left, values, right = np.linalg.svd(centred.reshape(12, -1), full_matrices=False)
    product = xr.dot(found.scores, found.components, dim="mode")
    assert product.dims == ("time", "lat", "lon")
    expected = (left[:, :3] * values[:3]) @ right[:3]
    np.testing.assert_allclose(product.values.reshape(12, -1), expected, atol=1e-3 * values[0])
    np.testing.assert_allclose(found["mean"], STACK.mean(axis=0), rtol=1e-5)
    shares = values[:3] ** 2 / (values**2).sum()
    np.testing.assert_allclose(found.explained_variance_ratio, shares, rtol=1e-3)
    assert found.time[3] == np.datetime64("2000-01-04") and found.area.dims == ("lon", "lat")
    assert (found["mean"].units, found.lat.units, found.frame_rate) == ("K", "°N", 12.5)


@every
def test_a_labelled_result_opens_and_loads(tmp_path, fit, suffix):
    fit.save(path := tmp_path / f"a{suffix}")
    assert_opens_as(path, to_xarray(fit))
    assert_loads_as(path, fit)
    lazy = assert_loads_as(path, fit, memory="400B")
    np.testing.assert_array_equal(lazy.Vt[1:, 17:101], fit.Vt[1:, 17:101])
    found = to_xarray(lazy)
    assert all(isinstance(found[name].data, dask.array.Array) for name in ("scores", "components"))
    xr.testing.assert_identical(found, to_xarray(fit))
    if suffix != ".nc":
        plain = h5py.File(path) if suffix == ".h5" else zarr.open(path, mode="r")
        assert plain.attrs["format_version"] == 1
        for name, values in arrays(fit).items():
            np.testing.assert_array_equal(plain[name][...], values, strict=True)


@every
def test_weights_steps_and_several_frame_axes_come_back(tmp_path, fit, suffix):
    result = labelled(
        fit,
        Labels(dims=("member", "y", "", "time")),
        input_shape=(4, 10, 14, 3),
        frame_axis=(3, 0),
        weights=np.linspace(0, 1, 140),
        steps=[{"step": "binned", "size": 2}],
        missing_rows=2,
    )
    result.save(path := tmp_path / f"a{suffix}")
    assert to_xarray(result).scores.dims == ("time", "member", "mode")
    assert_opens_as(path, to_xarray(result))
    assert_loads_as(path, result)
    if suffix == ".zarr":
        shutil.rmtree(path / "weights")
    else:
        with h5py.File(path, "a") as file:
            del file["weights"]
    with pytest.raises(InputError, match="'weights' is missing"):
        streamsor.load(path)


@pytest.mark.parametrize(
    "fields",
    [
        {"weights": np.ones(140)},
        {"steps": [{"step": "grey"}]},
        {"missing_rows": 1},
        {"input_shape": (4, 3, 140), "frame_axis": (0, 1)},
    ],
)
def test_what_an_earlier_reader_would_misread_has_version_2(tmp_path, fit, fields):
    labelled(fit, None, **fields).save(tmp_path / "a.h5")
    assert h5py.File(tmp_path / "a.h5").attrs["format_version"] == 2


@every
@pytest.mark.parametrize("dims", [("s", "U", "mean"), ("a/b", " .. ", "zarr.json")])
def test_odd_names_are_changed_in_the_file_and_come_back(tmp_path, fit, suffix, dims):
    odd = ["mode", "t (s)", "T", "t", "__x\n", "\udcff", "é" * 300, "streamsor"]
    coords = {name: Coordinate(axes=(0,), values=np.arange(12) + len(name)) for name in odd}
    coords[dims[1]] = Coordinate(axes=(1,), values=np.arange(10, dtype="f2"))
    coords[dims[2]] = Coordinate(axes=(0,), values=np.arange(12) % 2 == 0)
    result = labelled(fit, Labels(dims=dims, coords=coords))
    result.save(path := tmp_path / f"a{suffix}")
    expected = to_xarray(result)
    assert len(expected.coords) == len(coords) + 1
    assert_opens_as(path, expected)
    assert_loads_as(path, result)


def test_complex_factors_in_netcdf(tmp_path):
    result = labelled(streamsor.svd(STACK + 1j * STACK[::-1], 2, scale=True))
    result.save(path := tmp_path / "a.nc")
    assert_opens_as(path, to_xarray(result), auto_complex=True)
    assert_loads_as(path, result)


@every
def test_a_split_and_one_of_rank_zero(tmp_path, suffix):
    result = labelled(streamsor.rpca(STACK, tol=1e-3))
    empty = replace(result, U=result.U[:, :0], s=result.s[:0], Vt=result.Vt[:0])
    for each in (result, empty):
        each.save(path := tmp_path / f"a{suffix}", overwrite=True)
        assert_opens_as(path, to_xarray(each))
        loaded = assert_loads_as(path, each)
        for name in ("sparse", "mask"):
            np.testing.assert_array_equal(getattr(loaded, name), getattr(each, name), strict=True)
    assert isinstance(to_xarray(streamsor.load(path, memory="1KB"))["mask"].data, dask.array.Array)


def test_the_netcdf_library_can_add_to_a_result(tmp_path, fit):
    fit.save(path := tmp_path / "a.nc")
    with netCDF4.Dataset(path, "a") as file:
        file.createVariable("mine", "f4", ("time",))[:] = 1
    assert_loads_as(path, fit)
    to_xarray(fit).to_netcdf(tmp_path / "b.nc")


@pytest.mark.parametrize(
    ("units", "calendar", "second"),
    [
        ("hours since 1-1-1 00:00:0.0", "noleap", cftime.DatetimeNoLeap(1, 1, 1, 1)),
        ("Months since 1990-02-30", "360_day", cftime.Datetime360Day(1990, 3, 30)),
        ("d since 2000-1-1T06:00Z", "Gregorian", np.datetime64("2000-01-02T06")),
        ("sec since 1992-10-8 15:15:42.5 -6:00", None, np.datetime64("1992-10-08T21:15:43.5")),
        ("months since 1960-01-01", None, 1),
        ("years since 1960-01-01", "noleap", 1),
        ("days since 2001-02-29", None, 1),
        ("days since 0000-01-01", None, 1),
        ("days since 2000-01-01", "martian", 1),
        ("seconds since the start", None, 1),
    ],
)
def test_dates_are_decoded_or_left_as_numbers(tmp_path, fit, units, calendar, second):
    attrs = {"units": units} | ({"calendar": calendar} if calendar else {})
    time = Coordinate(axes=(0,), values=np.arange(12.0), attrs=attrs)
    result = labelled(fit, replace(LABELS, coords={"time": time}, attrs=attrs))
    result.save(path := tmp_path / "a.nc")
    for found in (to_xarray(result), xr.load_dataset(path)):
        assert found.time.values[1] == second
        assert found.time.attrs.get("time_units") == (units if isinstance(second, int) else None)
        assert found["mean"].dtype == float


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e30])
def test_values_that_are_no_dates_are_not_decoded(value):
    assert "units" not in openable(DAYS | {"calendar": "noleap"}, np.array([0, value]))


def test_a_labelled_folder_is_replaced_unless_it_holds_more(tmp_path, fit):
    fit.save(path := tmp_path / "a.zarr")
    for place in ("", "time", "streamsor", "streamsor/labels"):
        (path / place / "mine.txt").touch()
        with pytest.raises(InputError, match="not just a streamsor result"):
            fit.save(path, overwrite=True)
        (path / place / "mine.txt").unlink()
    fit.save(path, overwrite=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        zarr.create_array(path, name="scale", data=np.ones(3))
        zarr.consolidate_metadata(path)
    with pytest.raises(InputError, match="not just a streamsor result"):
        fit.save(path, overwrite=True)


def test_damaged_labels_are_noticed(tmp_path, fit):
    fit.save(path := tmp_path / "a.h5")
    with h5py.File(path, "a") as file:
        assert json.loads(file["labels"][...].tobytes())["dims"] == ["time", "lat", "lon"]
        file["labels"][-20:] = 0
    with pytest.raises(InputError, match="'labels' is missing or damaged"):
        streamsor.load(path)


def write_array(path, fit, values, labels=LABELS, axis=0, **options):
    array = Labelled(name="sst", values=values, labels=labels, frame_axes=(axis,))
    with start(settings_for(fit)) as job:
        save_array(job, Output(path, overwrite=False, inputs=()), array, kind="stack", **options)
    return path


@pytest.mark.parametrize("dtype", ["?", "u2", "f2", ">f8"])
def test_one_array_in_netcdf(tmp_path, fit, dtype):
    values = (STACK % 3).astype(dtype)
    for found in opened(write_array(tmp_path / "a.nc", fit, values, chunks=(5, 10, 14))):
        assert list(found) == ["sst"] and found.sst.dims == LABELS.dims
        assert found.sst.dtype.kind == values.dtype.kind and (found.sst == values).all()
        assert found.time[1] == np.datetime64("2000-01-02") and found.run[0] == "é=1"


@every
def test_one_array_without_labels_keeps_its_frame_axis(tmp_path, fit, suffix):
    labels = Labels(dims=("axis_0", "axis_1", "frame"))
    path = write_array(tmp_path / f"a{suffix}", fit, STACK, labels, axis=2)
    assert streamsor.open(path).frame_axis == 2
    assert suffix != ".h5" or list(h5py.File(path)) == ["data"]


def test_one_labelled_array_is_where_programs_look_for_it(tmp_path, fit):
    file = h5py.File(write_array(tmp_path / "a.h5", fit, STACK))
    root = zarr.open_array(write_array(tmp_path / "a.zarr", fit, STACK))
    for stored in (file["data"], root):
        np.testing.assert_array_equal(stored[...], STACK)
        assert stored.attrs["units"] == "K"
    assert tuple(dim.label for dim in file["data"].dims) == LABELS.dims
    assert root.metadata.dimension_names == LABELS.dims
    np.testing.assert_array_equal(file["data"].dims[1][0], LABELS.coords["lat"].values)


@every
def test_one_array_is_opened_again_as_it_was_written(tmp_path, fit, suffix):
    months = Coordinate(axes=(0,), values=np.arange(12.0), attrs={"units": "months since 1960"})
    labels = replace(LABELS, coords={**LABELS.coords, "time": months})
    values = np.where(STACK.mean() < STACK, 65535, 7).astype("u2")  # the first is NetCDF's fill
    operator = streamsor.open(write_array(tmp_path / f"a{suffix}", fit, values, labels, axis=1))
    assert (operator.frame_axis, operator.dtype) == (1, values.dtype)
    assert_same_labels(source_labels(source_of(operator)), labels)
    expected = np.linalg.norm(np.moveaxis(values, 1, 0).reshape(10, -1), 2)
    np.testing.assert_allclose(streamsor.svd(operator, 1).s, expected, rtol=1e-4)
