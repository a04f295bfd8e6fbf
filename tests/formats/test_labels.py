"""The labels of NetCDF and Zarr files and of objects in memory, against xarray's and pandas'."""

import pickle

import cftime
import dask.array as da
import h5py
import netCDF4
import numpy as np
import pandas as pd
import psutil
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_array_equal

from streamsor.formats.detect import open_source
from streamsor.sources.source import source_labels

pytestmark = pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")

VALUES = np.arange(60.0).reshape(4, 3, 5)
DATES = np.datetime64("2021-03-04T05:06:07.123456789") + np.arange(4) * np.timedelta64(1, "D")
KINDS = ["NETCDF4", "NETCDF3_64BIT", "h5netcdf", "zarr2", "zarr3"]


def labels_of(data, dataset=None):
    return source_labels(open_source(data, dataset))


def climate():
    height = np.where(VALUES[0] == 7, np.nan, VALUES[0] / 4).T
    coords = {
        "time": ("time", [0.5, 31, 59, 90], {"units": "days since 1850-1-1", "calendar": "noleap"}),
        "lat": ("lat", np.float32([60, 0, -60]), {"units": "degrees_north", "comment": "dropped"}),
        "height": (("x", "lat"), height, {"units": "m", "positive": "up"}),
        "place": ("lat", np.array(["Tromsø", "Quito", "at sea"], object)),
        "level": ((), np.int32(500), {"units": "hPa"}),
    }
    attrs = {"units": "K", "long_name": "Température"}
    data = xr.DataArray(VALUES, coords, ("time", "lat", "x"), "t2m", attrs)
    data.encoding = {"dtype": "i2", "scale_factor": 0.5, "_FillValue": -1}
    data.height.encoding = {"dtype": "i2", "scale_factor": 0.25, "add_offset": 1, "_FillValue": -99}
    return data


def write(data, path, kind):
    if kind.startswith("zarr"):
        data.to_zarr(path, zarr_format=int(kind[-1]))
    else:
        how = {"engine": kind} if kind == "h5netcdf" else {"format": kind}
        data.to_netcdf(path, unlimited_dims=[dim for dim in data.dims if dim == "time"], **how)
    return path


def assert_labels(found, data):
    assert found.dims == data.dims
    assert found.attrs == data.attrs
    assert set(found.coords) == set(data.coords)
    for name, theirs in data.coords.items():
        ours = found.coords[name]
        assert tuple(found.dims[axis] for axis in ours.axes) == theirs.dims
        assert_array_equal(ours.values, theirs.values)
        assert ours.values.dtype.kind in "iufU"
        assert ours.attrs == {key: each for key, each in theirs.attrs.items() if key != "comment"}


def decoded(coordinate):
    """The dates or durations that xarray makes of a coordinate."""
    data = xr.Dataset({"t": ("n", coordinate.values, dict(coordinate.attrs))})
    return xr.decode_cf(data, decode_timedelta=True).t.values


@pytest.mark.parametrize("kind", KINDS)
def test_a_file_gives_the_labels_that_were_written(tmp_path, web, kind):
    path = write(climate(), tmp_path / "a", kind)
    labeller = open_source(path).traits.labeller
    pickled = pickle.dumps(labeller)
    assert len(pickled) < 4000
    assert_labels(pickle.loads(pickled)(), climate())
    assert not [each for each in psutil.Process().open_files() if str(path) in each.path]
    assert_labels(labels_of(f"{web.url}/a"), climate())


def test_a_zarr_array_finds_its_coordinates_however_it_is_given(tmp_path):
    data = climate()
    data.encoding = {}
    path = write(data, tmp_path / "a", "zarr3")
    data.to_zarr(memory := zarr.storage.MemoryStore())
    for given in (path / "t2m", zarr.open(path)["t2m"], zarr.open(memory)["t2m"]):
        assert_labels(labels_of(given), data)


def test_open_objects_have_the_files_labels_but_no_units_while_packed(tmp_path):
    path, data = write(climate(), tmp_path / "a.nc", "NETCDF4"), climate()
    with xr.open_dataarray(path, decode_times=False) as lazy:
        assert_labels(labels_of(lazy), data)
        assert_labels(labels_of(lazy.chunk()), data)
    del data.attrs["units"]
    with xr.open_dataarray(path, decode_times=False, mask_and_scale=False) as packed:
        assert_labels(labels_of(packed), data)
    with netCDF4.Dataset(path) as file:
        file["t2m"].set_auto_maskandscale(False)
        assert_labels(labels_of(file["t2m"]), data)
        assert file["height"].scale
    with h5py.File(path, "r+") as file:
        assert_labels(labels_of(file["t2m"]), data)
    with h5py.File(path) as file:
        source = open_source(file["t2m"])
    assert_labels(source_labels(pickle.loads(pickle.dumps(source))), data)


