"""Classic NetCDF and the CF conventions, against netCDF4 and xarray."""

import os
from pathlib import Path

import fsspec
import netCDF4
import numpy as np
import pytest
import xarray as xr
from helpers import read_all
from hypothesis import given, settings
from hypothesis import strategies as st

from streamsor import InputError
from streamsor.common.types import whole
from streamsor.formats.detect import open_source
from streamsor.formats.netcdf3 import catalog as netcdf3
from streamsor.storage.buffers import Buffers
from streamsor.storage.location import Location

FORMATS = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"]
NAMES = ["mode", "data", "fp", "dimensions", "variables", "shape", "_attributes", "close", "é"]


def classic(path, name):
    source = netcdf3.catalog(Location.of(path)).choose(name)
    return source.read(whole(source.shape), Buffers())


@settings(max_examples=120)
@given(
    st.sampled_from(FORMATS),
    st.tuples(*[st.integers(1, 5)] * 3),
    st.lists(
        st.tuples(st.sampled_from(["i1", "i2", "i4", "f4", "f8", "u2"]), st.booleans()),
        min_size=1,
        max_size=4,
    ),
    st.dictionaries(st.sampled_from(NAMES), st.sampled_from(["w", "", 3, [1.5, 2]]), max_size=4),
    st.sampled_from(["as written", "no padding", "more padding", "streaming", "truncated"]),
)
def test_classic_files(tmp_path_factory, format, shape, variables, attributes, ending):
    path, wanted = tmp_path_factory.mktemp("nc") / "a.nc", {}
    with netCDF4.Dataset(path, "w", format=format) as file:
        file.setncatts(attributes)
        for name, length in zip("rtyx", (None, *shape), strict=True):
            file.createDimension(name, length)
        for number, (dtype, is_record) in enumerate(variables):
            dtype = dtype if format.endswith("DATA") else dtype.replace("u", "i")
            variable = file.createVariable(f"v{number}", dtype, ("tr"[is_record], "y", "x"))
            variable.setncatts(attributes)
            values = np.random.default_rng(number).integers(1, 99, shape).astype(dtype)
            variable[:] = wanted[variable.name] = values
    data = path.read_bytes()
    records = [v for v, (_, is_record) in zip(wanted.values(), variables, strict=True) if is_record]
    last = records[-1][-1] if records else values
    last = last.astype(last.dtype.newbyteorder(">")).tobytes()
    end, width = data.rindex(last) + len(last), 8 if format.endswith("DATA") else 4
    if ending == "streaming" and records:
        path.write_bytes(data[:4] + b"\xff" * width + data[4 + width : end])
    elif ending == "more padding":
        path.write_bytes(data + bytes(13))
    elif ending in ("no padding", "truncated"):
        os.truncate(path, end - (ending == "truncated"))
    for name, values in wanted.items():
        if ending == "truncated":
            with pytest.raises(InputError, match=r"a\.nc is truncated"):
                classic(path, name)
        else:
            np.testing.assert_array_equal(classic(path, name), values)


def write(path, stored, format="NETCDF3_CLASSIC", **attributes):
    with netCDF4.Dataset(path, "w", format=format) as file:
        file.createDimension("time", None)
        file.createDimension("x", stored.shape[1])
        file.createVariable("time", "f8", ("time",))[:] = range(len(stored))
        variable = file.createVariable("v", stored.dtype, ("time", "x"))
        variable[:] = stored
        variable.setncatts(attributes)
    return path


def test_a_header_that_is_cut_or_garbled_is_refused(tmp_path):
    data = write(path := tmp_path / "a.nc", np.ones((3, 4), "f4"), units="m").read_bytes()
    for length in range(4, len(data), 3):
        path.write_bytes(data[:length])
        with pytest.raises(InputError, match="truncated"):
            classic(path, "v")
    path.write_bytes(data[:8] + b"\x7f" * 8 + data[16:])
    with pytest.raises(InputError, match="header .* is damaged"):
        classic(path, "v")
    path.write_bytes(data[:4] + b"\xff" * 4 + data[8:-5])
    with pytest.raises(InputError, match="truncated"):
        classic(path, "v")


