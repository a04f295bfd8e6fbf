"""Several files as one matrix, against NumPy's and xarray's own joins."""

import os
import pickle
import resource
import warnings

import numpy as np
import pandas as pd
import psutil
import pytest
import tifffile
import writers
import xarray as xr
import zarr
from helpers import Counting, assert_same_factors, decaying, interrupted, read_all, write_h5
from PIL import Image

import streamsor
from streamsor.matrix.frames import joined
from streamsor.matrix.operator import source_of

MOVIE = np.random.default_rng(0).integers(0, 256, (60, 16, 18), np.uint8)
MATRIX = MOVIE.reshape(60, -1)
EXACT = {"center": True, "tol": 1e-10}


@pytest.fixture(autouse=True)
def no_unexpected_doubt():
    with warnings.catch_warnings(action="error", category=streamsor.InputWarning):
        yield


def save_parts(folder, values, number, name="part{}.npy"):
    folder.mkdir(exist_ok=True)
    paths = [folder / name.format(index) for index in range(number)]
    for path, part in zip(paths, np.array_split(values, number), strict=True):
        np.save(path, part)
    return paths


def test_one_matrix_in_1_7_and_1000_files(tmp_path):
    matrix = decaying(3500, 90) + 3
    U, s, Vt = np.linalg.svd(matrix - matrix.mean(axis=0), full_matrices=False)
    results = []
    for number in (1, 7, 1000):
        save_parts(tmp_path / str(number), matrix, number)
        results.append(streamsor.svd(tmp_path / str(number) / "part*.npy", 5, **EXACT))
        np.testing.assert_allclose(results[-1].s, s[:5], rtol=1e-10)
        np.testing.assert_allclose(abs(results[-1].U), abs(U[:, :5]), atol=1e-7)
        np.testing.assert_allclose(abs(results[-1].Vt), abs(Vt[:5]), atol=1e-7)
        assert_same_factors(results[-1], results[0], 1e-9)
    assert len({result.passes for result in results}) == 1


@pytest.mark.filterwarnings("ignore::streamsor.InputWarning")
@pytest.mark.parametrize("format", writers.EVERY_FORMAT)
def test_every_format(format, tmp_path):
    paths = [tmp_path / name / "part" for name in "abc"]
    for path, part in zip(paths, np.split(MOVIE, [23, 31]), strict=True):
        path.parent.mkdir()
        writers.EVERY_FORMAT[format](path, part)
    operator = streamsor.open(paths, frame_axis=0 if "matlab" in format else None)
    np.testing.assert_array_equal(read_all(operator), MATRIX)
    picked = operator.select(frames=slice(5, 50, 4))
    np.testing.assert_array_equal(read_all(picked), MATRIX[5:50:4])
    wanted = np.linalg.svdvals(MATRIX.astype(float))[:3]
    np.testing.assert_allclose(streamsor.svd(operator, 3, tol=1e-6).s, wanted, rtol=1e-5)
    assert pickle.loads(pickle.dumps(source_of(operator))).shape == MOVIE.shape


def test_a_list_keeps_its_order_and_the_others_are_in_natural_order(tmp_path):
    paths = save_parts(tmp_path / "[1] run", MOVIE, 12)
    for data in (paths[0].parent, paths[0].parent / "*.npy", set(paths), np.array(paths, str)):
        np.testing.assert_array_equal(read_all(data), MATRIX)
    np.testing.assert_array_equal(read_all(paths[1::-1]), MATRIX[[*range(5, 10), *range(5)]])


def test_the_order_of_a_shell_s_glob_is_mended(cli, tmp_path):
    paths = save_parts(tmp_path / "run", MOVIE, 12)
    cli("convert", *sorted(paths), tmp_path / "a.h5")
    np.testing.assert_array_equal(read_all(tmp_path / "a.h5"), MATRIX)
    cli("convert", *paths[::-1], tmp_path / "b.h5")
    np.testing.assert_array_equal(read_all(tmp_path / "b.h5")[:5], MATRIX[-5:])
    assert "may be the last of the inputs" in cli("convert", *paths, "--overwrite", status=2).stderr