@pytest.mark.parametrize("kind", ["NETCDF4", "zarr2"])
def test_dates_in_nanoseconds_stay_exact(tmp_path, kind):
    data = xr.DataArray(VALUES, {"time": DATES}, ("time", "y", "x"), "a")
    data.time.encoding = {"units": "nanoseconds since 1970-01-01", "dtype": "i8"}
    found = labels_of(write(data, tmp_path / "a", kind))
    assert_array_equal(found.coords["time"].values, DATES.astype("i8"), strict=True)


@pytest.mark.parametrize("format", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_what_does_not_fit_is_left_out(tmp_path, format):
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w", format=format) as file:
        for name, length in {"y": 3, "x": 3, "other": 3, "time": 1}.items():
            file.createDimension(name, length)
        field = file.createVariable("field", "f4", ("y", "x"))
        field.coordinates = "absent elsewhere unwritten garbled field"
        field.units = b"\xb0C"
        file.createVariable("y", "f4", ("x",))[:] = 1  # it is named after another axis
        file.createVariable("elsewhere", "f4", ("other",))[:] = 2
        file.createVariable("unwritten", "f4", ("x",))
        file.createVariable("garbled", "S1", ("x", "other"))[:] = np.full((3, 3), b"\xff")
        file.createVariable("time", "i4", ("time",))[:] = 7
        file["time"].units = "days since 2000-01-01"
        file.createVariable("square", "f4", ("other", "other"))[:] = field[:] = 0
    found = labels_of(path, "field")
    assert (found.dims, found.attrs, list(found.coords)) == (("y", "x"), {}, ["time"])
    assert (found.coords["time"].axes, found.coords["time"].values.tolist()) == ((), 7)
    assert labels_of(path, "square").dims == ("", "")


def test_a_group_takes_the_dimensions_that_it_sees(tmp_path):
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w") as file:
        inner = file.createGroup("inner")
        for group, name, values in [(file, "y", [1, 2]), (file, "x", [3, 4]), (inner, "x", [5, 6])]:
            group.createDimension(name, 2)
            group.createVariable(name, "i4", (name,))[:] = values
        file.createVariable("outer", "f4", ("x",))[:] = 0
        file.createVariable("row", "f4", ("y",))[:] = [7, 8]
        file["y"].valid_max = 1
        inner.createVariable("a", "f4", ("y", "x"))[:] = 0
        inner["a"].coordinates = "outer ../row"
        assert set(labels_of(inner["a"]).coords) == {"y", "x"}
    found = labels_of(path, "inner/a").coords
    assert {name: (each.axes, each.values.tolist()) for name, each in found.items()} == {
        "y": ((0,), [1, 2]),
        "x": ((1,), [5, 6]),
        "row": ((0,), [7, 8]),
    }


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_64BIT", "zarr2"])
def test_a_large_coordinate_is_left_out(tmp_path, monkeypatch, kind):
    monkeypatch.setattr("streamsor.formats.labels.variable.LARGEST_COORDINATE", 40)
    found = labels_of(write(climate(), tmp_path / "a", kind))
    assert set(found.coords) == {"time", "lat", "level"}


def test_damage_and_change_cost_only_labels(tmp_path):
    source = open_source(path := write(climate(), tmp_path / "a.zarr", "zarr2"))
    (path / "lat" / "0").write_bytes(b"damaged")
    assert set(source_labels(source).coords) == {"time", "height", "place", "level"}
    source = open_source(path := write(climate(), tmp_path / "a.nc", "NETCDF4"))
    write(climate()[:2], path, "NETCDF4")
    assert not source_labels(source)
    path.unlink()
    assert source_labels(source).dims == ("", "", "")


def test_nczarr_names_its_dimensions_by_path(tmp_path):
    root = zarr.open_group(tmp_path / "a.zarr", mode="w", zarr_format=2)
    arrays = {"x": (np.arange(5), ["/x"]), "y": (np.arange(3), ["/y"])}
    for path, (values, dims) in (arrays | {"g/a": (VALUES[0], ["/g/y", "/x"])}).items():
        array = root.create_array(path, data=values)
        array.attrs["_nczarr_array"] = {"dimension_references": dims}
    found = labels_of(tmp_path / "a.zarr")
    assert (found.dims, list(found.coords)) == (("y", "x"), ["x"])
    assert_array_equal(found.coords["x"].values, np.arange(5), strict=True)


@pytest.mark.parametrize(
    ("format", "held"), [("NETCDF4", 0), ("NETCDF3_CLASSIC", 0), ("NETCDF3_CLASSIC", 10**8)]
)
def test_scattered_times_do_not_fetch_the_file(tmp_path, web, monkeypatch, format, held):
    monkeypatch.setattr("streamsor.formats.netcdf3.catalog._HELD_BYTES", held)
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w", format=format) as file:
        for name, length in {"time": None, "x": 2**15}.items():
            file.createDimension(name, length)
        file.createVariable("time", "f8", ("time",), chunksizes=(1,))
        file.createVariable("a", "f8", ("time", "x"))
        for step in range(24):
            file["time"][step] = file["a"][step] = step
            file.sync()
    source = open_source(f"{web.url}/a.nc")
    web.requests.clear()
    assert_array_equal(source_labels(source).coords["time"].values, np.arange(24))
    spans = [map(int, span.removeprefix("bytes=").split("-")) for _, span in web.requests]
    assert sum(last - first for first, last in spans) < path.stat().st_size / 10


@pytest.mark.parametrize(
    "times",
    [
        DATES,
        DATES.astype("M8[D]"),
        np.array(["2001-01-01", "NaT", "2001-01-03", "1901-01-01T12"], "M8[s]"),
        np.array([1, 2, 3, 10**17 + 1], "m8[ns]"),
        np.array([cftime.Datetime360Day(year, 2, 30, 1, 2, 3, 4) for year in (1, 2, 3, 2300)]),
    ],
    ids=["nanoseconds", "days", "missing", "durations", "360_day"],
)
def test_dates_and_durations_become_numbers_exactly(times):
    found = labels_of(xr.DataArray(VALUES, {"t": times}, ("t", "y", "x"))).coords["t"]
    assert found.values.dtype.kind in "if"
    if times.dtype == object:
        assert_array_equal(cftime.num2date(found.values, **found.attrs), times)
    else:
        assert_array_equal(decoded(found), times)


def test_only_a_small_dask_coordinate_is_computed_and_none_travels():
    computed = []
    large = da.zeros((4, 10**7), chunks=-1).map_blocks(computed.append, meta=np.empty((0, 0)))
    coords = {"mean": ("t", large.mean(axis=1)), "near": ("t", da.arange(4))}
    coords["wide"] = ("x", np.arange(10.0**4))
    source = open_source(xr.DataArray(da.zeros((4, 10**4)), coords, ("t", "x")))
    assert (set(source_labels(source).coords), computed) == ({"near", "wide"}, [])
    assert len(pickle.dumps(source)) < 2000


def test_a_stacked_axis_has_a_coordinate_for_each_level():
    data = climate().stack(cell=("lat", "x"))
    found = labels_of(data)
    assert found.dims == ("time", "cell")
    assert set(found.along(1)) == {"lat", "x", "height", "place"}
    assert_array_equal(found.coords["lat"].values, data.lat)


def test_a_table_gives_its_index_and_its_column_names():
    assert open_source(pd.DataFrame(VALUES[0])).traits.labeller is None
    days = pd.date_range("2020-01-01", periods=3, tz="Asia/Tokyo")
    found = labels_of(pd.DataFrame(VALUES[0], days, ["a", "=b", 3, "é", None]))
    assert found.dims == ("time", "columns")
    assert_array_equal(decoded(found.coords["time"]), days.tz_convert(None))
    assert found.coords["columns"].values.tolist() == ["a", "=b", "3", "é", "None"]

    months = pd.period_range("2020-01", periods=3, freq="M")
    levels = [pd.Categorical(list("uvu")), months, [1, 2, 3]]
    index = pd.MultiIndex.from_arrays(levels, names=["group", "month", None])
    found = labels_of(pd.DataFrame(VALUES[0], index))
    assert list(found.along(0)) == list(found.coords) == ["group", "month", "index_2"]
    assert found.coords["group"].values.tolist() == list("uvu")
    assert_array_equal(decoded(found.coords["month"]), months.to_timestamp())

    genes = pd.Index(list("abc"), name="gene")
    assert list(labels_of(pd.DataFrame(np.eye(3), genes, genes)).coords) == ["index", "columns"]
