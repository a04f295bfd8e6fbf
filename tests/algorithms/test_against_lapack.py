"""Source x method x dtype x shape against LAPACK, and independence from the plan."""

import dask.array as da
import numpy as np
import pytest
import scipy.linalg
import zarr
from helpers import (
    assert_orthonormal,
    assert_same_factors,
    decaying,
    distance,
    error,
    excess,
    lapack,
    least_budget,
    planted,
    precise,
    product,
    write_h5,
)
from hypothesis import given, settings
from hypothesis import strategies as st

import streamsor

METHODS = {
    "krylov": {},
    "sor": {"method": "sor", "power_iters": 1},
    "sor-approx": {"method": "sor", "core": "approx"},
    "sor-paper": {"method": "sor", "schedule": "paper"},
    "sor-paper-approx": {"method": "sor", "schedule": "paper", "core": "approx", "power_iters": 1},
    "rsvd": {"method": "rsvd", "schedule": "paper", "power_iters": 1},
    "tsr": {"method": "tsr"},
    "tsr-wide": {"method": "tsr", "second_sketch": 120},
    "tsr-exact": {"method": "tsr", "core": "exact", "power_iters": 1},
}
every_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


def store(kind, matrix, folder, chunks):
    if kind == "hdf5":
        return write_h5(folder / "a.h5", matrix, chunks=chunks, compression="gzip", shuffle=True)
    if kind == "zarr":
        zarr.create_array(folder / "a.zarr", data=matrix, chunks=chunks)
        return folder / "a.zarr"
    if kind == "npy":
        np.save(folder / "a.npy", np.asfortranarray(matrix))
        return folder / "a.npy"
    return da.from_array(matrix, chunks) if kind == "dask" else matrix