def field(start, days=4, seed=0):
    values = np.random.default_rng(seed).normal(280 + 10 * seed, 1 + seed, (days, 5, 6))
    coords = {
        "time": xr.date_range(start, periods=days),
        "lat": np.linspace(60, -20, 5),
        "lon": np.arange(6.0),
    }
    return xr.DataArray(values, coords, name="sst", attrs={"units": "K"})


def test_files_go_by_their_times_each_with_its_own_epoch_and_packing(tmp_path):
    starts = {"apr": "2001-04-01", "feb": "2001-02-01", "jan": "2002-01-01"}
    for seed, (name, start) in enumerate(starts.items()):
        packing = {"dtype": "i2", "scale_factor": 0.01 * (seed + 1), "add_offset": 280.0 + seed}
        field(start, seed=seed).to_netcdf(
            tmp_path / f"{name}.nc",
            format=["NETCDF4", "NETCDF3_CLASSIC"][seed % 2],
            encoding={"sst": packing | {"_FillValue": -32768}},
        )
    wanted = xr.concat(
        [xr.load_dataarray(tmp_path / f"{n}.nc") for n in ("feb", "apr", "jan")], "time"
    )
    for data in (tmp_path, tmp_path / "*.nc"):
        np.testing.assert_allclose(read_all(data), wanted.values.reshape(12, -1), rtol=1e-12)
    labelled = streamsor.svd(tmp_path, 2, frame_axis="time").to_xarray()
    np.testing.assert_array_equal(labelled.time, wanted.time)
    np.testing.assert_array_equal(labelled.lat, wanted.lat)
    with pytest.warns(streamsor.InputWarning, match="feb.nc .* not the order of their times"):
        streamsor.open([tmp_path / f"{name}.nc" for name in starts])
    field("2001-02-03").to_netcdf(tmp_path / "again.nc")
    with pytest.warns(streamsor.InputWarning, match="again.nc and .*feb.nc overlap"):
        streamsor.open(tmp_path)


def test_each_file_one_frame(tmp_path):
    days = field("2001-01-01")
    for name, day in zip("dcba", days, strict=True):
        day.to_netcdf(tmp_path / f"{name}.nc")
    with pytest.warns(streamsor.InputWarning, match="'lat', whose values repeat.*--per-file"):
        streamsor.open(tmp_path)
    operator = streamsor.open(tmp_path, per_file=True)
    np.testing.assert_array_equal(read_all(operator), days.values.reshape(4, -1))
    result = streamsor.svd(operator, 2, weights="coslat")
    assert result.to_xarray().scores.dims == ("time", "mode")
    np.testing.assert_array_equal(result.to_xarray().time, days.time)
    np.testing.assert_allclose(result.transform(tmp_path), result.U * result.s, atol=1e-9)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda x: x[:, :4], "has frames of 4 x 6, but .*a.nc has frames of 5 x 6"),
        (lambda x: x[:, ::-1], r"has another order of 'lat' \(-20.0 at \[0\]\), but .* has 60.0"),
        (lambda x: x[:, ::-1].rename(lat="latitude"), "has another order of 'latitude'"),
        (lambda x: x.assign_coords(lon=x.lon + 1), "has other values of 'lon'"),
        (lambda x: x.assign_attrs(units="degC"), "is in 'degC', but .* is in 'K'"),
        (lambda x: x.rename("u"), "holds 'u', but .* holds 'sst'"),
        (lambda x: x.convert_calendar("noleap"), "has the calendar 'noleap'"),
    ],
)
def test_a_file_that_does_not_fit_is_named(tmp_path, change, words):
    field("2001-01-01").to_netcdf(tmp_path / "a.nc")
    field("2002-01-01").assign_attrs(units="kelvin").to_netcdf(tmp_path / "b.nc")
    change(field("2003-01-01")).to_netcdf(tmp_path / "c.nc")
    with pytest.raises(streamsor.InputError, match=f"c.nc {words}"):
        streamsor.open(tmp_path)