@pytest.mark.parametrize("held", [0, 10**6])
def test_records_from_a_url(tmp_path, monkeypatch, held):
    monkeypatch.setattr(netcdf3, "_HELD_BYTES", held)
    monkeypatch.setattr("streamsor.sources.raw._MERGED_READ", 100)
    stored = np.arange(70, dtype="i2").reshape(10, 7)
    url = f"memory://{tmp_path.name}/a.nc"
    fsspec.filesystem("memory").pipe(url, write(tmp_path / "a.nc", stored).read_bytes())
    np.testing.assert_array_equal(read_all(url), stored)


def decoded(path):
    source = open_source(path)
    return source.read(whole(source.shape), Buffers()), source


KELVIN = np.linspace(250, 310, 600).reshape(20, 30)


@pytest.mark.parametrize("format", ["NETCDF3_CLASSIC", "NETCDF4"])
@pytest.mark.parametrize(
    ("dtype", "scale", "offset", "limits", "doubt"),
    [
        ("i2", 0.01, 400, {"valid_range": np.float32([180.25, 330.75])}, False),
        ("i2", 0.01, 400, {"valid_range": np.float32([180, 330])}, False),
        ("i2", 0.01, 0, {"valid_range": np.float64([0, 1000])}, False),
        ("i2", -0.01, 400, {"valid_min": 180.5, "valid_max": 330.0}, False),
        ("i2", 0.001, 280, {"valid_min": 0.0}, False),
        ("i2", 0.01, 400, {"valid_range": np.float32([250, 310])}, False),
        ("i2", 0.01, 400, {"valid_range": np.float32([-20000, 0])}, False),
        ("i2", 0.01, 400, {"valid_range": np.int32([100, 40000])}, False),
        ("i2", 0.01, 400, {"valid_range": np.int16([180, 330])}, True),
        ("f4", 0.1, 273.15, {"valid_range": np.float32([250, 310])}, True),
    ],
    ids=str,
)
def test_good_packed_data_is_kept(tmp_path, format, dtype, scale, offset, limits, doubt):
    stored = (KELVIN - offset) / scale
    stored = (stored if dtype == "f4" else np.rint(stored)).astype(dtype)
    packing = {"scale_factor": np.float32(scale), "add_offset": np.float32(offset)}
    values, source = decoded(write(tmp_path / "a.nc", stored, format, **packing, **limits))
    with xr.open_dataset(tmp_path / "a.nc") as file:  # xarray ignores the valid range
        np.testing.assert_allclose(values, file["v"], rtol=1e-6)
    assert bool(source.traits.notes) == doubt


@pytest.mark.parametrize(
    ("marker", "attributes", "revision"),
    [
        (30000, {"valid_range": np.float32([180.5, 330.5])}, 1),
        (30000, {"valid_range": np.int16([0, 4000])}, 0),
        (-999, {"missing_value": np.float32(-99.9)}, 1),
        (-9990, {"missing_value": np.float32(-999)}, 1),
        (-999, {"missing_value": np.float32(-999)}, 0),
    ],
    ids=str,
)
def test_bad_packed_data_is_missing(tmp_path, marker, attributes, revision):
    stored, land = np.rint(KELVIN * 10).astype("i2"), np.arange(30) < 20
    stored[:, land] = marker
    values, source = decoded(write(tmp_path / "a.nc", stored, scale_factor=0.1, **attributes))
    np.testing.assert_allclose(values, np.where(land, np.nan, stored / 10))
    assert source.traits.revision == revision


