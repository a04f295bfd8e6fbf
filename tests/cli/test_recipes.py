"""Each recipe of the manual, as it is printed, against LAPACK and each output's own library."""

import re
import shlex

import av
import h5py
import numpy as np
import pandas as pd
import pytest
import recipe_files
import tifffile
import xarray as xr
from helpers import ROOT, distance, f_measure, lapack
from PIL import Image
from sparse_cases import most_variable, normalized

import streamsor

RECIPES = re.split(r"^## (.*)\n", (ROOT / "docs/recipes.md").read_text(), flags=re.MULTILINE)


@pytest.fixture
def follow(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(heading):
        text = RECIPES[RECIPES.index(heading) + 1]
        lines = re.search(r"```sh\n(.*?)```", text, re.DOTALL)[1].splitlines()
        assert len(lines) <= 2
        said = "".join(cli(*shlex.split(line)[1:]).stderr for line in lines)
        for code in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
            exec(code, {})
        return said

    return run


def principal(values, k):
    """The scores, the components and the shares of the variance."""
    matrix = np.asarray(values, float).reshape(len(values), -1)
    U, s, Vt = np.linalg.svd(matrix - matrix.mean(axis=0), full_matrices=False)
    return (U * s)[:, :k], Vt[:k], (s**2 / np.sum(s**2))[:k]


def test_eofs(follow):
    sst = recipe_files.climate()
    follow("EOFs of climate data")
    sea = sst[0].notnull().values
    weighted = sst * np.sqrt(np.cos(np.radians(sst.lat)))
    scores, components, shares = principal(weighted.values[:, sea], 6)
    eofs = xr.load_dataset("eofs.nc")
    np.testing.assert_array_equal(eofs.time, sst.time)
    np.testing.assert_allclose(eofs.explained_variance_ratio, shares, rtol=2e-3)
    assert distance(abs(eofs.scores), abs(scores)) < 1e-2
    assert distance(abs(eofs.components.values[:, sea]), abs(components)) < 1e-2
    assert eofs.components.where(sst[0].isnull()).isnull().all()
    assert eofs.scores.units == "K"
    assert Image.open("eofs.png").format == "PNG"


def test_a_recording(follow):
    movie = recipe_files.recording().reshape(44, 12, 2, 16, 2).mean(axis=(2, 4))
    assert "warning" not in follow("A microscopy recording")
    scores, components, _ = principal(movie, 10)
    np.testing.assert_allclose(streamsor.load("recording.h5").to_xarray().time, np.arange(44) / 20)
    with tifffile.TiffFile("denoised.tif") as file:
        assert file.series[0].axes == "TYX"
        assert file.imagej_metadata["finterval"] == pytest.approx(0.05)
        wanted = (scores @ components).reshape(movie.shape) + movie.mean(axis=0)
        assert distance(file.asarray(), wanted) < 1e-3


def test_a_video(follow):
    truth = recipe_files.video()
    follow("A video")
    with av.open("mask.mp4") as film:
        assert film.streams.video[0].average_rate == 10
        frames = np.stack([frame.to_ndarray(format="gray") for frame in film.decode(video=0)])
    assert f_measure(frames > 127, truth) > 0.8


def test_embeddings(follow):
    vectors = recipe_files.embeddings()
    assert "warning" not in follow("Embeddings")
    table = pd.read_csv("reduced.csv", index_col="id")
    assert list(table.index) == [f"doc{row}" for row in range(900)]
    assert distance(abs(table.values), abs(principal(vectors, 8)[0])) < 1e-3


def test_flow_snapshots(follow):
    velocity, root_volume = recipe_files.flow()
    assert "warning" not in follow("Flow snapshots")
    scores, _, shares = principal(velocity * root_volume, 30)
    rank = int(np.argmax(np.cumsum(shares) >= 0.99)) + 1
    found = pd.read_csv("coefficients.csv", index_col=0).values
    assert found.shape == (30, rank) and distance(abs(found), abs(scores[:, :rank])) < 1e-3
    assert xr.load_dataset("pod.nc").components.shape == (rank, 200, 3)


def test_a_model_s_monthly_files(cli, tmp_path):
    """NEMO leaves its main time at zero, and has the dates and the grid as further coordinates."""
    values = np.random.default_rng(0).random((3, 6, 7))
    values[:, :2, :3] = np.nan
    dates = np.array(["2015-01-16", "2015-02-15", "2015-03-16"], "M8[ns]")
    latitude = ("y", "x"), np.linspace(-70, 80, 42).reshape(6, 7)
    for name, field, date in zip(("jan", "feb", "mar"), values, dates, strict=True):
        coords = {
            "time_counter": [0.0],
            "time_centered": ("time_counter", [date]),
            "nav_lat": latitude,
        }
        tos = xr.DataArray(field[None], coords, ("time_counter", "y", "x"), "tos")
        tos.to_netcdf(tmp_path / f"{name}.nc")
    cli("svd", *sorted(tmp_path.glob("*.nc")), "-k", 3, "-o", tmp_path / "r.zarr")
    found = xr.load_dataset(tmp_path / "r.zarr", engine="zarr", consolidated=False)
    np.testing.assert_array_equal(found.time_counter, dates)
    np.testing.assert_allclose(found.singular_values, lapack(np.nan_to_num(values)))
    rebuilt = xr.dot(found.scores, found.components, dim="mode")
    np.testing.assert_allclose(rebuilt, values)


def test_a_folder_of_volumes(cli, tmp_path):
    volumes = np.random.default_rng(0).integers(0, 256, (12, 2, 8, 9), np.uint8)
    (folder := tmp_path / "fish").mkdir()
    for index, volume in enumerate(volumes):
        tifffile.imwrite(folder / f"time{index}.tif", volume)
    for flags, frames in (([], volumes.reshape(24, 8, 9)), (["--per-file"], volumes)):
        cli("svd", folder, *flags, "-k", 12, "--tol", 1e-5, "-o", tmp_path / "r.h5", "--overwrite")
        result = streamsor.load(tmp_path / "r.h5")
        assert result.input_shape == frames.shape
        np.testing.assert_allclose(result.s, lapack(frames)[:12], rtol=1e-4)
        cli("transform", tmp_path / "r.h5", folder, "-o", tmp_path / "s.npy", "--overwrite")
        assert distance(np.load(tmp_path / "s.npy"), result.U * result.s) < 1e-3


def test_a_scan_in_an_emd_file(cli, tmp_path):
    cube = np.random.default_rng(0).random((5, 6, 8, 8))
    with h5py.File(tmp_path / "scan.emd", "w") as file:
        file["experiment/data/datacube"] = cube
    cli("pca", tmp_path / "scan.emd", "--frame-axis", "0,1", "-k", 3, "-o", tmp_path / "maps.npy")
    wanted = principal(cube.reshape(30, 64), 3)[0].reshape(5, 6, 3)
    assert distance(abs(np.load(tmp_path / "maps.npy")), abs(wanted)) < 1e-2


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("pca a.npy -k 2 -o r.csv --parts scores,components", "just one of these parts"),
        ("svd a.npy -k 2 -o r.npy --parts mean", "only a centred fit"),
        ("svd a.npy -k 2 -o r.h5 --parts mask", "must be one of scores"),
        ("rpca a.npy -o r.mp4 --parts factors", "just one of these parts"),
        ("pca a.npy -k 2 -o r.mp4 --frame-axis 0,1,2", "none for the columns"),
        ("pca a.npy -k 2 -o r.h5 --frame-axis 0,", "number or a name"),
        ("pca a.npy -k 2 -o r.h5 --per-file --frame-axis 1", "drop the frame axis"),
        ("pca a.npy -k 2 -o r.h5 --bin 0", "at least 1"),
        ("pca a.npy -k 2 -o w.npy --weights w.npy --overwrite", "never written to"),
        ("convert a.npy r.csv", "can read again"),
        ("convert a.npy", "an input and an output"),
    ],
)
def test_what_is_refused_before_any_work(cli, tmp_path, monkeypatch, line, words):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", np.full((6, 4, 5), np.inf))  # a pass would stop at this
    np.save("w.npy", np.ones((4, 5)))
    assert words in cli(*line.split(), status=2).stderr
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.npy", "w.npy"]


