"""Results that a release saved keep opening, whole, and everything can still be done with them.

The calls are in released_runs.py. h5py and zarr-python say what each file holds.
"""

import json
import zipfile
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
import zarr
from helpers import ROOT, distance, lapack, precise, product
from PIL import Image
from released_runs import SAVED, planted_parts

import streamsor

FIXTURES = ROOT / "tests/promises/format-1"
SVD = [name for name in SAVED if SAVED[name].function == "svd"]
RPCA = [name for name in SAVED if SAVED[name].function == "rpca"]
LOOSE = ["svd.h5", "svd.zarr", "rpca.h5"]  # results that lie in FIXTURES itself, unzipped
PARTS = {"low_rank", "sparse", "mask"}


@pytest.fixture(params=[".h5", ".zarr"])
def path(request, tmp_path, name):
    with zipfile.ZipFile(FIXTURES / "results" / f"{name}.zip") as archive:
        archive.extractall(tmp_path)
    return tmp_path / f"result{request.param}"


def read_directly(path):
    if path.suffix == ".zarr":
        group = zarr.open_group(path, mode="r")
        attributes = dict(group.attrs)
        arrays = {name: array[...] for name, array in group.arrays()}
    else:
        with h5py.File(path) as file:
            attributes = {name: np.asarray(value).tolist() for name, value in file.attrs.items()}
            arrays = {name: dataset[...] for name, dataset in file.items()}
    for name in ("options", "notes"):
        attributes[name] = json.loads(attributes[name])
    del attributes["creator"], attributes["format_version"]  # of the file, and not of the result
    return SimpleNamespace(attributes=attributes, arrays=arrays)


def assert_holds(result, stored):
    for name, value in stored.attributes.items():
        wanted = tuple(value) if name.endswith("shape") else value
        assert getattr(result, name) == wanted, name
        assert isinstance(getattr(result, name), type(wanted)), name
    for name, values in stored.arrays.items():
        found = np.asarray(getattr(result, name))
        if name == "low_rank":  # it is multiplied out again, and BLAS may round differently
            np.testing.assert_allclose(found, values, rtol=1e-5, strict=True)
        else:
            np.testing.assert_array_equal(found, values, strict=True, err_msg=name)
    # What has no value is left out of the file.
    for name in {"source", "dataset", "converged", "mean", "scale"}:
        if name not in stored.attributes and name not in stored.arrays:
            assert getattr(result, name, None) is None, name


def assert_close(found, wanted):
    """To single precision, with NaN in the same places."""
    assert found.shape == wanted.shape
    np.testing.assert_allclose(found, wanted, rtol=0, atol=1e-4 * np.nanmax(np.abs(wanted)))


def test_every_result_is_tested():
    assert {path.stem for path in (FIXTURES / "results").glob("*.zip")} == set(SAVED)


@pytest.mark.parametrize("name", SAVED)
def test_every_field_and_array_comes_back(path):
    stored = read_directly(path)
    assert_holds(streamsor.load(path), stored)
    on_disk = streamsor.load(path, memory=1)
    assert not isinstance(on_disk.U, np.ndarray)
    assert_holds(on_disk, stored)


@pytest.mark.parametrize("name", LOOSE)
def test_the_loose_results_come_back(name):
    matrix = np.outer(np.arange(1.0, 21), np.arange(1.0, 25)) ** 0.5
    matrix[3, 5] += 9
    result = streamsor.load(FIXTURES / name)
    assert_holds(result, read_directly(FIXTURES / name))
    assert result.frame_shape == (4, 6) and result.converged
    if result.kind == "rpca":
        assert distance(result.low_rank + result.sparse, matrix) < 1e-6
        assert np.argwhere(result.mask).tolist() == [[3, 0, 5]]
    else:
        assert distance(product(result) + result.mean, matrix) < 1e-12


@pytest.mark.parametrize("name", SAVED)
def test_saving_in_the_other_format_loses_nothing(path):
    copy = path.with_name("copy.h5" if path.suffix == ".zarr" else "copy.zarr")
    streamsor.load(path).save(copy)
    stored, saved = read_directly(path), read_directly(copy)
    assert saved.attributes.items() >= stored.attributes.items()
    assert saved.arrays.keys() >= stored.arrays.keys()
    assert_holds(streamsor.load(copy), stored)