def test_a_transposed_square_grid_does_not_fit():
    square = field("2001-01-01")[:, :, :5]
    with pytest.raises(streamsor.InputError, match=r"part 1 .* has the axes lon, lat"):
        streamsor.concat([square, square.transpose("time", "lon", "lat")])
    fitted = streamsor.svd(square, 2)
    with pytest.raises(streamsor.InputError, match="another order of 'lat'"):
        fitted.transform(square[:, ::-1])
    with pytest.warns(streamsor.InputWarning, match="other values of 'lon'.*by position"):
        fitted.transform(square.assign_coords(lon=square.lon + 1))


def test_units_are_compared_though_the_first_has_none():
    parts = [field(f"200{year}-01-01") for year in range(3)]
    parts[0].attrs, parts[2].attrs = {}, {"units": "degC"}
    with pytest.raises(streamsor.InputError, match=r"part 2 .* 'degC', but part 1 .* 'K'"):
        streamsor.concat(parts)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda x: x.assign_coords(level=850), "'level' is 850 in .*b.zarr, but 500"),
        (lambda x: x.rename("u"), "b.zarr holds 'u', but .* holds 'sst'"),
        (lambda x: x.drop_vars("time"), "dates of the files cannot be compared"),
        (lambda x: x.assign_coords(time=field("2001-01-02").time[::-1]), "overlap"),
    ],
)
def test_differences_that_bring_a_doubt(tmp_path, change, words):
    how = {"zarr_format": 2, "consolidated": False}
    field("2001-01-01").assign_coords(level=500).to_zarr(tmp_path / "a.zarr", **how)
    change(field("2002-01-01").assign_coords(level=500)).to_zarr(tmp_path / "b.zarr", **how)
    with pytest.warns(streamsor.InputWarning, match=words):
        streamsor.open(tmp_path)


def test_times_under_another_name_or_in_seconds_decide_the_order(tmp_path):
    late, early = field("2002-01-01", seed=1), field("2001-01-01")
    wanted = np.concatenate([early, late]).reshape(8, -1)
    late.to_netcdf(tmp_path / "a.nc")
    early.rename(time="valid_time").to_netcdf(tmp_path / "b.nc")
    np.testing.assert_array_equal(read_all(tmp_path), wanted)
    late.assign_coords(time=np.arange(4) + 4.0).to_netcdf(tmp_path / "a.nc")
    early.assign_coords(time=np.arange(4.0)).to_netcdf(tmp_path / "b.nc")
    np.testing.assert_array_equal(read_all(tmp_path), wanted)


@pytest.mark.parametrize(
    ("numbers", "doubted"),
    [
        (["0", "0.05", "0.1", "0.25", "0.5", "10"], True),
        (["1.1", "1.2", "1.9", "1.10", "1.11", "2.1"], False),
        (["2001.01", "2001.02", "2001.10", "2001.12", "2002.01", "2002.02"], False),
    ],
)
def test_names_with_a_point(tmp_path, numbers, doubted):
    for number, part in zip(numbers, np.split(MOVIE, 6), strict=True):
        np.save(tmp_path / f"t{number}.npy", part)
    (tmp_path / "latest.npy").symlink_to(f"t{numbers[-1]}.npy")
    np.testing.assert_array_equal(read_all(tmp_path), MATRIX)
    with warnings.catch_warnings(action="ignore"):
        assert any("decimals" in note for note in streamsor.open(tmp_path).notes) == doubted


def test_tables_with_their_columns_in_another_order(tmp_path):
    table = pd.DataFrame(decaying(20, 3), columns=["a", "b", "c"])
    table.to_parquet(tmp_path / "1.parquet")
    table[["b", "a", "c"]].to_parquet(tmp_path / "2.parquet")
    with pytest.raises(streamsor.InputError, match="2.parquet has another order"):
        streamsor.open(tmp_path)
    with pytest.raises(streamsor.InputError, match="another order"):
        streamsor.svd(table, 1).transform(tmp_path / "2.parquet")
    weights = pd.Series([0.0, 1, 2], ["c", "b", "a"])
    with pytest.raises(streamsor.InputError, match="another order"):
        streamsor.svd(tmp_path / "1.parquet", 1, weights=weights)
    assert streamsor.svd(table, 1, weights=weights[::-1]).weights.tolist() == [2, 1, 0]


