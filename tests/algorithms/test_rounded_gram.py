"""The Gram matrix from entries that are rounded to 16 bits, against NumPy in double precision."""

from unittest import mock

import numpy as np
import pytest
from helpers import assert_orthonormal, precise
from hypothesis import given, settings
from hypothesis import strategies as st

import streamsor
from streamsor.engine.kernels import products
from streamsor.engine.passes import squaring
from streamsor.estimators import PCA

TALL = 2**16, 96
LEAST_ROWS = squaring._LEAST_ROUNDED_ROWS
SLOW = np.arange(1, 97) ** -0.5


def rounded(matrix, bits, seed=0, earlier=(0, np.inf), **options):
    """Unless the `earlier` rows and their squares are given, no panel stands out from them."""
    rounding = products.Rounding(seed, *earlier)
    total, sums = np.zeros((matrix.shape[1],) * 2), np.zeros(matrix.shape[1])
    with mock.patch.object(products, "BITS", bits):
        added = products.add_gram(
            matrix, total, sums, dtype=np.dtype("f4"), rounding=rounding, **options
        )
    return np.triu(total) + np.triu(total, 1).T, sums, added


ROUNDING = [
    bits
    for bits in (256, 512)
    if bits <= products.BITS and rounded(np.ones((2, 2), "f4"), bits)[2].step
]
pytestmark = pytest.mark.skipif(products.BITS not in ROUNDING, reason="no product of integers")


@pytest.fixture
def steps(monkeypatch):
    """The step of each product of a Gram matrix, which is 0 if nothing was rounded.

    Fewer rows than usual are enough to be rounded, which is both quicker and a harder test.
    """
    monkeypatch.setattr(squaring, "_LEAST_ROUNDED_ROWS", TALL[0])
    seen, add_gram = [], products.add_gram

    def noting(*arguments, **options):
        added = add_gram(*arguments, **options)
        seen.append(added.step)
        return added

    monkeypatch.setattr(products, "add_gram", noting)
    return seen


@pytest.mark.parametrize("bits", ROUNDING)
@settings(max_examples=80)
@given(
    shape=st.tuples(st.integers(1, 700), st.integers(1, 200)),
    kind=st.sampled_from(["noise", "constant", "spikes", "graded", "u2"]),
    order=st.sampled_from("CF"),
)
def test_each_product_is_within_its_steps_and_nothing_overflows(bits, shape, kind, order):
    rng = np.random.default_rng(0)
    values = {
        "noise": rng.standard_normal(shape),
        "constant": np.ones(shape) * rng.choice([-3.0, 0, 3], shape[1]),
        "spikes": np.eye(shape[0], 1) * rng.choice([-1e9, 1e9], shape[1]),
        "graded": rng.standard_normal(shape) * np.geomspace(1e8, 1e-8, shape[1]),
        "u2": rng.integers(0, 2**16, shape),
    }[kind].astype("u2" if kind == "u2" else "f4", order=order)
    weights = rng.standard_normal(shape[0], "f4")
    total, sums, added = rounded(values, bits, weights=weights)
    exact = values.astype(float)
    norms = np.linalg.norm(exact, axis=0)
    # Each product has two errors, with a deviation of at most half of one step in 32,700.
    assert (np.abs(total - exact.T @ exact) <= 6 / 32700 * np.outer(norms, norms)).all()
    assert (np.abs(sums - weights @ exact) <= 1e-6 * np.linalg.norm(weights) * norms).all()
    assert added.rows == shape[0] and added.squares == pytest.approx(norms @ norms, rel=1e-6)


