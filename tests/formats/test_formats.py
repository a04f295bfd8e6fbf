"""Each kind of file, written here, opens right or is refused by name."""

import gzip
import os
import sys
import zipfile

import h5py
import imagecodecs
import netCDF4
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import tifffile
import writers
import xarray as xr
import zarr
from helpers import assert_same_factors, lapack, read_all, write_h5

import streamsor
from streamsor import InputError
from streamsor.matrices import Scene

STACK = Scene(23, 18, 22)[:]
MATRIX = STACK.reshape(23, -1)


@pytest.mark.parametrize("write", writers.EVERY_FORMAT.values(), ids=writers.EVERY_FORMAT)
def test_one_matrix_in_every_format_gives_the_same_factors(tmp_path, write):
    write(path := tmp_path / "données de l'été.bin", STACK)
    np.testing.assert_array_equal(read_all(path), MATRIX)
    result = streamsor.svd(path, 3, oversample=4, dtype="f8", memory="600KB")
    assert result.frame_shape == STACK.shape[1:]
    assert_same_factors(result, streamsor.svd(STACK, 3, oversample=4, dtype="f8"), 1e-9)
    for suffix in (".h5", ".zarr"):
        streamsor.convert(path, tmp_path / f"out{suffix}", frames=slice(2, 20, 3))
        np.testing.assert_array_equal(read_all(tmp_path / f"out{suffix}"), MATRIX[2:20:3])


def test_objects_of_other_libraries(tmp_path):
    path = writers.netcdf(tmp_path / "a.nc", STACK.astype("f4"), "NETCDF4")
    np.save(tmp_path / "a.npy", STACK)
    with (
        xr.open_dataset(path) as lazy,
        netCDF4.Dataset(path) as file,
        h5py.File(tmp_path / "b.h5", "w") as new,
    ):
        new["unflushed"] = STACK
        mapped = np.load(tmp_path / "a.npy", mmap_mode="r")
        objects = [lazy.field, lazy.field.chunk(time=5), file["field"], new["unflushed"], mapped]
        for data in (*objects, zarr.array(STACK), pd.DataFrame(MATRIX), MATRIX.tolist()):
            np.testing.assert_allclose(streamsor.svd(data, 2).s, lapack(MATRIX)[:2], rtol=1e-4)


def test_several_arrays_are_listed_and_never_chosen_by_size(tmp_path):
    path = write_h5(write_h5(tmp_path / "a.h5", STACK, "big"), np.eye(2), "group/small")
    write_h5(path, np.arange(5), "vector")
    with pytest.raises(
        InputError, match=r"(?s)--dataset.*big  \(23 x 18 x 22 uint8\).*group/small"
    ) as refusal:
        streamsor.open(path)
    assert "vector" not in str(refusal.value)
    assert streamsor.open(path, "/group/small").shape == (2, 2)
    with pytest.raises(InputError, match=r"(?s)no array 'group'.*group/small"):
        streamsor.open(path, "group")
    with pytest.raises(InputError, match="one axis"):
        streamsor.open(path, "vector")


def test_matlab_keeps_its_orientation_and_types(tmp_path):
    values = np.arange(6.0).reshape(2, 3) * (1 + 2j)
    pairs = values.view([("real", "f8"), ("imag", "f8")])
    path = writers.matlab_73(
        tmp_path / "a.mat", z=(pairs, "double"), empty=(np.zeros(2, "u8"), "double")
    )
    with h5py.File(path, "a") as file:
        file["empty"].attrs["MATLAB_empty"] = 1
    np.testing.assert_array_equal(read_all(path), values)
    with pytest.raises(InputError, match="is empty"):
        streamsor.open(path, "empty")
    for compress in (False, True):
        variables = {"x": values.real, "z": values, "s": scipy.sparse.eye(3).tocsc()}
        scipy.io.savemat(tmp_path / "b.mat", variables, do_compression=compress)
        np.testing.assert_array_equal(read_all(tmp_path / "b.mat", dataset="z"), values)
        assert streamsor.open(tmp_path / "b.mat", "x").dtype == "f8"
    np.testing.assert_array_equal(read_all(tmp_path / "b.mat", dataset="s"), np.eye(3))


