"""Centring, scaling, transform and reconstruction."""

import h5py
import numpy as np
import pytest
import zarr
from helpers import Counting, decaying, distance, lapack, planted, precise, write_h5

import streamsor

SHAPES = pytest.mark.parametrize("shape", [(3000, 200), (60, 50000)], ids=["rows", "columns"])


@SHAPES
@pytest.mark.parametrize("drift", [0, 300])
@pytest.mark.parametrize("options", [{"passes": 1}, {}, {"schedule": "paper"}], ids=str)
def test_a_large_offset_does_not_cancel(shape, drift, options):
    m, n = shape
    signal = planted(m, n, np.linspace(1, 0.3, 5) * np.sqrt(m * n))
    matrix = (signal + 1e4 + drift * np.linspace(0, 1, m)[:, None]).astype("f4")
    centred = precise(matrix) - precise(matrix).mean(axis=0)
    result = streamsor.svd(matrix, 5, center=True, memory="4MB", **options)
    np.testing.assert_allclose(result.s, lapack(centred)[:5], rtol=1e-3)
    np.testing.assert_allclose(result.mean, precise(matrix).mean(axis=0), rtol=1e-7)
    assert result.norm == pytest.approx(np.linalg.norm(centred), rel=1e-5)


@SHAPES
def test_scaling_gives_the_correlation_matrix_s_components(shape):
    matrix = decaying(*shape) * np.geomspace(1e-3, 1e3, shape[1]) + 5
    matrix[:, 7] = 0.1
    deviation = matrix.std(axis=0, ddof=1)
    deviation[7] = 1
    wanted = lapack((matrix - matrix.mean(axis=0)) / deviation)
    result = streamsor.svd(matrix, 4, scale=True, tol=1e-7, memory="10MB")
    np.testing.assert_allclose(result.scale, deviation, rtol=1e-6)
    np.testing.assert_allclose(
        result.explained_variance, wanted[:4] ** 2 / (shape[0] - 1), rtol=1e-6
    )
    np.testing.assert_allclose(
        result.explained_variance_ratio, wanted[:4] ** 2 / sum(wanted**2), rtol=1e-6
    )


@SHAPES
@pytest.mark.parametrize("dtype", ["f4", "c16"])
@pytest.mark.parametrize("options", [{}, {"center": True}, {"scale": True}], ids=str)
def test_transform_of_the_training_data_is_u_s(shape, dtype, options):
    matrix = decaying(*shape, dtype) + np.float32(0.01)
    result = streamsor.svd(matrix, 5, **options)
    counter = Counting(matrix, (1, 1))
    # Uncentred, the tolerance is on the values alone, and the vectors follow its square root.
    assert distance(result.transform(counter), result.U * result.s) < (1e-5 if options else 1e-2)
    assert counter.passes == 1


def test_transform_and_reconstruct_new_frames(tmp_path):
    stack = (decaying(90, 120) + 3).reshape(90, 10, 12)
    result = streamsor.svd(stack[:60], 6, scale=True)
    new = write_h5(tmp_path / "new.h5", stack[60:])
    scores = (precise(stack[60:]) - result.mean) / result.scale @ result.Vt.T
    frames = (scores @ result.Vt * result.scale + result.mean).reshape(30, 10, 12)
    np.testing.assert_allclose(
        result.transform(new, output=tmp_path / "scores.zarr"), scores, atol=1e-9
    )
    np.testing.assert_allclose(zarr.open(tmp_path / "scores.zarr")[:], scores, atol=1e-9)
    np.testing.assert_allclose(result.reconstruct(new), frames)
    with pytest.raises(streamsor.InputError, match="rows of 12 x 10"):
        result.transform(stack.transpose(0, 2, 1))


def test_reconstruction_denoises_a_movie_with_time_last(tmp_path):
    clean = np.moveaxis(planted(200, 400, [300, 200]).reshape(200, 20, 20), 0, 2) + 50
    noisy = clean + np.random.default_rng(0).standard_normal(clean.shape)
    result = streamsor.svd(noisy, 2, center=True, frame_axis=2)
    result.reconstruct(output=tmp_path / "clean.h5", memory="1MB")
    with h5py.File(tmp_path / "clean.h5") as file:
        assert (file["data"][:] - clean).std() < 0.2
    assert streamsor.open(tmp_path / "clean.h5").frame_axis == 2