@pytest.mark.parametrize("name", SVD)
def test_the_methods_of_an_svd_are_right(path, name):
    data, axis = SAVED[name].values, SAVED[name].options.get("frame_axis", 0)
    arrays, result = read_directly(path).arrays, streamsor.load(path)
    mean, scale, right = arrays.get("mean", 0), arrays.get("scale", 1), arrays["Vt"]

    def standardised(frames):
        return np.nan_to_num((precise(np.moveaxis(frames, axis, 0)) - mean) / scale)

    def as_frames(scores):
        rows = scores @ right * scale + mean
        return np.moveaxis(rows.reshape(-1, *result.frame_shape), 0, axis)

    U, s, Vt = result
    values = lapack(standardised(data))
    np.testing.assert_allclose(s, values[:3], rtol=1e-3)
    np.testing.assert_allclose(result.explained_variance, s**2 / (len(U) - 1), rtol=1e-5)
    shares = values[:3] ** 2 / np.sum(values**2)
    np.testing.assert_allclose(result.explained_variance_ratio, shares, rtol=2e-3)
    assert_close(result.reconstruct(), as_frames(arrays["U"] * arrays["s"]))

    new = np.take(data, [9, 2, 30, 17, 5], axis) / 2
    scores = standardised(new) @ np.nan_to_num(right).conj().T
    assert_close(result.transform(new), scores)
    assert_close(result.reconstruct(new), as_frames(scores))

    residual = standardised(data) - (U * s) @ np.nan_to_num(Vt)
    measured = result.measure_error(data)
    assert measured.frobenius == pytest.approx(np.linalg.norm(residual), rel=1e-4)
    assert measured.relative_error == pytest.approx(measured.frobenius / np.linalg.norm(values))
    assert measured.spectral == pytest.approx(np.linalg.norm(residual, 2), rel=0.05)


def planted(name):
    """The background, foreground and mask of a fixture's input, in the input's own shape."""
    data, axis = SAVED[name].values, SAVED[name].options.get("frame_axis", 0)
    parts = planted_parts(*np.moveaxis(data, axis, 0).shape)
    low_rank, sparse = (np.where(np.isnan(data), np.nan, np.moveaxis(p, 0, axis)) for p in parts)
    mask = (sparse > 0).any(axis=-1) if name == "rpca-colour" else sparse > 0
    return {"low_rank": low_rank, "sparse": sparse, "mask": mask}


@pytest.mark.parametrize("name", RPCA)
def test_the_parts_of_a_split_are_the_planted_ones(path, name):
    result, truth = streamsor.load(path), planted(name)
    # The background is made from the factors, and the mask can be made from the sparse part.
    available = {"low_rank", *SAVED[name].options.get("parts", PARTS)}
    available |= {"mask"} if "sparse" in available else set()
    for part in PARTS:
        if part in available:
            np.testing.assert_allclose(getattr(result, part), truth[part], rtol=0, atol=0.1)
        else:
            with pytest.raises(streamsor.InputError, match=f"saved without '{part}'"):
                getattr(result, part)


@pytest.mark.parametrize("name", RPCA)
def test_frames_are_split_against_the_background(path, name):
    frames, axis = [9, 2, 30, 17, 5], SAVED[name].options.get("frame_axis", 0)
    truth = {part: np.take(values, frames, axis) for part, values in planted(name).items()}
    with streamsor.load(path).split(np.take(SAVED[name].values, frames, axis)) as split:
        np.testing.assert_allclose(split.low_rank, truth["low_rank"], rtol=0, atol=0.5)
        np.testing.assert_allclose(split.sparse, truth["sparse"], rtol=0, atol=0.5)
        np.testing.assert_array_equal(split.mask, truth["mask"])


@pytest.mark.parametrize("path", [".h5"], indirect=True)  # drawing is slow, and ignores the format
@pytest.mark.parametrize("name", SAVED)
def test_a_result_is_drawn(path):
    streamsor.load(path).plot(picture := path.with_name("plot.png"))
    with Image.open(picture) as image:
        assert np.asarray(image.convert("L")).std() > 10