@pytest.mark.parametrize("format", ["NETCDF3_CLASSIC", "NETCDF4"])
@pytest.mark.parametrize(
    "attributes",
    [
        {"scale_factor": 0.5, "add_offset": 270.0, "_FillValue": np.int16(-999)},
        {"missing_value": np.int16([-999, 5])},
        {"valid_range": np.int16([0, 200]), "scale_factor": np.float32(2)},
        {"valid_min": np.int16(100)},
        {"_Unsigned": "true", "_FillValue": np.int16(-1), "valid_range": np.int16([0, -6])},
        {},
    ],
    ids=lambda attributes: "+".join(attributes),
)
def test_cf_decoding_agrees_with_netcdf4(tmp_path, format, attributes):
    stored = STACK.astype("i2")
    stored[:, 0, :4] = [-999, -1, -3, -32767 if "_Unsigned" not in attributes else -7]
    path = writers.netcdf(tmp_path / "a.nc", stored, format, **attributes)
    with netCDF4.Dataset(path) as file:
        wanted = file["field"][:].astype(float).filled(np.nan)
    assert np.isnan(wanted).any()
    np.testing.assert_allclose(read_all(path), wanted.reshape(23, -1), rtol=1e-6)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    "encoding", [{"dtype": "i2", "scale_factor": 0.5, "_FillValue": -9}, {"_FillValue": 1e20}]
)
def test_zarr_written_by_xarray(tmp_path, version, encoding):
    field = np.moveaxis(STACK, 0, 1).astype(float)
    field[2, :, 3] = np.nan
    dataset = xr.Dataset({"sst": (("y", "time", "x"), field)}, {"lat": (("y", "x"), field[:, 0])})
    dataset.to_zarr(tmp_path / "a.zarr", zarr_format=version, encoding={"sst": encoding})
    np.testing.assert_array_equal(
        read_all(tmp_path / "a.zarr"), np.moveaxis(field, 1, 0).reshape(23, -1)
    )


def test_nwb_applies_its_conversions(tmp_path):
    path = write_h5(tmp_path / "a.nwb", MATRIX, "acquisition/probe/data")
    write_h5(path, np.ones((4, 4)), "processing/masks/image_mask")
    write_h5(path, channels := np.linspace(1, 2, 396), "acquisition/probe/channel_conversion")
    with h5py.File(path, "a") as file:
        file.attrs["nwb_version"] = "2.7.0"
        file["acquisition/probe/data"].attrs.update(conversion=1e-3, offset=2.0)
    np.testing.assert_allclose(read_all(path), MATRIX * 1e-3 * channels + 2, rtol=1e-6)


def test_nexus_follows_its_signal(tmp_path):
    path = write_h5(tmp_path / "a.nxs", STACK, "entry/detector/data")
    write_h5(path, np.ones((50, 500)), "entry/detector/flatfield")
    with h5py.File(path, "a") as file:
        file["entry"].attrs["NX_class"] = "NXentry"
        group = file.create_group("entry/plot")
        group.attrs.update(NX_class="NXdata", signal="data_000001")
        group["data_000001"] = h5py.SoftLink("/entry/detector/data")
    assert streamsor.open(path).dataset == "entry/plot/data_000001"
    write_h5(path, STACK, "entry/plot/data_000002")  # which makes the signal only part of a series
    with pytest.raises(InputError, match="--dataset"):
        streamsor.open(path)


def test_anndata_is_x_or_nothing(tmp_path):
    path = write_h5(write_h5(tmp_path / "a.h5ad", MATRIX, "X"), np.ones((23, 2)), "obsm/X_pca")
    with h5py.File(path, "a") as file:
        file.attrs["encoding-type"] = "anndata"
    assert streamsor.open(path).dataset == "X"
    with h5py.File(path, "a") as file:
        del file["X"]
    with pytest.raises(InputError, match="'X'.* absent"):
        streamsor.open(path)
    for name in ("data", "indices", "indptr"):
        write_h5(path, [0], f"X/{name}")
    with pytest.raises(InputError, match="'X'.* sparse"):
        streamsor.open(path)


@pytest.mark.parametrize("version", [2, 3])
def test_ome_zarr_takes_the_finest_level(tmp_path, version):
    axes = [{"name": "t", "type": "time"}, *({"name": name, "type": "space"} for name in "zyx")]
    image = {"multiscales": [{"axes": axes, "datasets": [{"path": "s0"}, {"path": "s1"}]}]}
    group = zarr.create_group(
        tmp_path, zarr_format=version, attributes={"ome": image} if version == 3 else image
    )
    group.create_array("s0", data=STACK[None])
    group.create_array("s1", data=STACK[None, :, ::2, ::2])
    A = streamsor.open(tmp_path)
    assert A.dataset == "s0" and "one time point" in A.notes[0] and "axis 1 has 23" in A.notes[0]
    with pytest.raises(InputError, match="--frame-axis"):
        streamsor.svd(A, 3)
    np.testing.assert_array_equal(read_all(tmp_path, frame_axis=1), MATRIX)


