"""Frame axes by name, and several of them, against NumPy's reshape."""

import itertools

import numpy as np
import pytest
import xarray as xr
from helpers import Counting, lapack, read_all, write_h5

import streamsor

CUBE = np.random.default_rng(0).normal(size=(5, 7, 4, 6))
NAMES = ("member", "time", "lat", "lon")
LABELLED = xr.DataArray(
    CUBE, {name: np.arange(n) * 2.0 for name, n in zip(NAMES, CUBE.shape, strict=True)}
)
AXES = [*itertools.permutations(range(4), 2), (0, 1, 2), (3, 0, 2)]


def flattened(axes):
    moved = np.moveaxis(CUBE, axes, range(len(axes)))
    return moved.reshape(np.prod(moved.shape[: len(axes)]), -1)


@pytest.mark.parametrize("axes", AXES, ids=str)
@pytest.mark.parametrize("chunks", [None, (1, 3, 4, 6), (2, 2, 2, 2)], ids=str)
def test_several_axes_number_the_rows(tmp_path, axes, chunks):
    operator = streamsor.open(write_h5(tmp_path / "a.h5", CUBE, chunks=chunks), frame_axis=axes)
    matrix = flattened(axes)
    assert (operator.shape, operator.frame_axis) == (matrix.shape, axes)
    np.testing.assert_array_equal(read_all(operator), matrix)
    np.testing.assert_array_equal(read_all(operator.select(frames=slice(3, 19, 2))), matrix[3:19:2])
    result = streamsor.svd(operator, min(matrix.shape), output=tmp_path / "r.h5")
    np.testing.assert_allclose(result.s, lapack(matrix))
    lazy = streamsor.load(tmp_path / "r.h5").reconstruct(output=tmp_path / "b.h5")
    np.testing.assert_allclose(lazy[1:4, 2:5, 1:3, 4:], CUBE[1:4, 2:5, 1:3, 4:], atol=1e-12)
    np.testing.assert_allclose(result.reconstruct(CUBE), CUBE, atol=1e-12)


def test_no_entry_is_read_twice_in_a_pass():
    data = Counting(CUBE, (1, 3, 4, 6))
    streamsor.svd(streamsor.open(data, frame_axis=(0, 1)), 2, method="sor")
    assert data.passes == 1


def test_robust_pca_gives_the_input_s_shape():
    split = streamsor.rpca(CUBE, frame_axis=(2, 0))
    np.testing.assert_allclose(split.low_rank + split.sparse, CUBE, atol=1e-4)
    assert split.mask.shape == split.split(CUBE).mask.shape == CUBE.shape


def test_axes_by_name(cli, tmp_path):
    LABELLED.to_netcdf(path := tmp_path / "a.nc")
    for data in (path, LABELLED):
        assert streamsor.open(data, frame_axis="lat").frame_axis == 2
        assert streamsor.open(data, frame_axis=["TIME", 0]).frame_axis == (1, 0)
    cli("pca", path, "--frame-axis", "member,time", "-k", 2, "-o", tmp_path / "r.nc")
    found = xr.load_dataset(tmp_path / "r.nc")
    assert (found.scores.dims, found.components.dims) == (
        (*NAMES[:2], "mode"),
        ("mode", *NAMES[2:]),
    )
    anomalies = LABELLED - LABELLED.mean(NAMES[:2])
    wanted = (anomalies * found.components).sum(NAMES[2:])
    xr.testing.assert_allclose(found.scores, wanted, atol=1e-3)


@pytest.mark.parametrize(
    ("data", "axis", "words"),
    [
        (LABELLED, "depth", r"no one axis called 'depth'.*member \(5\), time \(7\)"),
        (CUBE, "time", "does not name its axes"),
        (LABELLED, ("time", 1), "one axis twice"),
        (CUBE, (0, 1, 2, 3), "none for the columns"),
        (CUBE, (0, 4), "has 4 axes"),
        (CUBE, (), "whole number"),
        (CUBE, 1.0, "whole number"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_axes_that_are_refused(data, axis, words):
    with pytest.raises(streamsor.InputError, match=words):
        streamsor.open(data, frame_axis=axis)


@pytest.mark.parametrize("shape", [(11, 11, 8, 8), (64, 64, 128, 128), (30, 40, 16, 500)], ids=str)
def test_the_hint_for_four_axes_claims_no_axis_for_time(shape):
    with pytest.warns(streamsor.InputWarning, match="--frame-axis 0,1") as caught:
        streamsor.open(np.broadcast_to(np.float32(1), shape))
    assert "--frame-axis 3" not in str(caught[0].message)
