"""Tables, lists and other objects in memory."""

import pickle

import dask.array as da
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
import zarr
from helpers import lapack, peak_of, write_h5
from PIL import Image

import streamsor
from streamsor import InputError
from streamsor.formats.objects import frame_list
from streamsor.matrix.operator import source_of
from streamsor.storage.buffers import Buffers

NUMBERS = np.random.default_rng(0).integers(0, 2, (30, 4))
FRAMES = np.random.default_rng(1).integers(0, 200, (6, 12, 10))
SPARSE = scipy.sparse.csr_array(NUMBERS)


def values_of(data):
    source = source_of(streamsor.open(data))
    return source.read(tuple(slice(0, length) for length in source.shape), Buffers())


@pytest.mark.parametrize(
    "dtypes",
    [
        ["Int64"] * 4,
        ["Int8", "Float64", "boolean", "UInt16"],
        [bool, float, "f4", "u1"],
        [object, "category", "Sparse[float]", int],
    ],
    ids=str,
)
def test_a_table_of_any_numeric_mix(dtypes):
    table = pd.DataFrame(NUMBERS).astype(dict(enumerate(dtypes)))
    np.testing.assert_array_equal(values_of(table), NUMBERS)
    np.testing.assert_allclose(streamsor.svd(table, 2).s, lapack(NUMBERS)[:2], rtol=1e-4)


def test_pandas_na_is_missing():
    table = pd.DataFrame(NUMBERS + 2**40, dtype="Int64")
    table[4] = pd.array([pd.NA] * 30, "boolean")
    np.testing.assert_array_equal(values_of(table), np.c_[NUMBERS + 2**40, np.full(30, np.nan)])
    table.iloc[7, 1] = pd.NA
    with pytest.raises(InputError, match="7"):
        streamsor.svd(table, 1)


def test_columns_that_are_not_numbers_are_named():
    table = pd.DataFrame({"nnz": [1, 2], "code": ["1", "2"], "day": pd.to_datetime([1, 2])})
    with pytest.raises(InputError, match="2 columns.*'code'.*'day'.*select_dtypes"):
        streamsor.open(table)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([SPARSE, SPARSE], "sparse.*streamsor.concat"),
        ([NUMBERS, SPARSE], "sparse"),
        (np.asarray(SPARSE), r"sparse.*\.item\(\)"),
        (pd.DataFrame({"row": [SPARSE, SPARSE]}), "sparse"),
        (da.from_array(NUMBERS).map_blocks(scipy.sparse.csr_array), r"sparse.*\.compute"),
        (xr.Dataset({"sst": (("y", "x"), NUMBERS)}), r"collection of arrays \(sst\)"),
        (iter(FRAMES), "list of frames"),
        ([FRAMES[0], FRAMES[1], FRAMES[2].T], "Item 0 is 12 x 10 and item 2 is 10 x 12"),
        ([[1, 2], [3]], "differ in length"),
        ([], "one axis"),
    ],
    ids=lambda each: each if isinstance(each, str) else type(each).__name__,
)
def test_what_is_refused_is_told_as_what_it_is(data, message):
    with pytest.raises(InputError, match=message):
        streamsor.open(data)


def test_a_saved_sparse_matrix(tmp_path):
    np.save(tmp_path / "a.npy", SPARSE)
    (tmp_path / "b").write_bytes(pickle.dumps(SPARSE))
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match="is a sparse matrix"):
            streamsor.open(path)


@pytest.mark.parametrize("stacked", [0, 2**23])
def test_a_list_of_frames_of_every_kind(tmp_path, monkeypatch, stacked):
    monkeypatch.setattr(frame_list, "_STACKED_BYTES", stacked)
    np.save(tmp_path / "a.npy", FRAMES[1].astype(">i2"))
    with h5py.File(write_h5(tmp_path / "a.h5", FRAMES[2])) as file:
        frames = [
            FRAMES[0].astype("u1"),
            np.load(tmp_path / "a.npy", mmap_mode="r"),
            file["data"],
            zarr.array(FRAMES[3] + 0.5, chunks=(4, 5)),
            da.from_array(FRAMES[4], chunks=6),
            FRAMES[5].tolist(),
        ]
        expected = np.array([np.asarray(frame) for frame in frames])
        np.testing.assert_array_equal(values_of(frames), expected)
        np.testing.assert_array_equal(values_of([frames[:3], frames[3:]])[1], expected[3:])
        found = streamsor.svd(frames, 2, frame_axis=1)
        np.testing.assert_allclose(found.s, lapack(np.moveaxis(expected, 1, 0))[:2], rtol=1e-3)
        with pytest.raises(InputError, match="input"):
            streamsor.svd(frames, 2, output=tmp_path / "a.h5", overwrite=True)
    masked = [np.ma.masked_array(frame, FRAMES[0] > 150) for frame in FRAMES]
    np.testing.assert_array_equal(values_of(masked), np.where(FRAMES[0] > 150, np.nan, FRAMES))


def test_a_list_of_large_frames_is_not_copied():
    frames = [np.random.default_rng(i % 3).random((100, 200), "f4") for i in range(3)] * 400
    found, peak = peak_of(lambda: streamsor.svd(frames, 2, memory="30MB", workers=1))
    assert peak < 40e6  # a copy of the list would take 96 MB
    np.testing.assert_allclose(found.s, 20 * lapack(np.array(frames[:3]))[:2], rtol=1e-3)


def test_an_open_data_set_s_labels_count(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["x"] = FRAMES
        file["x"].dims[2].label = "time"
        assert streamsor.open(file["x"]).frame_axis == 2


def test_new_data_keeps_its_named_axis_where_either_would_fit():
    cube = np.random.default_rng(2).random((8, 8, 8))
    result = streamsor.svd(np.concatenate([cube, cube]), 2)
    labelled = xr.DataArray(cube, dims=("time", "y", "x")).transpose("y", "x", "time")
    np.testing.assert_allclose(result.transform(labelled), result.transform(cube))


def test_the_palettes_of_a_list_of_pictures_are_resolved():
    rng = np.random.default_rng(0)
    indices, colours = rng.integers(0, 9, (4, 5, 6), "u1"), rng.integers(0, 256, (9, 3), "u1")
    pictures = [Image.fromarray(frame) for frame in indices]
    for picture in pictures:
        picture.putpalette(colours.tobytes())
    pictures[2] = pictures[2].convert("RGB")  # as the later frames of a GIF are
    np.testing.assert_array_equal(values_of(pictures), colours[indices])
    np.testing.assert_array_equal(values_of(pictures[:2]), colours[indices[:2]])