@pytest.mark.parametrize("bits", ROUNDING)
@pytest.mark.parametrize("kind", ["repeated rows", "two levels", "faint beside spikes", "flat"])
def test_errors_cancel_even_where_plain_rounding_would_repeat_them(bits, kind):
    rng = np.random.default_rng(0)
    matrix = rng.standard_normal(TALL, "f4")
    if kind == "repeated rows":
        matrix[:] = np.tile(matrix[:4], (len(matrix) // 4, 1))
    elif kind == "two levels":
        matrix[:] = np.tile(matrix[:256] > 0, (len(matrix) // 256, 1))
    elif kind == "faint beside spikes":
        matrix[:] = 0.4
        matrix[::256] = 32700 * rng.choice([-1, 1], matrix[::256].shape)
    total, _, added = rounded(matrix, bits)
    exact = precise(matrix).T @ precise(matrix)
    largest = np.sqrt(np.linalg.norm(exact, 2))
    assert 0 < np.linalg.norm(total - exact, 2) < 2 * added.step * largest
    assert added.step < 1.1 * np.linalg.norm(precise(matrix)) / 32700 / 16
    assert np.array_equal(rounded(matrix, bits)[0], total)
    assert not np.array_equal(rounded(matrix, bits, seed=256)[0], total)


@pytest.mark.parametrize("bits", ROUNDING)
@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e20])
def test_it_stops_before_a_panel_that_single_precision_cannot_square(bits, bad):
    matrix = np.ones((1000, 100), "f4")
    matrix[600, 70] = bad
    total, sums, added = rounded(matrix, bits, weights=np.ones(1000, "f4"))
    assert added.rows == 512 and (sums == 512).all()
    np.testing.assert_allclose(total, 512, rtol=2e-4)


def with_values(values):
    """Its singular values are close to these."""
    rng, rows = np.random.default_rng(0), TALL[0]
    turn = np.linalg.qr(rng.standard_normal((len(values),) * 2))[0]
    return (rng.standard_normal((rows, len(values))) * values @ turn / rows**0.5).astype("f4")


def spectrum(matrix, center):
    """The values and the vectors of the short side. Squaring in double costs single nothing."""
    exact = precise(matrix) - center * precise(matrix).mean(axis=0)
    exact = exact if len(exact) > exact.shape[1] else exact.T
    squares, vectors = np.linalg.eigh(exact.T @ exact)
    return np.sqrt(np.abs(squares[::-1])), vectors.T[::-1]


def check(matrix, k, tolerance, center=False):
    result = streamsor.svd(matrix, k, center=center)
    assert result.options["start"] == "gram" and result.converged
    np.testing.assert_allclose(result.s, spectrum(matrix, center)[0][:k], rtol=tolerance)
    assert_orthonormal(result)
    return result


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize("center", [False, True])
def test_two_passes_give_the_values_to_rounding(steps, turned, center):
    matrix = with_values(SLOW) + np.float32(1e-3)
    matrix = np.ascontiguousarray(matrix.T) if turned else matrix
    result = check(matrix, 20, 1e-6, center=center)
    assert result.passes == 2 and any(steps)
    wanted, found = spectrum(matrix, center)[1][:20], result.U.T if turned else result.Vt
    signs = np.sign(np.vecdot(wanted, found))[:, None]
    assert np.linalg.norm(found - signs * wanted, axis=1).max() < 1e-4


@pytest.mark.parametrize("last", [4e-2, 1e-2, 1e-4])
def test_steep_spectra_keep_their_small_values(steps, last):
    result = check(with_values(last ** (np.arange(96) / 19)), 20, 2e-7 / last)
    assert result.passes == 2 + (last < 1 / 30) and any(steps)


@pytest.mark.parametrize("size", [1e-30, 1e-9, 1e11, 1e30])
def test_large_offsets_at_extreme_scales(steps, size):
    matrix = (1000 * with_values(SLOW) + 1e3 * np.linspace(1, 2, 96)) * size
    assert check(matrix.astype("f4"), 10, 1e-5, center=True).passes == 2


@pytest.mark.parametrize("start", [0, 300, 5000, 65400])
def test_a_few_huge_rows_are_not_rounded_as_their_errors_would_not_cancel(steps, start):
    matrix = with_values(SLOW)
    matrix[start : start + 96] += np.diag(100 * (1 + 1e-4 * np.arange(96)))
    result = check(matrix, 20, 1e-6)
    assert result.passes == 2 and 0 < max(steps) < 1e-6 * result.norm


def test_a_target_is_met_where_one_value_holds_nearly_all_of_the_norm(steps):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        matrix = rng.standard_normal(TALL, "f4")
        matrix[:, 5] *= 500
        values = spectrum(matrix, False)[0]
        errors = np.sqrt(np.cumsum(values[::-1] ** 2)[::-1] / np.sum(values**2))
        # The first value alone just misses this, by less than rounding moves its square.
        target = 0.85 * errors[1] + 0.15 * errors[2]
        result = streamsor.svd(matrix, error=target, max_rank=30, workers=1)
        assert errors[result.rank] <= target and result.converged and any(steps)


def test_only_long_data_are_rounded(steps, monkeypatch):
    monkeypatch.setattr(squaring, "_LEAST_ROUNDED_ROWS", LEAST_ROWS)
    matrix = np.tile(with_values(SLOW), (4, 1))
    streamsor.svd(matrix[1:], 10)
    assert steps and not any(steps)
    assert check(matrix, 10, 1e-6).passes == 2 and any(steps)


def test_workers_change_the_values_only_by_rounding(steps):
    matrix = with_values(SLOW)
    one, other = (streamsor.svd(matrix, 20, workers=n, memory=f"{20 * n}MB") for n in (1, 3))
    np.testing.assert_allclose(one.s, other.s, rtol=5e-7)
    np.testing.assert_allclose(one.Vt, other.Vt, atol=2e-5)


def test_nothing_is_rounded_for_a_caller_who_wants_more_digits(steps):
    matrix = with_values(SLOW)
    streamsor.svd(matrix, 10, tol=1e-5)
    streamsor.svd(matrix, 10, dtype="float64")
    PCA(10).fit(matrix)
    assert steps and not any(steps)
