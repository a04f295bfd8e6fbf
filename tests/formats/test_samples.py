"""Real clips and other software's files. They skip where those are absent."""

import json

import h5py
import numpy as np
import pytest
from helpers import lapack, precise, samples

import streamsor

CLIPS = ["hall", "mall", "escalator", "lobby", "yale_b03", "yale_b08", "highway"]
# |L|_* + lambda |X - L|_1 at pyrpca 1.0.1's solution.
OBJECTIVES = dict(zip(CLIPS, [357984, 590000, 500514, 331931, 321325, 250537, 928983], strict=True))


@pytest.mark.parametrize("name", CLIPS)
def test_clips_with_the_defaults(name):
    path = samples("data") / f"{name}.h5"
    with h5py.File(path) as file:
        matrix = precise(file["frames"][:])
    np.testing.assert_allclose(
        streamsor.svd(path, 10).s, lapack(matrix @ matrix.T)[:10] ** 0.5, rtol=1e-3
    )
    split = streamsor.rpca(path)
    background = precise(split.low_rank)
    objective = split.s.sum() + np.abs(matrix - background).sum() / np.sqrt(matrix.shape[1])
    assert objective < 1.02 * OBJECTIVES[name] and split.rank < 32
    if name == "highway":
        with h5py.File(path.with_name("highway_truth.h5")) as file:
            labels = file["labels"][:]
        found, truth = split.mask & ~np.isin(labels, (85, 170)), labels == 255
        assert 2 * (found & truth).sum() / (found.sum() + truth.sum()) >= 0.83


@pytest.mark.parametrize(
    ("arguments", "shape", "largest"),
    [
        ("matlab_chunked.mat --dataset var1", [128, 128], 63.77593),
        ("matlab_array.mat --dataset a1x2", [1, 2], 5**0.5),
        ("matlab_complex.mat", [1, 7], 11**0.5),
        ("matlab_v5_hall.mat --frame-axis 2", [100, 25344], 240117.0),
        ("calcium_yxt.h5 --frame-axis 2", [20, 32768], 933933.3),
        ("calcium_tyx.tif", [20, 32768], 933933.3),
        ("netcdf3_sst.nc", [50, 540], 55.95233),
        ("lz4.h5", [32, 64], 28407.97),
        ("bigendian_chunked.h5 --dataset dset2", [30, 10], 92.46621),
        ("dectris/test_00_master.h5", [16, 36864], 0),
        ("nwb_imageseries.nwb", [3, 9], 5.196152),
        ("pbmc_dense_legacy.h5ad", [700, 765], 167.9618),
        ("anndata_csr.h5ad", [50, 100], 67.97870),
        ("cellrank_csr.h5ad", [100, 278], 127.0398),
        ("10x_v3.h5", [1107, 507], 310.5034),
        ("v2_fortran_blosc.zarr", [10, 10], 572.8373),
        ("ome_v05.zarr", [1, 4096], None),
        ("car-detection.mp4 --passes 1", [377, 432 * 768 * 3], None),
    ],
)
def test_other_software_s_files(cli, tmp_path, arguments, shape, largest):
    name, *flags = arguments.split()
    report = json.loads(
        cli(
            "svd", samples("formats") / name, "-k", 1, "-o", tmp_path / "a.h5", "--json", *flags
        ).stdout
    )
    assert report["shape"] == shape
    assert largest is None or report["s"][0] == pytest.approx(largest, rel=1e-5)
    assert np.isnan(streamsor.load(tmp_path / "a.h5").Vt).sum() == (90 if "sst" in name else 0)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("matlab_array.mat", "holds 4 arrays"),
        ("goes16_cloud_top.nc", "missing value"),
        ("ascat_soil_moisture.nc", "missing value"),
        ("nexus_vds_missing_source.nxs", "Therm_6_2_000001.h5"),
    ],
)
def test_other_software_s_files_that_are_refused(cli, tmp_path, name, message):
    assert (
        message
        in cli("svd", samples("formats") / name, "-k", 1, "-o", tmp_path / "a.h5", status=2).stderr
    )


def test_orientation_and_packing():
    from helpers import read_all

    folder = samples("formats")
    assert read_all(folder / "matlab_chunked.mat", dataset="var1")[0, 1] == pytest.approx(
        0.517148, abs=1e-6
    )
    np.testing.assert_array_equal(
        read_all(folder / "v2_fortran_blosc.zarr").ravel(), np.arange(100)
    )
    heights = read_all(folder / "goes16_cloud_top.nc")
    assert (np.nanmin(heights), np.nanmax(heights)) == pytest.approx((0, 15430.5), abs=0.05)