def test_every_command_takes_the_steps(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    movie = np.random.default_rng(0).integers(0, 256, (30, 8, 12, 3), np.uint8)
    np.save("a.npy", movie)
    np.save("m.npy", np.arange(96).reshape(8, 12) >= 24)
    steps = ["--frames", "4:24:2", "--columns", "m.npy", "--grey", "--bin", 2]
    luma = movie[4:24:2] @ [0.299, 0.587, 0.114]
    wanted = luma.reshape(10, 4, 2, 6, 2).mean(axis=(2, 4))
    wanted[:, 0] = np.nan
    assert "matrix 10 x 24" in cli("info", "a.npy", *steps).stdout
    cli("convert", "a.npy", *steps, "-o", "c.npy")
    cli("svd", "a.npy", *steps, "-k", 10, "-o", "r.h5")
    cli("reconstruct", "r.h5", "a.npy", *steps, "-o", "again.npy")
    cli("reconstruct", "r.h5", "a.npy", *steps[:2], "-o", "recorded.npy")
    for name in ("c", "again", "recorded"):
        np.testing.assert_allclose(np.load(f"{name}.npy"), wanted, atol=1e-2)
    cli("rpca", "a.npy", *steps, "-o", "s.h5")
    cli("split", "s.h5", "a.npy", "--frames", "0:3", "-o", "mask.npy")
    assert np.load("mask.npy").shape == (3, 4, 6)
    assert "need an IN" in cli("reconstruct", "r.h5", "--grey", "-o", "x.h5", status=2).stderr
    said = cli("export", "s.h5", "--parts", "sparse", "-o", "sparse.mkv").stderr
    assert "(level - 32768) *" in said
    assert "holds 'mask'" in cli("export", "s.h5", "-o", "mask.tif").stderr


def test_a_single_cell_atlas(follow):
    old, new = (np.log1p(normalized(each.astype(float), 1e4)) for each in recipe_files.cells())
    assert "2 passes" in follow("A single-cell atlas")
    kept = most_variable(old, 2000)
    mean, deviation = old[:, kept].mean(axis=0), old[:, kept].std(axis=0, ddof=1)
    with h5py.File("pca.h5ad") as file, h5py.File("new_pca.h5ad") as further:
        wanted = lapack((old[:, kept] - mean) / deviation)[:50] ** 2 / (len(old) - 1)
        np.testing.assert_allclose(file["uns/pca/variance"], wanted, rtol=1e-3)
        scores = (new[:, kept] - mean) / deviation @ file["varm/PCs"][:][kept]
        assert distance(further["obsm/X_pca"], scores) < 1e-5