@pytest.mark.parametrize(
    ("shape", "warns"),
    [
        ((128, 256, 20), True),
        ((64, 64, 3000), True),
        ((64, 64, 30, 200), True),
        ((200, 240, 320), False),
        ((64, 192, 168), False),
        ((100, 100, 100), False),
        ((90, 90, 120, 3), False),
    ],
)
def test_a_shape_that_suggests_time_is_last(shape, warns):
    stack = np.broadcast_to(np.uint8(0), shape)
    assert any("time is last" in note for note in streamsor.open(stack).notes) == warns
    assert not streamsor.open(stack, frame_axis=0).notes


@pytest.mark.parametrize(
    ("write", "name"), [(writers.virtual, "second.h5"), (writers.linked, "frames.h5")]
)
def test_an_absent_source_is_refused_by_name(tmp_path, write, name):
    write(path := tmp_path / "master.h5", STACK)
    (tmp_path / name).unlink()
    with pytest.raises(InputError, match=name):
        streamsor.open(path)
    write_h5(path, np.eye(3), "other")
    with pytest.raises(InputError, match="--dataset"):  # and no other array takes its place
        streamsor.open(path)


def test_a_virtual_source_that_lacks_its_data_set(tmp_path):
    path = writers.virtual(tmp_path / "master.h5", STACK)
    with h5py.File(tmp_path / "first.h5", "a") as file:
        file.move("data", "renamed")
    with h5py.File(path) as file, pytest.raises(InputError, match="first.h5"):
        streamsor.open(file["data"])


def test_external_storage(tmp_path):
    write_h5(tmp_path / "a.h5", STACK, external=[(tmp_path / "raw.bin", 0, h5py.h5f.UNLIMITED)])
    np.testing.assert_array_equal(read_all(tmp_path / "a.h5"), MATRIX)
    os.truncate(tmp_path / "raw.bin", 100)
    with pytest.raises(InputError, match="raw.bin"):
        streamsor.open(tmp_path / "a.h5")


@pytest.mark.parametrize("kind", ["hdf5", "zarr", "sharded"])
def test_unwritten_chunks_are_filled_and_counted(tmp_path, kind):
    path, options = tmp_path / "a", {"shape": (40, 10), "dtype": "f8", "chunks": (10, 10)}
    if kind == "hdf5":
        with h5py.File(path, "w") as file:
            file.create_dataset("x", fillvalue=2, **options)[:10] = 5
    else:
        zarr.create_array(
            path, fill_value=2, shards=(20, 10) if kind == "sharded" else None, **options
        )[:10] = 5
    result = streamsor.svd(path, 1)
    assert result.s[0] == pytest.approx(np.sqrt(100 * 25 + 300 * 4))
    assert result.notes == ["3 unwritten chunks read as the fill value"]


def test_a_folder_of_images(tmp_path):
    folder = writers.images(tmp_path / "frames", STACK)
    (folder / "notes.txt").write_text("lab book")
    (folder / "._frame1.png").write_bytes(b"resource fork")
    assert streamsor.open(folder).notes == ["1 file in the folder ignored: not images"]
    (folder / "frame7.png").write_bytes(imagecodecs.png_encode(STACK[0, :5]))
    with pytest.raises(InputError, match="frame7.png is 5 x 22"):
        streamsor.svd(folder, 1)
    (folder / "frame7.png").write_bytes(b"")
    with pytest.raises(InputError, match="frame7.png"):
        streamsor.svd(folder, 1)


def test_16_bit_colour_keeps_its_bits(tmp_path):
    frame = np.random.default_rng(0).integers(0, 65535, (5, 6, 3), "u2")
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(frame))
    np.testing.assert_array_equal(read_all(tmp_path), frame.reshape(1, -1))