def test_new_files_use_the_array_of_the_fit(tmp_path):
    for name, start in (("a", "2001-01-01"), ("b", "2002-01-01")):
        xr.Dataset({"sst": (sst := field(start)), "ice": -sst}).to_netcdf(tmp_path / f"{name}.nc")
    fit = streamsor.svd(tmp_path / "a.nc", 2, dataset="sst")
    np.testing.assert_allclose(fit.transform(tmp_path / "b.nc"), fit.U * fit.s, atol=1e-9)


def test_faults_name_their_file(tmp_path):
    paths = save_parts(tmp_path / "run", MOVIE, 3)
    with pytest.raises(FileNotFoundError, match="no file matches"):
        streamsor.open(tmp_path / "*.nc")
    with pytest.raises(FileNotFoundError, match="absent.npy"):
        streamsor.open([paths[0], tmp_path / "absent.npy"])
    with pytest.raises(streamsor.InputError, match="inputs are never written to"):
        streamsor.svd(paths, 2, output=paths[2], overwrite=True)
    operator = streamsor.open(paths)
    os.truncate(paths[1], 200)
    with pytest.raises(streamsor.InputError, match="part1.npy is truncated"):
        streamsor.open(paths)
    with pytest.raises(streamsor.InputError, match="part1.npy changed"):
        streamsor.svd(operator, 2)
    np.save(paths[1], MOVIE[:20].astype("u2"))
    with pytest.warns(streamsor.InputWarning, match="part1.npy holds uint16"):
        assert streamsor.open(paths).dtype == np.uint16


def test_what_else_a_folder_holds(tmp_path):
    save_parts(tmp_path, MOVIE, 3)
    (tmp_path / "_SUCCESS").touch()
    Image.fromarray(MOVIE[0]).save(tmp_path / "preview.png")
    with pytest.warns(streamsor.InputWarning, match="1 file in the folder ignored"):
        assert streamsor.open(tmp_path).shape == MATRIX.shape
    write_h5(tmp_path / "other.h5", MOVIE)
    with pytest.raises(streamsor.InputError, match=r"several kinds .*\*\.h5"):
        streamsor.open(tmp_path)


def test_a_folder_of_stacks_whose_last_has_one_page(tmp_path):
    for index, part in enumerate([MOVIE[:30], MOVIE[30:59], MOVIE[59]]):
        tifffile.imwrite(tmp_path / f"rec_{index + 9}.tif", part)
    np.testing.assert_array_equal(read_all(tmp_path), MATRIX)


def test_a_file_that_another_links_to_counts_once(tmp_path):
    import h5py

    write_h5(tmp_path / "data.h5", MOVIE)
    with h5py.File(tmp_path / "master.h5", "w") as file:
        file["frames"] = h5py.ExternalLink("data.h5", "data")
    assert streamsor.open(tmp_path).shape == MATRIX.shape


@pytest.mark.parametrize("stacks", [True, False])
@pytest.mark.parametrize(
    ("names", "shown"),
    [
        (("Ch1_{}", "Ch2_{}"), "Ch1_*"),
        (("t{}_c00", "t{}_c01"), "t*_c00"),
        (("green-{}", "red-{}"), "green-*"),
        (("day1_{}", "day2_{}"), None),
    ],
)
def test_two_channels_in_one_folder(tmp_path, names, shown, stacks):
    for index in range(6):
        frames = MOVIE[index * 10 :][:10] if stacks else MOVIE[index]
        tifffile.imwrite(tmp_path / f"{names[index // 3].format(index % 3)}.tif", frames)
    if shown is None:
        assert not streamsor.open(tmp_path).notes
        return
    with pytest.warns(streamsor.InputWarning, match="2 channels") as caught:
        streamsor.open(tmp_path)
    assert f"'{tmp_path}/{shown}.tif'" in str(caught[0].message)
    np.testing.assert_array_equal(
        read_all(tmp_path / f"{shown}.tif"), MATRIX[: 30 if stacks else 3]
    )