def test_flags_beyond_a_stored_range_do_not_make_it_physical(tmp_path):
    stored = np.tile(np.arange(249, 256, dtype="i2"), (5, 1))
    path = write(tmp_path / "a.nc", stored, scale_factor=0.1, valid_range=np.int16([0, 100]))
    assert np.isnan(decoded(path)[0]).all()


def test_a_range_that_fits_neither_way_is_noted(tmp_path):
    stored = np.rint(KELVIN * 10).astype("i2")
    path = write(tmp_path / "a.nc", stored, scale_factor=0.1, valid_range=[-50.5, 50.5])
    assert "makes most values missing" in decoded(path)[1].traits.notes[0]


def test_an_ambiguous_range_with_no_sample_is_noted(tmp_path, monkeypatch):
    monkeypatch.setattr("streamsor.sources.spot_check._MOST_BYTES", 1)
    stored = np.rint(KELVIN * 100).astype("i2")
    path = write(tmp_path / "a.nc", stored, scale_factor=0.01, valid_range=[0.0, 1000.0])
    assert "in doubt" in decoded(path)[1].traits.notes[0]


def test_a_scale_factor_with_several_values_is_refused(tmp_path):
    with pytest.raises(InputError, match="scale_factor"):
        decoded(write(tmp_path / "a.nc", np.ones((3, 2), "i2"), scale_factor=[1.0, 2.0]))


@pytest.mark.parametrize("format", ["NETCDF3_CLASSIC", "NETCDF4"])
@pytest.mark.parametrize(
    ("dimension", "coordinate", "attributes"),
    [
        ("Time", None, {}),
        ("time_counter", None, {}),
        ("n", "n", {"axis": "T"}),
        ("n", "n", {"standard_name": "time"}),
        ("n", "n", {"units": "hours since 1900-01-01"}),
        ("n", "centred", {"units": "seconds since 1970-01-01"}),
    ],
    ids=str,
)
def test_time_under_any_name(tmp_path, format, dimension, coordinate, attributes):
    stack = KELVIN.reshape(4, 5, 30)
    with netCDF4.Dataset(tmp_path / "a.nc", "w", format=format) as file:
        for name, length in zip(("y", dimension, "x"), stack.shape, strict=True):
            file.createDimension(name, length)
        file.createVariable("v", "f8", ("y", dimension, "x"))[:] = stack
        if coordinate:
            file.createVariable(coordinate, "f8", (dimension,)).setncatts(attributes)
        if coordinate != dimension:
            file["v"].coordinates = "centred"
    np.testing.assert_array_equal(read_all(tmp_path / "a.nc"), stack.swapaxes(0, 1).reshape(5, -1))


@pytest.mark.parametrize("format", ["NETCDF3_CLASSIC", "NETCDF4"])
@pytest.mark.parametrize("named", ["in full", "from here", "from another folder"])
def test_only_the_writer_of_the_input_is_flushed(tmp_path, monkeypatch, format, named):
    values, namesake = np.arange(12.0).reshape(3, 4), tmp_path / "other" / "a.nc"
    namesake.parent.mkdir()
    monkeypatch.chdir(tmp_path)
    folder = tmp_path if named == "in full" else Path()
    with (
        netCDF4.Dataset(folder / "a.nc", "w", format=format) as ours,
        netCDF4.Dataset(folder / "other" / "a.nc", "w", format=format) as other,
    ):
        for file in (ours, other):
            file.createDimension("row", None)
            file.createDimension("column", 4)
            file.createVariable("v", "f8", ("row", "column"))[:] = values
        if named == "from another folder":
            monkeypatch.chdir(tmp_path.parent)
        before = namesake.read_bytes()
        np.testing.assert_array_equal(read_all(tmp_path / "a.nc"), values)
        assert namesake.read_bytes() == before
        flushed = (tmp_path / "a.nc").read_bytes()
        read_all(tmp_path / "a.nc")
        assert (tmp_path / "a.nc").read_bytes() == flushed
