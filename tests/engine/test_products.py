"""The compiled product against NumPy's, and each way to a QR."""

from unittest import mock

import numpy as np
import pytest
from helpers import decaying, planted
from hypothesis import example, given, settings
from hypothesis import strategies as st

import streamsor
from streamsor.common.types import split
from streamsor.engine.kernels import linalg, products
from streamsor.engine.kernels.running_qr import RunningQR

WIDTHS = [bits for bits in (0, 256, 512) if bits <= products.BITS]
SIZES = st.one_of(st.integers(1, 70), st.integers(1, 2300))


def framed(values, order, margin, fill):
    """`values` as a view into a larger array, and that array."""
    room = np.full(np.add(values.shape, 2 * margin), fill, values.dtype, order)
    view = room[margin : margin + values.shape[0], margin : margin + values.shape[1]]
    view[...] = values
    return view, room


@pytest.mark.parametrize("bits", WIDTHS[1:])
@pytest.mark.parametrize("real", ["f4", "f8"])
@settings(max_examples=80)
@given(
    shape=st.tuples(SIZES, SIZES, st.integers(1, 100)),
    stored=st.sampled_from([None, "u1", "i1", "u2", "i2"]),
    orders=st.text("CF", min_size=2, max_size=2),
    margin=st.integers(0, 2),
    add=st.booleans(),
    adjusted=st.sampled_from([None, "rows", "columns"]),
)
@example(shape=(2049, 1025, 49), stored="i2", orders="FF", margin=1, add=False, adjusted="rows")
@example(shape=(2049, 1025, 300), stored="u1", orders="CC", margin=0, add=True, adjusted=None)
def test_the_product_is_exact_on_small_integers(
    bits, real, shape, stored, orders, margin, add, adjusted
):
    rng, (rows, inner, columns) = np.random.default_rng(0), shape
    low = 0 if stored in ("u1", "u2") else -100
    values = rng.integers(low, 100, (rows, inner)).astype(stored or real)
    # What lies around the operands would spoil the answer if it were read.
    matrix, _ = framed(values, orders[0], margin, 99 if stored else np.nan)
    narrow, _ = framed(
        rng.integers(-9, 9, (inner, columns)).astype(real), orders[1], margin, np.nan
    )
    out, room = framed(np.full((rows, columns), 3, real), "C", margin, -0.5)
    table, per_row = None, adjusted == "rows"
    if adjusted:
        table = rng.integers(-1, 3, (3, rows if per_row else inner)).astype(real)
        shift, rest, gain = table[:, :, None] if per_row else table
        values = (values - shift - rest) * gain
        if not stored:
            matrix[np.broadcast_to(gain == 0, matrix.shape)] = np.nan
    with mock.patch.object(products, "BITS", bits):
        squares = products.compiled(
            matrix, narrow, out, table, per_row=per_row, add=add, measure=True
        )
    np.testing.assert_array_equal(out, values.astype(float) @ narrow + 3 * add)
    assert (room == -0.5).sum() == room.size - out.size
    assert squares == np.square(values, dtype=float).sum()


@pytest.mark.parametrize("bits", WIDTHS)
@pytest.mark.parametrize("stored", ["u1", "i1", "u2", "i2", ">u2", "f4", ">f4", "i4", "?"])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("center", [False, True])
def test_every_path_gives_the_same_values(monkeypatch, bits, stored, dtype, center):
    monkeypatch.setattr(products, "BITS", bits)
    values = decaying(700, 90, power=2)
    if np.dtype(stored).kind in "iu":  # up to the type's limits
        limits = np.iinfo(stored)
        values = np.interp(values, [values.min(), values.max()], [limits.min, limits.max])
    values = values > 0 if stored == "?" else values.astype(stored)
    result = streamsor.svd(values, 3, dtype=dtype, center=center, tol=1e-4)
    wanted = values - center * values.mean(axis=0, dtype=float)
    np.testing.assert_allclose(result.s, np.linalg.svdvals(wanted)[:3], rtol=1e-4)
    assert result.norm == pytest.approx(np.linalg.norm(wanted), rel=1e-6)


