"""The arithmetic on values with gaps, compiled and not, against plain NumPy."""

import numpy as np
import pytest

from streamsor.engine.kernels import gaps

rng = np.random.default_rng(0)


@pytest.fixture(params=[True, False], ids=["compiled", "numpy"], autouse=True)
def kernel(request, monkeypatch):
    if request.param and not gaps.KERNEL:
        pytest.skip("the kernel was not built")
    monkeypatch.setattr(gaps, "KERNEL", gaps.KERNEL if request.param else None)


def holed(shape, dtype, order="C"):
    values = np.where(rng.random(shape) < 0.4, np.nan, 1000 + rng.standard_normal(shape))
    return np.asarray(values, dtype, order)


@pytest.mark.parametrize(("dtype", "order"), [("f4", "C"), ("f8", "C"), ("f4", "F"), (">f8", "C")])
def test_moments(dtype, order):
    values = holed((70, 1100), dtype, order)
    values[:, 0], values[:40, 1], values[1::2, 2], values[::2, 2] = np.nan, np.nan, 0.1, np.nan
    moments = np.zeros((4, 1100))
    for part in (values[:33], values[33:]):
        gaps.add_moments(part, moments)
    count, first, total, squares = moments[:, 1:]
    wide = values[:, 1:].astype(float)
    assert moments[0, 0] == 0 and squares[1] == 0
    np.testing.assert_array_equal(count, np.isfinite(wide).sum(axis=0))
    np.testing.assert_allclose(first + total / count, np.nanmean(wide, axis=0), rtol=1e-14)
    variance = (squares - total**2 / count) / count
    np.testing.assert_allclose(variance, np.nanvar(wide, axis=0), rtol=1e-10, atol=1e-25)


@pytest.mark.parametrize(
    ("stored", "dtype"), [("f4", "f4"), ("f8", "f8"), ("f8", "f4"), ("f2", "f4")]
)
def test_standardising(stored, dtype):
    values = holed((9, 77), stored)[:, 3:70]
    table = np.array([np.full(67, 1000), rng.random(67) / 100, rng.random(67)], dtype)
    table[2, 5], values[:, 5] = 0, np.inf
    out, present = np.empty(values.shape, dtype), np.empty(values.shape, bool)
    with np.errstate(invalid="ignore"):
        gaps.standardise(values, table, out, present)
        wanted = (values.astype(float) - table[0] - table[1]) * table[2]
    np.testing.assert_array_equal(present, np.isfinite(values))
    np.testing.assert_allclose(out, np.nan_to_num(wanted), atol=1e-6)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("layout", ["C", "F", "strided"])
@pytest.mark.parametrize(
    "shape", [(1, 1, 1), (5, 31, 3), (40, 64, 48), (1030, 33, 49), (3, 2100, 100)]
)
def test_sums_over_marks(shape, layout, dtype):
    rows, terms, columns = shape
    marks = rng.random((2 * rows, 2 * terms)) < 0.6
    marks = marks[::2, ::2] if layout == "strided" else np.asarray(marks[::2, ::2], order=layout)
    table = rng.integers(-9, 9, (terms, columns)).astype(dtype)
    out = np.ones((rows, columns), dtype)
    gaps.add_marked(marks, table, out)
    np.testing.assert_array_equal(out, 1 + marks.astype(float) @ table)


def test_a_huge_row_that_is_not_marked_costs_no_digits():
    table, marks = np.ones((100, 2), "f4"), np.ones((1, 100), bool)
    table[7], marks[0, 7] = 1e20, False
    gaps.add_marked(marks, table, out := np.zeros((1, 2), "f4"))
    assert out.tolist() == [[99, 99]]


@pytest.mark.parametrize(("dtype", "tolerance"), [("f4", 2e-5), ("f8", 1e-8)])
@pytest.mark.parametrize("size", [1, 2, 7])
def test_regressions(size, dtype, tolerance):
    basis, values = rng.standard_normal((40, size)), rng.standard_normal((11, 40))
    marks = rng.random(values.shape) < 0.5
    marks[3] = False
    damping, centre = 1 + rng.random(size), rng.random(size)
    prior = gaps.Prior(damping=damping, centre=centre, lift=rng.random(size), spread=0.3)
    grams = np.zeros((11, gaps.packed_size(size)), dtype)
    gaps.add_marked_squares(marks, basis.astype(dtype), grams)
    found = gaps.solve(grams, ((marks * values) @ basis).astype(dtype), prior)
    totals = np.zeros(3)
    for row, seen in enumerate(marks):
        own, x = basis[seen], values[row, seen]
        inverse = np.linalg.inv(own.T @ own + np.diag(damping))
        z = inverse @ (own.T @ x + damping * centre)
        np.testing.assert_allclose(found.values[row], z, atol=tolerance)
        square = gaps.unpacked(found.squares[row], size)
        np.testing.assert_allclose(square, np.outer(z, z) + 0.3 * inverse, atol=tolerance)
        left = [np.sum((x - own @ each) ** 2) for each in (z, z + prior.lift * (z - centre))]
        totals += [np.trace(own @ inverse @ own.T), *(x @ x - np.array(left))]
    np.testing.assert_allclose(found.totals, totals, atol=100 * tolerance)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_fewer_values_than_unknowns_and_next_to_no_damping(dtype):
    basis, values = rng.standard_normal((3, 12)), rng.standard_normal(3)
    zeros = np.zeros(12)
    prior = gaps.Prior(damping=zeros + 1e-25, centre=zeros, lift=zeros, spread=0.0)
    grams = gaps.outer(basis.astype(dtype)).sum(axis=0, keepdims=True)
    found = gaps.solve(grams, (values @ basis)[None].astype(dtype), prior).values[0]
    np.testing.assert_allclose(basis @ found, values, atol=1e-4)
    assert np.linalg.norm(found) < 3 * np.linalg.norm(np.linalg.pinv(basis) @ values)


def test_the_kernel_refuses_arrays_that_do_not_fit():
    if not gaps.KERNEL:
        pytest.skip("this is for the compiled kernel")
    table, marks = np.ones((4, 3)), np.ones((2, 4), bool)
    for out in (np.ones((2, 4)), np.ones((2, 3), "f4"), np.ones((3, 2)).T, np.ones(6)):
        with pytest.raises(ValueError, match="array"):
            gaps.KERNEL.add_marked(table, marks, out)