@settings(max_examples=200)
@given(
    kind=st.sampled_from(["array", "hdf5", "zarr", "npy", "dask"]),
    method=st.sampled_from(list(METHODS)),
    dtype=st.sampled_from(["f4", "f8", "c8", "c16"]),
    shape=st.tuples(st.integers(1, 90), st.integers(1, 90)),
    pieces=st.tuples(st.integers(1, 6), st.integers(1, 3)),
    rank=st.integers(1, 8),
    spare=st.integers(0, 5),
    center=st.booleans(),
    tight=st.booleans(),
    seed=st.integers(0, 99),
)
def test_low_rank_input_is_recovered(
    tmp_path_factory, kind, method, dtype, shape, pieces, rank, spare, center, tight, seed
):
    rank = min(rank, *shape)
    matrix = planted(*shape, 0.7 ** np.arange(rank), dtype, seed)
    chunks = tuple(-(-length // count) for length, count in zip(shape, pieces, strict=True))
    data, k = store(kind, matrix, tmp_path_factory.mktemp("a"), chunks), min(rank + spare, *shape)
    options = {**METHODS[method], "center": center, "seed": seed}
    memory = least_budget(streamsor.svd, data, k, **options) if tight else None
    result = streamsor.svd(data, k, memory=memory, **options)

    wanted = precise(matrix) - center * precise(matrix).mean(axis=0)
    # TSR-SVD's square solve and M_approx's pseudo-inverse amplify rounding.
    tolerance = np.finfo(dtype).eps * (2e4 if method == "tsr" or "approx" in method else 300)
    assert result.U.dtype == result.Vt.dtype == matrix.dtype
    assert_orthonormal(result)
    np.testing.assert_allclose(result.s, lapack(wanted)[:k], rtol=0, atol=tolerance)
    assert error(wanted, result) < tolerance


@every_method
@pytest.mark.parametrize("shape", [(257, 70), (70, 257), (24, 60000)], ids=str)
@pytest.mark.parametrize("center", [False, True])
def test_answer_ignores_blocks_and_workers(method, shape, center):
    """The least budget gives blocks of one row, far shorter than l."""
    matrix = decaying(*shape) + center
    options = {**method, "center": center, "oversample": 8}
    reference = streamsor.svd(matrix, 4, workers=1, **options)
    least = streamsor.common.text.parse_size(least_budget(streamsor.svd, matrix, 4, **options))
    for times, workers in ((1, 1), (2, 2), (5, 3))[shape[1] > 1000 :]:
        result = streamsor.svd(matrix, 4, memory=times * least, workers=workers, **options)
        assert_same_factors(result, reference, 1e-9)
        assert result.passes == reference.passes


@every_method
def test_last_block_of_one_row(method):
    matrix = decaying(129, 50)
    chunked = streamsor.svd(da.from_array(matrix, (64, 50)), 4, **method)
    assert_same_factors(chunked, streamsor.svd(matrix, 4, **method), 1e-9)


@every_method
@pytest.mark.parametrize("shape", [(40, 12), (12, 40), (12, 12), (1, 9), (9, 1)], ids=str)
def test_full_rank(method, shape):
    matrix = np.random.default_rng(0).standard_normal(shape)
    result = streamsor.svd(matrix, min(shape), **method)
    assert_orthonormal(result)
    assert distance(product(result), matrix) < 1e-10


@every_method
@pytest.mark.parametrize("center", [False, True])
def test_all_zeros(method, center):
    result = streamsor.svd(np.zeros((50, 30), "f4"), 4, center=center, **method)
    assert_orthonormal(result)
    assert not result.s.any() and result.relative_error == 0


@every_method
def test_uint8_at_255(method):
    result = streamsor.svd(np.full((300, 20, 10), 255, np.uint8), 2, **method)
    assert result.s.dtype == np.float32
    np.testing.assert_allclose(result.s, [255 * np.sqrt(60000), 0], atol=3)


@every_method
@pytest.mark.parametrize(
    ("dtype", "scale"), [("f4", 1e20), ("f4", 1e-20), ("f8", 1e200), ("f8", 1e-200)]
)
def test_extreme_scales(method, dtype, scale):
    matrix = decaying(120, 80, dtype)
    plain, scaled = (streamsor.svd(each, 4, **method) for each in (matrix, matrix * scale))
    np.testing.assert_allclose(scaled.s / scale, plain.s, rtol=1e-3)
    np.testing.assert_allclose(scaled.Vt, plain.Vt, atol=1e-3)
    assert scaled.relative_error == pytest.approx(plain.relative_error, rel=1e-3)


def test_values_that_overflow_the_precision_are_refused():
    with pytest.raises(streamsor.InputError, match="float64"):
        streamsor.svd(np.full((50, 50), 3e38, "f4"), 2)
    with pytest.raises(streamsor.InputError, match="float64"):
        streamsor.svd(np.full((50, 50), 1e100), 2, dtype="float32")


@pytest.mark.parametrize(
    ("stored", "working"),
    [
        ("?", "f4"),
        ("i1", "f4"),
        (">u2", "f4"),
        ("f2", "f4"),
        ("i4", "f8"),
        ("u8", "f8"),
        ("g", "f8"),
    ],
)
def test_working_precision(stored, working):
    matrix = np.random.default_rng(0).integers(0, 3, (40, 12)).astype(stored)
    result = streamsor.svd(matrix, 3)
    assert result.s.dtype == working
    np.testing.assert_allclose(result.s, lapack(matrix.astype(float))[:3], rtol=1e-5)
    assert streamsor.svd(matrix, 3, dtype="float64").s.dtype == "f8"


def test_a_real_dtype_keeps_the_imaginary_part():
    matrix = decaying(30, 12, "c16")
    np.testing.assert_allclose(streamsor.svd(matrix, 2, dtype="float32").s, [1, 0.5], rtol=1e-5)


@pytest.mark.parametrize("dtype", ["f8", "c16"])
@pytest.mark.parametrize("shape", [(90, 40), (20, 70000)], ids=str)
def test_largest_entry_of_each_right_vector_is_positive(dtype, shape):
    matrix = decaying(*shape, dtype)
    result = streamsor.svd(matrix, 5, tol=1e-9)
    largest = result.Vt[np.arange(5), np.abs(result.Vt).argmax(axis=1)]
    np.testing.assert_allclose(largest, np.abs(largest), atol=1e-12)
    assert excess(matrix, result) < 1e-8


@pytest.mark.parametrize(("dtype", "last"), [("f8", 1e-12), ("f4", 1e-5)])
@pytest.mark.parametrize("schedule", ["fused", "paper"])
def test_one_pass_on_steep_spectra(monkeypatch, dtype, last, schedule):
    # The SVD in some builds of NumPy errs by 30 epsilons on these cores. That would hide whether
    # the passes keep their digits, so this takes the LAPACK driver that errs by 3.
    def small_svd(core):
        return scipy.linalg.svd(core.astype(float), full_matrices=False, lapack_driver="gesvd")

    monkeypatch.setattr("streamsor.engine.kernels.linalg.small_svd", small_svd)
    matrix = planted(2000, 1000, last ** (np.arange(60) / 19), dtype)
    optimum = np.linalg.norm(lapack(matrix)[20:])
    for seed in range(3):
        options = {"method": "sor", "oversample": 10, "schedule": schedule, "seed": seed}
        errors = [
            error(matrix, streamsor.svd(matrix, 20, power_iters=q, memory="8MB", **options))
            / optimum
            for q in (0, 1, 3)
        ]
        assert errors[0] < 1.05
        rounding = (4 * np.finfo(dtype).eps / optimum) ** 2
        assert max(errors[1:]) < errors[0] + rounding


def test_sor_rsvd_and_both_cores_agree_to_rounding():
    matrix = decaying(200, 120)
    reference = streamsor.svd(matrix, 6, method="sor", power_iters=1)
    for options in (
        {"core": "approx"},
        {"schedule": "paper"},
        {"method": "rsvd", "schedule": "paper"},
    ):
        assert_same_factors(streamsor.svd(matrix, 6, power_iters=1, **options), reference, 1e-10)


def test_sor_is_the_paper_s_algorithm_as_printed():
    matrix, start = decaying(200, 120), streamsor.theory.starting_matrix(120, 16, seed=3)
    first = matrix @ start
    left, right = np.linalg.qr(first)[0], np.linalg.qr(matrix.T @ first)[0]
    result = streamsor.svd(matrix, 6, method="sor", oversample=10, seed=3)
    np.testing.assert_allclose(result.s, lapack(left.T @ matrix @ right)[:6], rtol=1e-10)


def test_a_wider_second_sketch_makes_single_pass_tsr_usable():
    matrix = decaying(500, 400)
    printed = excess(matrix, streamsor.svd(matrix, 10, method="tsr", oversample=20))
    wider = excess(
        matrix, streamsor.svd(matrix, 10, method="tsr", oversample=20, second_sketch=120)
    )
    assert wider < 0.5 and printed > 3 * wider


@pytest.mark.parametrize("axis", [0, 1, 2, -1])
def test_a_frame_is_a_row(axis):
    stack = np.random.default_rng(0).random((9, 7, 8))
    matrix = np.moveaxis(stack, axis, 0).reshape(stack.shape[axis], -1)
    result = streamsor.svd(stack, 3, frame_axis=axis)
    assert result.frame_shape == np.moveaxis(stack, axis, 0).shape[1:]
    assert_same_factors(result, streamsor.svd(matrix, 3), 1e-12)


def test_input_is_not_written_to():
    matrix = np.random.default_rng(0).random((60, 40))[::-1, ::2]
    matrix[:, 3] = np.nan
    before = matrix.copy()
    matrix.flags.writeable = False
    streamsor.svd(matrix, 3, center=True)
    streamsor.rpca(matrix)
    np.testing.assert_array_equal(matrix, before)