@pytest.mark.parametrize(
    "view",
    [
        lambda a: a[::2, ::2],
        lambda a: a[::-1],
        lambda a: a[:, ::-1],
        lambda a: np.broadcast_to(a[0], a.shape),
        lambda a: a[:, :0],
        lambda a: np.frombuffer(b"x" + a.tobytes(), a.dtype, offset=1).reshape(a.shape),
    ],
)
def test_unusual_strides_are_multiplied_too(view):
    matrix = view(np.arange(60.0 * 50).reshape(60, 50))
    narrow = np.arange(matrix.shape[1] * 5.0).reshape(-1, 5)
    np.testing.assert_array_equal(products.multiply(matrix, narrow), matrix @ narrow)


@pytest.mark.skipif(not products.BITS, reason="no compiled product")
def test_a_basis_that_arrives_unaligned_still_takes_the_kernel():
    narrow = np.arange(50 * 20.0).reshape(50, 20)
    moved = np.frombuffer(b"x" + narrow.tobytes(), offset=1).reshape(narrow.shape)
    out, matrix = np.empty((9, 20)), np.ones((9, 50), "u1")
    assert products.compiled(matrix, moved, out, measure=True) == matrix.size
    np.testing.assert_array_equal(out, matrix @ narrow)


def _kahan(size):
    return 0.8 ** np.arange(size)[:, None] * (np.eye(size) - 0.6 * np.triu(np.ones(size), 1))


@pytest.mark.parametrize("dtype", ["f4", "f8", "c8"])
@pytest.mark.parametrize(
    "kind", ["even", "steep", "rank 3", "kahan", "growing", "late", "zero start", "tiny", "huge"]
)
def test_the_running_qr_holds_whatever_arrives(dtype, kind):
    rng, rows, columns = np.random.default_rng(0), 6000, 24
    a = rng.standard_normal((rows, 40)) + (
        1j * rng.standard_normal((rows, 40)) if dtype == "c8" else 0
    )
    test = rng.standard_normal((40, columns))
    if kind == "steep":
        a *= np.geomspace(1, 1e-12, 40)
    elif kind == "rank 3":
        a[:, 3:] = 0
    elif kind == "kahan":  # its inverse is no way to solve with it
        test = np.eye(40, columns) @ _kahan(columns)
    elif kind == "growing":
        a *= np.geomspace(1, 1e6, rows)[:, None]
    elif kind == "late":
        a[5000:, 7] *= 1e4
    elif kind == "zero start":
        a[:900] = 0
    scale = {"tiny": 1e-30, "huge": 1e30}.get(kind, 1)
    a = (scale * a).astype(dtype)
    image = a @ test.astype(dtype)
    qr = RunningQR(image.copy(), np.zeros((40, columns), dtype), linalg.qr)
    with np.errstate(all="ignore"):
        for block in [slice(0, 5), *split(5, rows, 200)]:
            turn = qr.extend(block)
            qr.carried[:, : turn.shape[1]] += a[block].T @ turn.conj()
        qr.finish()
    eps, basis = np.finfo(dtype).eps, qr.basis.astype(complex)
    assert np.abs(basis.conj().T @ basis - np.eye(columns)).max() < 30 * eps
    for found, true in ((basis @ qr.triangle, image), (qr.carried.T, basis.conj().T @ a)):
        sizes = np.linalg.norm((image if true is image else a).astype(complex), axis=0)
        assert (np.linalg.norm(found - true, axis=0) <= 30 * eps * sizes).all()


def test_blocks_that_bring_nothing_new_are_not_factored():
    image = np.random.default_rng(0).standard_normal((20000, 16))
    counted = mock.Mock(wraps=linalg.qr)
    qr = RunningQR(image, qr=counted)
    for block in split(0, len(image), 200):
        qr.extend(block)
    assert counted.call_count == 1


