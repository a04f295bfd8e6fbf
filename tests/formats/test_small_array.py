"""Masks and weights: arrays of one axis or more, and single pictures, which are read whole."""

import h5py
import netCDF4
import numpy as np
import pytest
import scipy.io
import tifffile
import xarray as xr
import zarr
from numpy.testing import assert_array_equal
from PIL import Image

import streamsor
from streamsor import InputError
from streamsor.formats.detect import open_source
from streamsor.formats.small_array import read_small
from streamsor.storage.location import Location

VECTOR = np.array([0.5, 2, 0, 7, 1])
MASK = np.arange(35).reshape(5, 7) % 3 == 0


def read(path, name=None):
    return read_small(Location.of(path), name)


def write_hdf5(path, values):
    with h5py.File(path, "w") as file:
        file.create_dataset("w", data=values, compression="gzip", chunks=(2,))


@pytest.mark.parametrize("values", [VECTOR, VECTOR > 0.7], ids=["numbers", "booleans"])
@pytest.mark.parametrize(
    ("name", "write"), [("w.npy", np.save), ("w.h5", write_hdf5), ("w.zarr", zarr.save_array)]
)
def test_a_vector_is_read_though_it_cannot_be_opened(tmp_path, web, name, write, values):
    write(tmp_path / name, values)
    for place in (tmp_path / name, f"{web.url}/{name}"):
        found, labels = read(place)
        assert_array_equal(found, values, strict=True)
        assert labels.dims == ("",)
    with pytest.raises(InputError, match="has one axis"):
        streamsor.open(tmp_path / name)


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC", "zarr"])
def test_weights_are_told_from_their_coordinates_and_decoded(tmp_path, kind):
    weights = np.where(VECTOR == 7, np.nan, VECTOR)
    data = xr.Dataset({"w": ("lat", weights)}, {"lat": np.arange(5.0), "band": ("lat", VECTOR)})
    data.w.encoding = {"dtype": "i2", "scale_factor": 0.5, "_FillValue": -1}
    path = tmp_path / "w"
    data.to_zarr(path, zarr_format=2) if kind == "zarr" else data.to_netcdf(path, format=kind)
    values, labels = read(path)
    assert_array_equal(values, weights)
    assert labels.dims == ("lat",)
    assert_array_equal(labels.coords["lat"].values, np.arange(5))
    assert_array_equal(read(path, "lat")[0], np.arange(5))


def test_several_arrays_are_listed_and_none_is_guessed(tmp_path):
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w") as file:
        file.createDimension("y", 5)
        file.createDimension("x", 7)
        file.createVariable("field", "f4", ("y", "x"))[:] = 1
        file["field"].cell_measures = "area: area"
        file.createVariable("area", "f4", ("y", "x"))[:] = MASK
        file.createVariable("gw", "f8", ("y",))[:] = VECTOR
    listed = r"Write FILE:NAME.*\n  field .*\n  area .*\n  gw  \(5 float64\)$"
    with pytest.raises(InputError, match=f"holds 3 arrays. {listed}"):
        read(path)
    with pytest.raises(InputError, match=f"has no array 'mask'. {listed}"):
        read(path, "mask")
    with pytest.raises(InputError, match="dimension with no values"):
        read(path, "y")
    assert_array_equal(read(path, "/area")[0], MASK)
    assert open_source(path).traits.dataset == "field"


def test_a_matlab_vector_keeps_its_two_axes(tmp_path):
    scipy.io.savemat(tmp_path / "w.mat", {"w": VECTOR, "count": 5, "note": "text"})
    assert_array_equal(read(tmp_path / "w.mat")[0], [VECTOR])


@pytest.mark.parametrize("mode", ["1", "L", "P", "RGB", "RGBA"])
@pytest.mark.parametrize("name", ["m.png", "m.tif"])
def test_a_picture_in_black_and_white_has_two_axes(tmp_path, web, name, mode):
    Image.fromarray(MASK).convert(mode).save(tmp_path / name)
    for place in (tmp_path / name, f"{web.url}/{name}"):
        values, labels = read(place)
        assert_array_equal(values != 0, MASK)
        assert labels.dims == ("y", "x")
    with pytest.raises(InputError, match="leave out ':mask'"):
        read(tmp_path / name, "mask")


def test_colours_that_differ_are_kept(tmp_path):
    colours = np.random.default_rng(0).integers(0, 255, (5, 7, 3), np.uint8)
    tifffile.imwrite(tmp_path / "c.tif", colours)
    Image.fromarray(colours).convert("RGBA").save(tmp_path / "c.png")
    for name in ("c.tif", "c.png"):
        values, labels = read(tmp_path / name)
        assert_array_equal(values, colours)
        assert labels.dims == ("y", "x", "colour")


def test_what_is_no_mask_is_refused(tmp_path):
    np.save(tmp_path / "text.npy", ["a", "b"])
    np.save(tmp_path / "one.npy", 1.0)
    np.save(tmp_path / "empty.npy", np.empty(0))
    (tmp_path / "cut.png").write_bytes(b"\x89PNG\r\n\x1a\n" + bytes(30))
    for name, words in [
        ("text.npy", "holds strings"),
        ("one.npy", "single value"),
        ("empty.npy", "0 values"),
        ("cut.png", "cannot read"),
        ("absent.npy", "does not exist"),
    ]:
        with pytest.raises(InputError, match=words):
            read(tmp_path / name)


def test_an_array_that_memory_cannot_hold_is_refused(tmp_path, monkeypatch):
    np.save(tmp_path / "w.npy", VECTOR)
    monkeypatch.setattr("streamsor.formats.small_array._MEMORY_SHARE", 0)
    with pytest.raises(InputError, match="too large to be held"):
        read(tmp_path / "w.npy")