def test_more_files_than_descriptors(tmp_path):
    """LZF is read through h5py, which keeps a file open."""
    matrix = decaying(300, 20)
    for index, part in enumerate(np.split(matrix, 150)):
        write_h5(tmp_path / f"{index}.h5", part, compression="lzf")
    limits, before = resource.getrlimit(resource.RLIMIT_NOFILE), psutil.Process().num_fds()
    resource.setrlimit(resource.RLIMIT_NOFILE, (before + 60, limits[1]))
    try:
        found = streamsor.svd(tmp_path, 3, tol=1e-10).s
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    np.testing.assert_allclose(found, np.linalg.svdvals(matrix)[:3], rtol=1e-9)
    assert psutil.Process().num_fds() <= before


def test_chunks_of_files_of_uneven_length_are_decoded_once(monkeypatch):
    monkeypatch.setattr(joined, "_WORTH_A_BAND", 1)
    parts = [Counting(part, (10, 288)) for part in np.split(MATRIX, [17, 41])]
    streamsor.svd(streamsor.concat(parts), 2, method="sor", workers=1, memory="400KB")
    assert all(np.index_exp[key][0].start % 10 == 0 for part in parts for key in part.keys)
    assert [part.passes for part in parts] == [1, 1, 1]


def test_concat_takes_anything_and_counts_on_its_parts(tmp_path):
    last = streamsor.open(np.moveaxis(MOVIE, 0, 2), frame_axis=2).select(frames=slice(40, 60))
    middle = zarr.create_array(tmp_path / "a.zarr", data=MOVIE[20:40], chunks=(7, 5, 5))
    operator = streamsor.concat([write_h5(tmp_path / "a.h5", MOVIE[:20]), middle, last])
    np.testing.assert_array_equal(read_all(operator), MATRIX)
    result = streamsor.svd(operator, 2, passes=2, tol=0)
    assert (operator.passes, last.passes, last.bytes_read) == (2, 2, 2 * MOVIE[40:].size)
    assert result.input_shape == MOVIE.shape
    for bad in ([], MOVIE, "a.h5", 3):
        with pytest.raises(streamsor.InputError, match="takes a list"):
            streamsor.concat(bad)


def test_a_cluster_and_a_checkpoint(client, tmp_path, monkeypatch):
    matrix = decaying(900, 400)
    paths = save_parts(tmp_path / "run", matrix, 9)
    whole = streamsor.svd(matrix, 3, **EXACT)
    assert_same_factors(streamsor.svd(paths, 3, client=client, **EXACT), whole, 1e-6)
    mixed = streamsor.concat([*paths[:8], matrix[800:]])
    assert_same_factors(streamsor.svd(mixed, 3, client=client, **EXACT), whole, 1e-6)
    how = {"checkpoint": tmp_path / "c", **EXACT}
    interrupted(monkeypatch, 1, streamsor.svd, paths, 3, **how)
    with pytest.raises(streamsor.InputError, match="other data"):
        streamsor.svd([paths[0], *paths[:0:-1]], 3, **how)
    resumed = streamsor.svd(paths, 3, **how)
    assert resumed.resumed_passes == 1
    assert_same_factors(resumed, whole, 1e-6)


def test_urls(web, tmp_path):
    paths = save_parts(tmp_path / "run", MOVIE, 11)
    for data in ([f"{web.url}/run/{path.name}" for path in paths], f"{web.url}/run/part*.npy"):
        np.testing.assert_array_equal(read_all(data), MATRIX)


def test_a_name_comes_before_the_same_with_a_number(tmp_path):
    for value, name in enumerate(["run", "run2", "run10"]):
        np.save(tmp_path / f"{name}.npy", np.full((2, 3), value))
    assert read_all(tmp_path / "*.npy")[::2, 0].tolist() == [0, 1, 2]