@pytest.mark.parametrize("mixing", [0, 0.01, 0.3, 100])
@pytest.mark.parametrize("scale", [0, 1e-25, 1, 1e25])
def test_graded_qr_is_orthonormal_on_either_path(mixing, scale):
    rng = np.random.default_rng(0)
    graded = np.linalg.qr(rng.standard_normal((900, 20)))[0] * np.geomspace(1, 1e-5, 20)
    matrix = (scale * graded @ (np.eye(20) + mixing * np.triu(rng.random((20, 20))))).astype("f4")
    basis, triangle = linalg.graded_qr(matrix)
    np.testing.assert_allclose(basis.T @ basis, np.eye(20), atol=2e-5)
    np.testing.assert_allclose(basis @ triangle, matrix, atol=1e-5 * np.abs(matrix).max())


@pytest.mark.parametrize("bits", WIDTHS[1:])
@pytest.mark.parametrize("real", ["f4", "f8"])
@settings(max_examples=60)
@given(
    shape=st.tuples(SIZES, st.one_of(st.integers(1, 70), st.integers(1, 600))),
    stored=st.sampled_from([None, "f4", "u1", "i1", "u2", "i2"]),
    order=st.sampled_from("CF"),
    margin=st.integers(0, 2),
    adjusted=st.sampled_from([None, "rows", "columns"]),
)
def test_the_gram_matrix_is_exact_on_small_integers(
    bits, real, shape, stored, order, margin, adjusted
):
    rng, (rows, columns) = np.random.default_rng(0), shape
    values = rng.integers(0 if stored in ("u1", "u2") else -100, 100, shape).astype(stored or real)
    matrix, _ = framed(values, order, margin, np.nan if values.dtype.kind == "f" else 99)
    total, room = framed(np.full((columns, columns), 3.0), "C", margin, -0.5)
    weights, sums = rng.integers(-3, 3, rows).astype(real), np.ones(columns)
    table, per_row, values = None, adjusted == "rows", values.astype(float)
    if adjusted:
        table = rng.integers(-1, 3, (3, rows if per_row else columns)).astype(real)
        shift, rest, gain = table[:, :, None] if per_row else table
        values = (values - shift - rest) * gain
    options = {"dtype": np.dtype(real), "weights": weights, "table": table, "per_row": per_row}
    with mock.patch.object(products, "BITS", bits):
        assert products.add_gram(matrix, total, sums, **options) == (rows, np.sum(values**2), 0)
    np.testing.assert_array_equal(np.triu(total), np.triu(3 + values.T @ values))
    np.testing.assert_array_equal(sums, 1 + weights @ values)
    assert np.count_nonzero(room == -0.5) == room.size - total.size


@pytest.mark.parametrize("dtype", ["f4", "f8", "c8"])
@pytest.mark.parametrize("last", [1, 1e-1, 1e-2, 1e-4, 1e-7, 1e-12, 0])
def test_cholesky_qr_is_as_accurate_as_householder(dtype, last):
    matrix = planted(2000, 24, np.append(np.geomspace(1, last or 1, 23), last), dtype)
    basis, triangle = linalg.graded_qr(matrix.copy())
    rounding = 30 * np.finfo(dtype).eps
    assert np.abs(basis.conj().T @ basis - np.eye(24)).max() < rounding
    assert np.linalg.norm(basis @ triangle - matrix) < rounding * np.linalg.norm(matrix)


@pytest.mark.parametrize("dtype", ["f4", "f8", "c8"])
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("vectors", [0, 1, 7, 12])
@pytest.mark.parametrize("rows", [300, 4352, 5001])
def test_thin_products_are_exact_on_small_integers(dtype, order, vectors, rows):
    rng = np.random.default_rng(0)
    tall, small = rng.integers(-9, 9, (rows, 5)), rng.integers(-9, 9, (5, vectors))
    matrix = tall.astype(dtype, order=order)
    out, room = framed(np.ones((rows, vectors), dtype), order, 1, -0.5)
    products.multiply(matrix, small.astype(dtype), out)
    products.multiply(matrix, small.astype(dtype), out, add=True)
    np.testing.assert_array_equal(out, 2 * tall @ small)
    assert np.count_nonzero(room == -0.5) == room.size - out.size
    np.testing.assert_array_equal(products.multiply(matrix.T, matrix), tall.T @ tall)
    np.testing.assert_array_equal(products.multiply(matrix.T, out), 2 * tall.T @ tall @ small)