def test_tiff_series_and_hyperstacks(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        file.write(STACK)
        file.write(STACK[:5, :9])
    with pytest.raises(InputError, match="--dataset"):
        streamsor.open(tmp_path / "a.tif")
    assert streamsor.open(tmp_path / "a.tif", "1").shape == (5, 198)
    volume = STACK[:20].reshape(2, 10, 18, 22)
    tifffile.imwrite(
        tmp_path / "b.tif",
        volume,
        metadata={"axes": "CTYX"},
        compression="zlib",
        photometric="minisblack",
    )
    np.testing.assert_array_equal(
        read_all(tmp_path / "b.tif"), volume.swapaxes(0, 1).reshape(10, -1)
    )


def test_colour_video_and_convert_s_edits(tmp_path):
    frames = (Scene(30, 32, 48, noise=0)[:][..., None] * [1, 0.7, 0.4]).astype("u1")
    path = writers.video(tmp_path / "a.mp4", frames, "mpeg4", "yuv420p")
    decoded = read_all(path).reshape(frames.shape)
    assert np.abs(decoded - frames.astype(float)).mean() < 12
    np.testing.assert_allclose(decoded.mean(axis=(0, 1, 2)), frames.mean(axis=(0, 1, 2)), atol=5)
    assert streamsor.rpca(path).mask.shape == (30, 32, 48)
    small = streamsor.convert(path, tmp_path / "a.h5", grey=True, bin=5, frames=slice(10, None))
    luma = (
        (decoded[10:, :30, :45] @ [0.299, 0.587, 0.114]).reshape(20, 6, 5, 9, 5).mean(axis=(2, 4))
    )
    assert small.frame_shape == (6, 9) and small.dtype == "u1"
    assert np.abs(read_all(small) - luma.reshape(20, -1)).max() < 0.501
    assert streamsor.convert(path, tmp_path / "b.zarr", bin=2).frame_shape == (16, 24, 3)


def test_convert_reorders_chunks_that_span_all_frames(tmp_path, private_scratch):
    stack = Scene(200, 40, 50)[:]
    path = write_h5(
        tmp_path / "a.h5", np.moveaxis(stack, 0, 2), chunks=(4, 5, 200), compression="gzip"
    )
    streamsor.convert(path, tmp_path / "b.zarr", frame_axis=2, memory="300KB")
    converted = zarr.open(tmp_path / "b.zarr")
    np.testing.assert_array_equal(converted, stack)
    assert converted.chunks[1:] == (40, 50) and not list(private_scratch.iterdir())


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"a,b\n1,2\n", "is text"),
        ("é;b\r\n1;2".encode("utf-16"), "is text"),
        ("a\tb\n1\t2".encode("utf-16-be"), "is text"),
        (b"", "is empty"),
        (b"%%MatrixMarket matrix coordinate real general\n", "sparse"),
        (gzip.compress(b"x", mtime=0), "compressed archive"),
        (b"#EXTM3U\nsegment.ts\n", "is text"),
        (bytes(range(256)), "no format"),
        (b"\x80\x04.", "pickle"),
        (b"\x89HDF\r\n\x1a\n" + bytes(9), "cannot read"),
    ],
)
def test_other_files_are_named_for_what_they_are(tmp_path, content, message):
    (tmp_path / "a.h5").write_bytes(content)
    with pytest.raises(InputError, match=message):
        streamsor.open(tmp_path / "a.h5")


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (np.arange(4), "one axis"),
        (np.array([["a"]]), "strings"),
        (np.zeros((0, 3)), "empty"),
        (np.zeros((2, 2), "M8[s]"), "dates"),
        (np.zeros(3, "f4,i4"), "records"),
        (np.array([[None]]), "objects"),
    ],
)
def test_other_arrays_are_named_for_what_they_are(tmp_path, values, message):
    np.save(tmp_path / "a.npy", values)
    for data in (values, tmp_path / "a.npy"):
        with pytest.raises(InputError, match=message):
            streamsor.open(data)


def test_archives_and_numbers(tmp_path):
    with zipfile.ZipFile(tmp_path / "b.zip", "w") as archive:
        archive.writestr("a.csv", "1,2")
    for data, message in (
        (tmp_path / "b.zip", "Unpack"),
        (3, "pass a path"),
    ):
        with pytest.raises(InputError, match=message):
            streamsor.open(data)


@pytest.mark.parametrize(
    ("kind", "module", "extra"),
    [("tiff", "tifffile", "images"), ("png folder", "natsort", "images"), ("video", "av", "video")],
)
def test_a_missing_extra_gives_the_line_that_installs_it(
    tmp_path, monkeypatch, kind, module, extra
):
    writers.EVERY_FORMAT[kind](tmp_path / "a", STACK)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf'pip install "streamsor\[{extra}\]"'):
        streamsor.open(tmp_path / "a")
