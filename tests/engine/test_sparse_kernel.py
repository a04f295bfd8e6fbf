"""The compiled sparse loops, at each width of vector, and SciPy in their place, against NumPy."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.sparse import csr_array
from sparse_cases import counts

from streamsor.engine.kernels import sparse
from streamsor.sources.sparse.lines import Lines
from streamsor.storage.buffers import Buffers


@pytest.fixture(params=[0, 128, 256, 512], autouse=True)
def bits(request, monkeypatch):
    if request.param > sparse.BITS:
        pytest.skip("this machine has no such kernel")
    monkeypatch.setattr(sparse, "BITS", request.param)
    monkeypatch.setattr(sparse, "KERNEL", sparse.KERNEL if request.param else None)
    # Small matrices then take several panels and strips too.
    monkeypatch.setattr(sparse, "_PANEL_BYTES", 3000)
    monkeypatch.setattr(sparse, "_LEAST_IN_PANEL", 1)
    monkeypatch.setattr(sparse, "_GRAM_ENTRIES", 500)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_products(dtype):
    rng, buffers = np.random.default_rng(0), Buffers()
    for columns in [*range(1, 36), 63, 64, 65, 127, 129, 300]:
        rows, width = rng.integers(1, 90, 2)
        dense = counts(rows, width, columns, dtype)
        right, left = (rng.standard_normal((n, columns)).astype(dtype) for n in (width, rows))
        gains, weights = rng.standard_normal((2, width)).astype(dtype)
        how = {"gains": gains, "weights": weights}
        if columns % 3 == 0:
            how, gains, weights = dict.fromkeys(how), 1 + 0 * gains, 0 * weights
        matrix, row = dense.astype(float) * gains, rng.standard_normal(columns)
        tolerance = 20 * np.finfo(dtype).eps * (np.linalg.norm(matrix) + 10)

        wider = np.full((rows, columns + 2), 7, dtype)
        given = np.asfortranarray(right) if columns % 2 else right
        through = sparse.times(Lines.of(dense), given, wider[:, 1:-1], buffers, **how)
        np.testing.assert_allclose(wider[:, 1:-1], matrix @ right, rtol=0, atol=tolerance)
        np.testing.assert_allclose(through, weights.astype(float) @ right, rtol=0, atol=1e-12)
        assert (wider[:, [0, -1]] == 7).all()

        wider = np.full((width, columns + 2), 7, dtype)
        sparse.add_transposed(Lines.of(dense), left, wider[:, 1:-1], buffers, row=row, **how)
        wanted = 7 + matrix.T @ left - np.outer(weights, row)
        np.testing.assert_allclose(wider[:, 1:-1], wanted, rtol=0, atol=tolerance)
        assert (wider[:, [0, -1]] == 7).all()


@pytest.mark.parametrize("depth", [0, 0.05, 30])
def test_gram_and_moments(depth):
    dense, pair = counts(200, 37, depth=depth), np.random.default_rng(0).standard_normal((2, 37))
    total = np.ones((37, 37))
    sparse.add_gram(Lines.of(dense), total, tuple(pair), Buffers())
    wanted = 1 + dense.T @ dense - np.outer(*pair) - np.outer(*pair[::-1])
    np.testing.assert_allclose(np.triu(total), np.triu(wanted), rtol=1e-13, atol=1e-13)

    dense[dense > 0] += 1e6
    for axis, dtype in [(0, "f4"), (0, "f8"), (1, "f4"), (1, "f8")]:
        found = sparse.moments(Lines.of(dense.astype(dtype)), by_line=bool(axis))
        stored = np.ma.masked_equal(dense, 0)
        np.testing.assert_array_equal(found.counts, stored.count(axis))
        np.testing.assert_allclose(found.mean, stored.mean(axis).filled(0), rtol=1e-14)
        spread = (stored.var(axis) * stored.count(axis)).filled(0)
        np.testing.assert_allclose(found.spread, spread, rtol=1e-9)


def test_indices_out_of_order_never_give_a_wrong_product():
    dense, out = counts(20, 300, depth=30), np.empty((20, 4))
    lines = Lines.of(csr_array(dense)[:, np.arange(300)[::-1]])
    sparse.times(lines, right := np.eye(300, 4), out, Buffers(), gains=None, weights=None)
    np.testing.assert_array_equal(out, dense[:, :-5:-1])
    if sparse.KERNEL:
        falling = replace(lines, indices=299 - lines.indices)
        with pytest.raises(ValueError, match="does not fit"):
            sparse.times(falling, right, out, Buffers(), gains=None, weights=None)


def test_operands_that_do_not_fit_are_refused():
    lines, out = Lines.of(counts(20, 30)), np.empty((20, 4))
    with pytest.raises(ValueError, match="does not fit|dimension mismatch"):
        sparse.times(lines, np.ones((29, 4)), out, Buffers(), gains=None, weights=None)
