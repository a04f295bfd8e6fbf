"""The compiled loops of `background` beside their stand-ins, and both beside plain answers."""

import numpy as np
import pytest
from films import film, lamp
from scipy import ndimage

import streamsor
from streamsor.algorithms.background.kernels import compiled
from streamsor.algorithms.background.kernels.marking import Marker
from streamsor.algorithms.background.kernels.regression import regress
from streamsor.algorithms.background.layout import Layout

needs_kernel = pytest.mark.skipif(not compiled.KERNEL, reason="the kernel was not built")


def both(monkeypatch, call):
    found = call()
    with monkeypatch.context() as patch:
        patch.setattr(compiled, "KERNEL", None)
        return found, call()


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize(("rank", "channels", "pixels"), [(1, 1, 70), (3, 3, 33), (5, 4, 64)])
def test_regression_is_least_squares_on_the_inliers(monkeypatch, dtype, rank, channels, pixels):
    rng = np.random.default_rng(rank)
    basis = np.linalg.qr(np.c_[np.ones(200), rng.standard_normal((200, rank - 1))])[0] * 200**0.5
    loads = rng.normal(0, 5, (rank, pixels * channels)) + 100 * np.eye(rank, 1)
    values = basis @ loads + rng.standard_normal((200, pixels * channels))
    wanted = np.linalg.lstsq(basis[50:], values[50:])[0]
    values[:50] += rng.uniform(40, 90, values[:50].shape)
    values[0] = 1e30
    basis = basis.astype(dtype)
    fits = both(
        monkeypatch, lambda: regress(values, basis, floor=2.5, channels=channels, in_time=True)
    )
    for fit in fits:
        assert np.abs(fit.coefficients - wanted).max() < 0.25  # least squares is off by 30
        assert np.median(fit.noise) == pytest.approx(1, abs=0.3)
    np.testing.assert_allclose(fits[0].coefficients, fits[1].coefficients, atol=0.01)
    np.testing.assert_allclose(fits[0].noise, fits[1].noise, rtol=0.02)


@needs_kernel
@pytest.mark.parametrize("seed", range(24))
def test_the_masks_are_equal_bit_for_bit(monkeypatch, seed):
    """The values are whole numbers and the weights are halves, so nothing is rounded."""
    rng = np.random.default_rng(seed)
    height, width = rng.choice([8, 31, 64, 65, 130, 200], 2)
    channels, rank, count = [1, 3, 4][seed % 3], rng.integers(1, 5), rng.integers(1, 7)
    stored, dtype = [("u1", "f4"), ("u2", "f8"), ("i4", "f8"), ("f4", "f4")][seed % 4]
    layout = Layout(height=int(height), width=int(width), channels=channels)
    components = rng.integers(0, 16, (rank, layout.columns)) + 100 * np.eye(rank, 1)
    weights = np.c_[np.ones(count), rng.integers(0, 3, (count, rank - 1)) / 2]
    frames = (weights @ components).reshape(count, *layout.shape)
    for gain in (0.6, 0.8, 1.3, 3):
        field = ndimage.gaussian_filter(rng.standard_normal(frames.shape[:3]), (0, 3, 3))
        frames[field + 0.3 * field.std() * rng.standard_normal(field.shape) > field.std()] *= gain
    frames = frames.clip(0, 255).astype(stored).reshape(count, -1)
    extra = rng.integers(0, 6, (2, layout.columns)).astype(dtype)
    offset, noise = extra if seed % 2 else (None, None)
    marker = Marker(
        layout=layout, clean=seed < 20, offset=offset, noise=noise, sigma=2, black=0, top=255
    )
    thresholds = np.full(count, 12.25, dtype)
    found, wanted = both(
        monkeypatch,
        lambda: marker(frames, weights.astype(dtype), components.astype(dtype), thresholds),
    )
    assert wanted.any()
    np.testing.assert_array_equal(found, wanted)


@needs_kernel
def test_a_whole_fit_is_the_same_without_the_kernel(monkeypatch):
    frames = film(colour=True, light=lamp(60)).frames
    found, wanted = both(monkeypatch, lambda: streamsor.background(frames))
    np.testing.assert_allclose(found.low_rank, wanted.low_rank, atol=0.2)
    np.testing.assert_array_equal(found.mask, wanted.mask)


@needs_kernel
def test_arrays_that_do_not_fit_are_refused():
    values, short = np.ones((4, 6), "f4"), np.ones(5, "f4")
    with pytest.raises(ValueError, match="do not fit"):
        compiled.KERNEL.regress(values, values[:, 0].copy(), short, short, 4, 1, 1, 1, 1, 1, 0)
    marker = Marker(
        layout=Layout.of((7,)), clean=False, offset=None, noise=None, sigma=1, black=0, top=1
    )
    with pytest.raises(ValueError, match="do not fit"):
        marker(values, np.ones((4, 1)), values[:1], np.ones(4))
